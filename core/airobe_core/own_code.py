"""A user's own controller or forecaster: finding it, and calling it so that its failures stay its own."""

import ctypes
import logging
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from importlib.metadata import entry_points
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from pydantic import WrapValidator

from airobe_core.fields import Name

log = logging.getLogger(__name__)

T = TypeVar("T")
Kind = Literal["controller", "forecaster"]

TIMEOUT_S = 10.0  # unless the object has a `timeout_seconds`
LONGEST_TIMEOUT_S = 3600.0
LOADING_S = 60.0  # for an entry point's import and its constructor
MOST_HANGS = 3  # in a row; each costs a whole timeout
INTERRUPTING_S = 0.5
_LOCKING_MODULES = ("threading", "logging", "queue", "concurrent", "importlib", __package__)
MOST_LOGGED = 3  # different failures, with their tracebacks


class Given(str):
    """An object's name that carries the means to get the object, so that settings hold either kind."""

    make: Callable[[], Any]

    @classmethod
    def named(cls, name: str, make: Callable[[], Any]) -> Self:
        given = cls(name)
        given.make = make
        return given


# An entry point's name. Never a module or a path: settings also travel over the broker.
OwnName = Annotated[Name, WrapValidator(lambda name, check: name if isinstance(name, Given) else check(name))]


def check_installed(kind: Kind, name: str | None) -> None:
    """Raises ValueError unless a package has this entry point."""
    if name is None or isinstance(name, Given):
        return
    installed = entry_points(group=f"airobe.{kind}s").names
    if name not in installed:
        mend = f"choose from {', '.join(sorted(installed))}" if installed else "install its package"
        raise ValueError(f"no package has the entry point {name!r} in the group airobe.{kind}s; {mend}")


class _Overdue(BaseException):
    """Raised inside code that has run out of time."""


def _interrupt(thread: threading.Thread) -> None:
    """End a loop in Python, which would slow every other thread. A call that blocks goes on."""
    ident, deadline_s = thread.ident or 0, time.monotonic() + INTERRUPTING_S
    while thread.is_alive() and time.monotonic() < deadline_s:
        frame = sys._current_frames().get(ident)
        # An exception at an arbitrary line of these could leave a lock held that the daemon needs.
        if frame and frame.f_globals.get("__name__", "").partition(".")[0] not in _LOCKING_MODULES:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(ident), ctypes.py_object(_Overdue))
        thread.join(0.005)


class OwnCode(Generic[T]):
    """Runs one call at a time, each on a thread that is abandoned if it takes too long."""

    def __init__(self, kind: Kind, name: str) -> None:
        self.failures = 0  # calls that gave no usable answer
        self.warning: str | None = None  # about the last call
        self._kind, self._name = kind, name
        self._object: Any = None
        self._thread: threading.Thread | None = None
        self._answer: Future[T] | None = None
        self._deadline_s, self._hangs = 0.0, 0
        self._logged: set[str] = set()

    def start(self, call: Callable[[Any], T]) -> None:
        """`call` is given the user's object. It also checks the answer, which may hold the user's code."""
        self._answer = None
        if self._hangs < MOST_HANGS and not (self._thread and self._thread.is_alive()):
            self._answer, self._deadline_s = Future(), time.monotonic() + LOADING_S
            self._thread = threading.Thread(
                target=self._run, args=(call, self._answer), name=f"own-{self._kind}", daemon=True
            )
            self._thread.start()

    @property
    def busy(self) -> bool:
        """Whether `result` would wait."""
        return self._answer is not None and not self._answer.done() and time.monotonic() < self._deadline_s

    def result(self) -> T | None:
        """The answer to the last `start`, or None if there is none to use."""
        while self._answer and self.busy:
            wait([self._answer], 0.1)
        answer, self._answer, thread = self._answer, None, self._thread
        if answer is None or thread is None:
            self._fail("hung, and is left out" + (" until a restart" if self._hangs >= MOST_HANGS else ""))
        elif not answer.done():
            self._hangs += 1
            _interrupt(thread)
            self._fail("took longer than its timeout_seconds")
        else:
            thread.join()
            self._hangs = 0
            if (error := answer.exception()) is None:
                self.warning = None
                return answer.result()
            self._fail(f"failed with {type(error).__name__}", error)
        return None

    def _run(self, call: Callable[[Any], T], answer: Future[T]) -> None:
        try:
            if self._object is None:
                self._object = self._load()
            timeout_s = float(getattr(self._object, "timeout_seconds", TIMEOUT_S))
            self._deadline_s = time.monotonic() + min(LONGEST_TIMEOUT_S, timeout_s)
            answer.set_result(call(self._object))
        except BaseException as error:  # sys.exit() too
            answer.set_exception(error)

    def _load(self) -> Any:
        if isinstance(self._name, Given):
            return self._name.make()
        return entry_points(group=f"airobe.{self._kind}s")[self._name].load()()

    def _fail(self, what: str, error: BaseException | None = None) -> None:
        self.failures += 1
        self.warning = f"the {self._kind} {self._name} {what}; the built-in one stands in"
        if self.warning not in self._logged and len(self._logged) < MOST_LOGGED:
            self._logged.add(self.warning)
            log.warning("%s", self.warning, exc_info=error)


def starts_at_another_time(values: Any, start: Any) -> bool:
    """Whether an answer is a pandas Series by zoned times, of which the first is not `start`."""
    index: Any = getattr(values, "index", None)
    return bool(getattr(index, "tz", None) and len(index) and index[0] != start)
