"""Sources that need no service: a tariff, a watched file and an MQTT topic."""

from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from airobe_coordinator.feeds.settings import TimeOfUsePrices
from airobe_coordinator.feeds.tariff import time_of_use
from airobe_core.errors import InputError
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import TimeTable

WATCH_S = 0.5
MAX_PAYLOAD_BYTES = 2 * 1024 * 1024
MAX_WAITING_PAYLOADS = 16


class Tariff:
    name = "the time-of-use table"
    remote = False

    def __init__(self, settings: TimeOfUsePrices, slots: Slots) -> None:
        self._settings = settings
        self._slots = slots

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        slots = self._slots
        yield time_of_use(self._settings, slots, slots.day_start(now_s, -7), slots.day_start(now_s, 7))

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        return 60.0  # a board without a clock of its own may learn the date only after booting


class WatchedFile:
    """Read again whenever it changes. While it is missing or bad, what it last held stays in force."""

    remote = False

    def __init__(self, path: Path, parse: Callable[[Path], TimeTable]) -> None:
        self.name = str(path)
        self._path = path
        self._parse = parse
        self._stamp: tuple[int, ...] | None = None
        self._problem: str | None = None

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        stamp = self._look()
        if stamp != self._stamp:
            try:
                table, self._problem = self._parse(self._path), None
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

    def __init__(self, topic: str, parse: Callable[[bytes, str], TimeTable]) -> None:
        self.name = f"topic {topic}"
        self.topic = topic
        self._parse = parse
        self._waiting: deque[bytes | None] = deque(maxlen=MAX_WAITING_PAYLOADS)
        self._problem: str | None = None

    def offer(self, payload: bytes) -> None:
        if payload:  # an empty one only clears a retained message
            self._waiting.append(payload if len(payload) <= MAX_PAYLOAD_BYTES else None)

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        for _ in range(len(self._waiting)):
            payload = self._waiting.popleft()
            try:
                if payload is None:
                    raise InputError(
                        f"{self.name}: a message is over {MAX_PAYLOAD_BYTES} bytes; send fewer rows"
                    )
                yield self._parse(payload, self.name)
                self._problem = None
            except InputError as error:
                self._problem = str(error)
        if self._problem:
            raise InputError(self._problem)

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        return HOUR_S  # a message wakes the feed
