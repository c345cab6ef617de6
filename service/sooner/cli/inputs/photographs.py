"""One photograph, or a folder of them."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

from sooner.errors import SoonerError
from sooner.formats.guessing import is_image

_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp")

_log = logging.getLogger("sooner")


def find_photographs(path: Path | bytes, name: str) -> Mapping[str, Path | bytes] | None:
    """By their names within a folder, in the order of those; a lone file has `name`. None for a file of arrays."""
    if isinstance(path, bytes):
        return {name: path} if is_image(path) else None
    if not path.is_dir():
        return {name: path} if _is_photograph(path) else None
    files = {file.relative_to(path).as_posix(): file for file in _files_under(path)}
    photographs = {name: file for name, file in sorted(files.items()) if _is_photograph(file)}
    if not photographs:
        raise SoonerError("there is no JPEG, PNG or WebP in this folder or below it", "bad_file")
    if others := sorted(files.keys() - photographs.keys()):
        _log.warning("left out, as no JPEG, PNG or WebP: %s of the files, such as %s", f"{len(others):,}", others[0])
    return photographs


def _files_under(folder: Path) -> Iterator[Path]:
    """Without hidden ones, such as the ._NAME.jpg that macOS leaves beside a photograph."""
    for path in folder.iterdir():
        if path.name.startswith("."):
            continue
        leads_back_up = path.is_symlink() and folder.resolve().is_relative_to(path.resolve())
        if not path.is_dir():
            yield path
        elif not leads_back_up:
            yield from _files_under(path)


def _is_photograph(file: Path) -> bool:
    """One that only has such a name counts too, so that a damaged file is reported."""
    if file.suffix.lower() in _SUFFIXES:
        return True
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return is_image(opened.read(16))
