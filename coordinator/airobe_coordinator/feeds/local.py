"""Sources that need no service: a tariff, a watched file and an MQTT topic."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from airobe_coordinator.feeds.settings import TimeOfUsePrices
from airobe_coordinator.feeds.tariff import time_of_use
from airobe_core.errors import InputError
from airobe_core.slots import HOUR_S, Slots
from airobe_core.tables.sheet import MAX_BYTES
from airobe_core.textfiles import read_bytes
from airobe_core.timetable import TimeTable

WATCH_S = 0.5
TARIFF_DAYS_BACK = 140  # as far as an agent's waiting samples can reach
MAX_PAYLOAD_BYTES = 2_000_000
MAX_WAITING_PAYLOADS = 200
MAX_WAITING_BYTES = 4 * MAX_PAYLOAD_BYTES

Parse = Callable[[bytes, str], TimeTable]  # of content and its name


class Tariff:
    name = "the time-of-use table"
    remote = False

    def __init__(self, settings: TimeOfUsePrices, slots: Slots) -> None:
        self._settings = settings
        self._slots = slots

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        slots = self._slots
        yield time_of_use(
            self._settings, slots, slots.day_start(now_s, -TARIFF_DAYS_BACK), slots.day_start(now_s, 7)
        )

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        return 60.0  # a board without a clock of its own may learn the date only after booting


class WatchedFile:
    """Read again whenever it changes. While it is missing or bad, what it last held stays in force."""

    remote = False

    def __init__(self, path: Path, parse: Parse) -> None:
        self.name = str(path)
        self._path = path
        self._parse = parse
        self._stamp: tuple[int, ...] | None = None
        self._problem: str | None = None

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        stamp = self._look()
        if stamp != self._stamp:
            try:
                table, self._problem = self._parse(read_bytes(self._path, MAX_BYTES), self.name), None
            except InputError as error:
                table, self._problem = None, str(error)
            if self._look() != stamp:  # still being written: its last number may be cut short
                return
            self._stamp = stamp
            if table:
                yield table
        if self._problem:
            raise InputError(self._problem)

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        return WATCH_S

    def _look(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}") from None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Subscription:
    """Payloads wait here for the feed's thread. The problem with a bad one shows until a good one comes."""

    remote = False

    def __init__(self, topic: str, parse: Parse) -> None:
        self.name = f"topic {topic}"
        self.topic = topic
        self._parse = parse
        self._waiting: deque[bytes | None] = deque()  # None stands for one that was too large
        self._waiting_bytes = 0
        self._lock = threading.Lock()
        self._overrun = False
        self._problem: str | None = None

    def offer(self, payload: bytes) -> None:
        if not payload:  # which only clears a retained message
            return
        kept = payload if len(payload) <= MAX_PAYLOAD_BYTES else None
        with self._lock:
            self._waiting.append(kept)
            self._waiting_bytes += len(kept or b"")
            while len(self._waiting) > MAX_WAITING_PAYLOADS or self._waiting_bytes > MAX_WAITING_BYTES:
                self._waiting_bytes -= len(self._waiting.popleft() or b"")
                self._overrun = True

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        with self._lock:
            payloads, overrun = self._waiting, self._overrun
            self._waiting, self._waiting_bytes, self._overrun = deque(), 0, False
        for payload in payloads:
            try:
                table, self._problem = self._table(payload), None
            except InputError as error:
                self._problem = str(error)
            else:
                yield table
        if overrun:
            self._problem = f"{self.name}: messages came too fast, and the oldest were dropped; send fewer"
        if self._problem:
            raise InputError(self._problem)

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        return HOUR_S  # a message wakes the feed

    def _table(self, payload: bytes | None) -> TimeTable:
        if payload is None:
            raise InputError(f"{self.name}: a message is over {MAX_PAYLOAD_BYTES:,} bytes; send fewer rows")
        return self._parse(payload, self.name)
