"""The bytes of a text file as UTF-8."""

import codecs
import re

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """Return the text as UTF-8, and whether its encoding had to be guessed."""
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    known = known or _unmarked_utf16(data[:1000])
    guessed = False
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={known!r} is unknown. Give one such as 'cp1250'.") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(
                f"byte {error.start:,} is not {known} text: the file is truncated or has another "
                "encoding. Save it again as UTF-8, or give the right encoding=."
            ) from None
        text, guessed = _likeliest(data), True
    data = text.lstrip("\ufeff").rstrip("\x1a").encode()
    if b"\0" in data or _CONTROL.search(data, 0, 4096):
        raise ValueError(
            "this is not a sample file, or it is damaged. Give a table as CSV, TSV, text or xlsx, "
            "an npz from SampleSet.write, or a recorder file."
        )
    # Python's csv module on Windows doubles the carriage return unless it is told not to.
    return data.replace(b"\r\r\n", b"\n"), guessed


def _likeliest(data: bytes) -> str:
    """Decode as UTF-8 with stray bytes if more of it is valid than not, else as Windows-1252."""
    text = data.decode(errors="replace")
    stray = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - stray
    return text if valid > stray else data.decode("cp1252", errors="replace")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(odd - even) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
