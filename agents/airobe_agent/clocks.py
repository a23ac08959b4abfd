"""The agent's clock: whether the system's can be trusted, and following a testbed's instead."""

import ctypes
import math
import secrets
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from airobe_core.database import Database
from airobe_core.messages import MAX_SKEW_S, Clock

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
TIME_ERROR = 5  # what adjtimex(2) returns while no time server has set the clock
TIMEX_BYTES = 512  # more than struct timex takes; all zeros ask without changing anything


class SystemClock(NamedTuple):
    """What the operating system says of its clock."""

    boot_id: str
    synchronised: Callable[[], bool]


def system_clock() -> SystemClock:
    """This machine's. Where it does not tell, every start counts as a boot without time sync."""
    try:
        return SystemClock(BOOT_ID.read_text().strip(), _synchronised)
    except OSError:
        return SystemClock(secrets.token_hex(8), _synchronised)


def _synchronised() -> bool:
    timex = ctypes.create_string_buffer(TIMEX_BYTES)
    return sys.platform == "linux" and 0 <= int(ctypes.CDLL(None).adjtimex(timex)) < TIME_ERROR


class ClockTrust:
    """Whether the clock is shown to be right. A board with no battery boots at the time it stopped."""

    def __init__(self, database: Database, system: SystemClock | None, stopped_s: float) -> None:
        """`stopped_s` is when the agent last ran."""
        self._database, self._system, self._stopped_s = database, system, stopped_s
        self._shown_right = system is None or database.get("clock-right-in-boot") == system.boot_id.encode()
        self._not_before_s = -math.inf  # by the coordinator's word

    def hear(self, sent_s: float, now_s: float, live: bool) -> None:
        """Take the time of a coordinator's message. One that is not live counts only if it was sent
        well after the agent stopped, as a clock that stood still since then would not agree with it."""
        if self._system is None:
            return
        if (live or sent_s > self._stopped_s + 2 * MAX_SKEW_S) and abs(sent_s - now_s) <= MAX_SKEW_S:
            self._not_before_s = -math.inf
            self._note_right(self._system)
        else:
            self._not_before_s = max(self._not_before_s, sent_s - MAX_SKEW_S)

    def trusted(self, now_s: float) -> bool:
        if not self._shown_right and self._system and self._system.synchronised():
            self._note_right(self._system)
        return self._shown_right and now_s >= self._not_before_s

    def warning(self, now_s: float) -> str | None:
        if now_s < self._not_before_s:
            return "the clock is behind the coordinator's, so no plan is followed; set both clocks by NTP"
        return None

    def _note_right(self, system: SystemClock) -> None:
        if not self._shown_right:
            self._shown_right = True
            self._database.put("clock-right-in-boot", system.boot_id.encode())


class TestbedClock:
    """A testbed's simulated time, so that real hardware can take part in a run."""

    def __init__(self) -> None:
        self._heard: tuple[Clock, float] | None = None

    def hear(self, clock: Clock) -> None:
        self._heard = (clock, time.monotonic())

    def now_s(self) -> float | None:
        """None until a run has begun."""
        if self._heard is None:
            return None
        clock, heard_s = self._heard
        # Time runs on even when the testbed stands still or has gone, so that its last plan expires.
        return clock.time + max(clock.speed, 1) * (time.monotonic() - heard_s)
