"""The bytes of a file as text."""

import codecs

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_text(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text without its byte-order mark, and whether its encoding had to be guessed.

    It is guessed, mostly as Windows-1252, when the bytes are no UTF-8, UTF-16 or UTF-32. Letters
    beyond ASCII may then be wrong, so the caller must warn or refuse.
    """
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    known = known or _unmarked_utf16(data[:1000])
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff"), False
    except LookupError:
        raise ValueError(f"encoding={known!r} is unknown. Give one such as 'cp1250'.") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(
                f"byte {error.start:,} is not {known} text: the file is truncated or has another "
                "encoding. Save it again as UTF-8."
            ) from None
        return _likeliest(data), True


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
