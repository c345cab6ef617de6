"""Photographs as callers send them: JPEG, PNG or WebP, as bytes, base64, files, a folder or a Pillow image."""

import base64
import io
import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from sooner.errors import SoonerError
from sooner.formats.guessing import is_image

MAX_PIXELS = 64_000_000
_FORMATS = ("JPEG", "PNG", "WEBP")
_PHOTOGRAPH_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp")
_DATA_URL = re.compile(r"data:[\w/+.-]*;base64,")
_KINDS = (bytes, bytearray, memoryview, str, os.PathLike, Image.Image)

_log = logging.getLogger("sooner")


def images_in(x: Any) -> list[Any] | None:
    """The images of `x`, which may give them a name, still unread. None if `x` is not meant as images."""
    if isinstance(x, Mapping) and len(x) == 1:
        (x,) = x.values()
    if isinstance(x, np.ndarray) and x.dtype.kind in "OU":
        x = x.ravel().tolist()
    if isinstance(x, list | tuple):
        return list(x) if x and isinstance(x[0], _KINDS) else None
    return [x] if isinstance(x, _KINDS) else None


def read_image(given: Any, name: str) -> Image.Image:
    """Upright and in RGB, as in transformers' pipeline. Alpha is dropped. Errors begin with `name`."""
    source = given if isinstance(given, Image.Image) else _file(given, name)
    try:
        image = source if isinstance(source, Image.Image) else Image.open(source, formats=_FORMATS)
        check_pixels(image.size, f"{name} has")  # only its header has been read so far
        image = ImageOps.exif_transpose(image)
        image.info.pop("transparency", None)
        return image if image.mode == "RGB" else image.convert("RGB")
    except (SoonerError, MemoryError):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise SoonerError(f"{name} has over {MAX_PIXELS:,} pixels; scale it down", "too_large") from None
    except UnidentifiedImageError:
        raise SoonerError(f"{name} is no JPEG, PNG or WebP, or is damaged; save it as one", "bad_file") from None
    except Exception as error:  # Pillow's decoders raise errors of many types
        raise SoonerError(f"{name} is damaged ({str(error)[:100]}); copy or save it again", "bad_file") from None


def check_pixels(size: tuple[int, int], subject: str) -> None:
    width, height = size
    if width * height > MAX_PIXELS:
        fault = f"{subject} {width:,} × {height:,} pixels, and the limit is {MAX_PIXELS:,} in all"
        raise SoonerError(f"{fault}; crop it or scale it down", "too_large")


def _file(given: Any, name: str) -> io.BytesIO:
    """A string is never opened or fetched, since it may come from a request."""
    if isinstance(given, bytes | bytearray | memoryview):
        return io.BytesIO(given)
    if isinstance(given, os.PathLike):
        try:
            with open(given, "rb") as file:
                return io.BytesIO(file.read())
        except OSError as error:
            raise SoonerError(f"cannot read {os.fspath(given)}: {error.strerror}", "bad_file") from None
    remedy = "give the bytes of a JPEG, PNG or WebP, those in base64, or in Python a Path"
    if not isinstance(given, str):
        raise SoonerError(f"{name} is of type {type(given).__name__}; {remedy}", "bad_value")
    prefix = _DATA_URL.match(given)
    try:
        return io.BytesIO(base64.b64decode("".join(given[prefix.end() if prefix else 0 :].split()), validate=True))
    except ValueError:
        fault = f"{name} is a string that is not base64, and a URL or a file's name is never opened"
        raise SoonerError(f"{fault}; {remedy}", "bad_value") from None


def photographs_at(path: Path | bytes, name: str) -> Mapping[str, Path | bytes] | None:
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
    if file.suffix.lower() in _PHOTOGRAPH_SUFFIXES:
        return True
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return is_image(opened.read(16))
