"""Bytes to text. They are in the encoding that the caller names, or else in UTF-8, -16 or -32. Nothing is guessed."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from sooner.errors import SoonerError, shown

_CHARSET = re.compile(r';\s*charset="?([^\s";]+)', re.IGNORECASE)


def charset_of(media_type: str) -> str | None:
    return found[1] if (found := _CHARSET.search(media_type)) else None


def decode(data: bytes, encoding: str | None = None) -> str:
    with open_text(io.BytesIO(data), encoding) as text:
        return text.read()


@contextmanager
def open_text(file: IO[bytes], encoding: str | None, errors: str = "strict") -> Iterator[IO[str]]:
    """`file` from its start, as text in which every line ends in a line feed."""
    file.seek(0)
    unicode = json.detect_encoding(file.read(4))
    file.seek(0)
    try:
        # A byte-order mark overrules a name, as in a browser.
        text = io.TextIOWrapper(file, encoding if encoding and unicode == "utf-8" else unicode, errors)
    except (LookupError, ValueError):
        fault = f"there is no encoding {shown(encoding)}"
        raise SoonerError(f"{fault}; name one such as utf-8 or cp1252", "bad_option", option="encoding") from None
    try:
        with text:
            yield text
    except UnicodeError as error:
        raise _undecodable(error, encoding or unicode) from None


def check_decoded(cells: Iterable[str]) -> None:
    """For cells that were read with errors="surrogateescape": a table of numbers needs no encoding for its titles."""
    try:
        "\n".join(cells).encode()
    except UnicodeEncodeError as error:
        raise _undecodable(error, "utf-8") from None


def _undecodable(error: UnicodeError, encoding: str) -> SoonerError:
    fault = f"the text is not {encoding.removesuffix('-sig').upper()}"
    if isinstance(error, UnicodeDecodeError | UnicodeEncodeError):
        near = error.object[max(error.start - 12, 0) : error.start + 4]
        fault += f", near {shown(near.encode(errors='replace') if isinstance(near, str) else near)[1:]}"
    remedy = "save it as UTF-8, or name its encoding, which for Excel's CSV in western languages is cp1252"
    return SoonerError(f"{fault}; {remedy}", "bad_file", option="encoding")
