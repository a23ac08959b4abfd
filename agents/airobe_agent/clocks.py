"""Following a testbed's simulated time, so that real hardware can take part in a run."""

import time

from airobe_core.messages import Clock


class TestbedClock:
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
