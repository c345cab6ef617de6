"""Bytes to text, whichever way they were encoded."""

import codecs
import io
from typing import IO

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WINDOWS_FALLBACK = "sooner-windows-1252"


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    # Digits are the same in every code page, so a wrong guess can garble a column's name but never a number.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS_FALLBACK, _as_windows_text)


def _encoding(start: bytes) -> tuple[str, str]:
    """The codec for text that starts like this, and its error handler."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name, "replace"
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le", "replace"
    return "utf-8-sig", _WINDOWS_FALLBACK


def is_wide(start: bytes) -> bool:
    """Whether text that starts like this is UTF-16 or UTF-32."""
    return _encoding(start)[0] != "utf-8-sig"


def decode(data: bytes) -> str:
    return data.decode(*_encoding(data[:4]))


def open_text(file: IO[bytes]) -> io.TextIOWrapper:
    """`file` from its start, as text in which every line ends in a line feed."""
    file.seek(0)
    encoding, errors = _encoding(file.read(4))
    file.seek(0)
    return io.TextIOWrapper(file, encoding, errors, newline=None)
