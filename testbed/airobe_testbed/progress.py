"""Progress on stderr: a bar on a terminal, a few lines in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

LINES_IN_A_LOG = 4
_SILENT = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Show no progress of the runs within, as a sweep shows its own."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


@contextmanager
def progress(label: str, total: int, lines: int = LINES_IN_A_LOG) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each step, from any thread."""
    if _SILENT.get():
        yield lambda: None
        return
    console, steps = Console(stderr=True, markup=False, highlight=False), count(1)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    with Progress(*columns, TimeElapsedColumn(), console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=total)

        def advance() -> None:
            bar.advance(task)
            done = next(steps)
            if not console.is_terminal and done * lines % total < lines:
                console.print(f"{label}: {done}/{total}")

        yield advance
