"""Progress on stderr: bars on a terminal, and a line now and then in a log."""

import threading
from collections.abc import Callable

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

LINES_A_STEP = 4


class Steps:
    def __init__(self) -> None:
        self._console = Console(stderr=True)
        columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        self._bars = Progress(
            "{task.description}", *columns, console=self._console, disable=not self._console.is_terminal
        )
        self._lock = threading.Lock()

    def begin(self, name: str, total: int) -> Callable[[], None]:
        """Returns what to call, from any thread, as each of the step's `total` parts is done."""
        self._bars.start()
        bar, done = self._bars.add_task(name, total=total), 0
        self._log(name, done, total)

        def advance() -> None:
            nonlocal done
            with self._lock:
                done += 1
                self._bars.advance(bar)
                if done * LINES_A_STEP // total > (done - 1) * LINES_A_STEP // total:
                    self._log(name, done, total)

        return advance

    def close(self) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def _log(self, name: str, done: int, total: int) -> None:
        if self._bars.disable:
            self._console.print(f"{name}: {done}/{total}", highlight=False)
