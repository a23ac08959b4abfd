"""One source, polled on a thread of its own, so that the control loop never waits for it."""

import logging
import random
import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol

import numpy as np

from airobe_coordinator.feeds.cache import Cache
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)

KEPT_DAYS = 400  # on either side of now
FIRST_RETRY_S = 30.0
LONGEST_RETRY_S = 1800.0
REST_S = 0.25  # between reads, so that a flood of messages cannot starve the control loop


class FeedError(Exception):
    """A service failed. `retry_after_s` is how long it asked us to stay away."""

    def __init__(self, text: str, retry_after_s: float = 0.0, status: int | None = None) -> None:
        super().__init__(text)
        self.status = status  # of HTTP
        self.retry_after_s = retry_after_s


class Source(Protocol):
    """Where prices or weather come from: a service, a file, a topic or a tariff."""

    name: str
    remote: bool  # it is slow, and must be spared after a failure

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        """Whatever is new, piece by piece. Raises FeedError or InputError."""

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        """How long until reading is worthwhile again."""


class Feed:
    """What a source has given so far, with its cache and its retries."""

    def __init__(self, kind: str, source: Source, cache: Cache | None, clock: Callable[[], float]) -> None:
        self.kind = kind
        self.source = source
        self.known = TimeTable(0, 1, {})  # replaced whole, never changed, so any thread may read it
        self.problem: str | None = None
        self.tried = False
        self._cache = cache
        self._clock = clock
        self._failures = 0
        self._taken = self.known
        self._wake = threading.Event()
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def warnings(self) -> list[str]:
        problems = (self.problem, self._cache.problem if self._cache else None)
        return [f"{self.kind}: {text}" for text in problems if text]

    def start(self) -> None:
        if self._cache and (cached := self._cache.load()):
            self.known = cached
        first_pause_s = 0.0 if self.source.remote else self.poll()
        self._thread = threading.Thread(target=self._run, args=[first_pause_s], name=self.kind, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self.wake()
        if self._thread:
            self._thread.join(timeout=1)  # a request in flight is not worth waiting for

    def wake(self) -> None:
        self._wake.set()

    def take(self) -> TimeTable | None:
        """All that is known, if that changed since the last call."""
        known, taken = self.known, self._taken
        self._taken = known
        return None if known is taken else known

    def poll(self) -> float:
        """Read once, and return how long to wait before the next time."""
        before = self.known
        try:
            for piece in self.source.read(self.known, self._clock()):
                self._absorb(piece)
                if self._closed.is_set():
                    break
        except (FeedError, InputError) as error:
            pause_s = self._failed(str(error), getattr(error, "retry_after_s", 0.0))
        except Exception as error:  # the thread must outlive whatever a reply provokes
            if not self._failures:
                log.exception("%s: reading failed", self.kind)
            pause_s = self._failed(f"{self.source.name}: unexpected {type(error).__name__}; see the log", 0.0)
        else:
            if self.problem:
                log.info("%s: %s works again", self.kind, self.source.name)
            self.problem, self._failures = None, 0
            pause_s = self.source.pause_s(self.known, self._clock())
        if self._cache and self.known is not before:
            self._cache.save(self.known)
        self.tried = True
        return pause_s

    def try_once(self) -> None:
        """Read the first pieces, which hold the present. The cache may belong to a running daemon."""
        try:
            for piece in islice(self.source.read(self.known, self._clock()), 2):
                self._absorb(piece)
        except (FeedError, InputError) as error:
            self.problem = str(error)

    def _run(self, pause_s: float) -> None:
        while True:
            self._wake.wait(pause_s)
            self._wake.clear()
            if self._closed.is_set():
                return
            pause_s = self.poll()
            self._closed.wait(REST_S)

    def _absorb(self, piece: TimeTable) -> None:
        now_s = self._clock()
        if not (piece := _near(piece, now_s)):
            return
        merged = _near(self.known.overlaid(piece), now_s)
        if not _same(merged, self.known):
            self.known = merged

    def _failed(self, problem: str, retry_after_s: float) -> float:
        if problem != self.problem:
            log.warning("%s: %s", self.kind, problem)
        self.problem = problem
        self._failures += 1
        if not self.source.remote:
            return self.source.pause_s(self.known, self._clock())
        backoff_s = min(FIRST_RETRY_S * 2.0 ** min(self._failures - 1, 10), LONGEST_RETRY_S)
        return max(backoff_s * random.uniform(0.8, 1.0), retry_after_s)


def _near(table: TimeTable, now_s: float) -> TimeTable:
    """The rows within KEPT_DAYS of now, or the last such stretch of a table that ended earlier."""
    kept = KEPT_DAYS * DAY_S // table.step_s
    now = min(int(now_s - table.start_s) // table.step_s, len(table))
    first, last = max(0, now - kept), min(len(table), now + kept)
    return table.between(table.start_s + first * table.step_s, table.start_s + last * table.step_s)


def _same(one: TimeTable, other: TimeTable) -> bool:
    return (
        one.start_s == other.start_s
        and one.columns.keys() == other.columns.keys()
        and all(
            np.array_equal(one.columns[name], other.columns[name], equal_nan=True) for name in one.columns
        )
    )
