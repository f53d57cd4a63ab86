"""The bytes of a file as text."""

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")


def as_text(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text without its byte-order mark, and whether its encoding had to be guessed.

    It is guessed, mostly as Windows-1252, when the bytes are no UTF-8, UTF-16 or UTF-32. Letters
    beyond ASCII may then be wrong, so the caller must warn or refuse.
    """
    known = next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), encoding)
    even, odd = data[:1000:2].count(0), data[1:1000:2].count(0)
    if not known and abs(odd - even) > len(data[:1000]) / 4:  # UTF-16 with no mark
        known = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff"), False
    except LookupError:
        raise ValueError(f"encoding={known!r} is unknown. Give one such as 'cp1250'.") from None
    except UnicodeDecodeError as error:
        if known:
            fault = f"byte {error.start:,} is not {known} text: the file is truncated"
            raise ValueError(f"{fault}, or has another encoding. Save it as UTF-8.") from None
        return _likeliest(data), True


def _likeliest(data: bytes) -> str:
    """Decode as UTF-8 with stray bytes if more of it is valid than not, else as Windows-1252."""
    text = data.decode(errors="replace")
    stray = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - stray
    return text if valid > stray else data.decode("cp1252", errors="replace")
