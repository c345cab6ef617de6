"""The --plot option: refused before any work is done if it cannot be honoured."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from sooner.errors import SoonerError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_plot(path: Path) -> None:
    if find_spec("matplotlib") is None:
        raise SoonerError("--plot needs matplotlib; install it with: pip install matplotlib", "bad_option")
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise SoonerError(f"cannot write {path}; give a .png, .svg or .pdf file in a folder that exists", "bad_option")


@contextmanager
def figure(path: Path, inches: tuple[float, float]) -> Iterator["Figure"]:
    """A figure that is written to `path` at the end of the block."""
    check_plot(path)
    from matplotlib.figure import Figure

    drawing = Figure(inches, layout="constrained")
    yield drawing
    drawing.savefig(path)
