"""A progress bar on stderr, if that is a terminal. In a file or a pipe it would only clutter a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sooner.errors import printable


@contextmanager
def progress_bar(title: str, shown: bool, *, transient: bool = False) -> Iterator[Callable[[float], None]]:
    """Yield a function that moves the bar on by a share of the whole."""
    if not shown or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=transient, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(title)), total=1)
        yield lambda share: bar.advance(task, share)
        bar.update(task, completed=1)
