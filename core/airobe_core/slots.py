"""Time. Inside airobe it is seconds since the Unix epoch, and a slot is named by its start."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property, lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

HOUR_S = 3600
DAY_S = 24 * HOUR_S
QUARTER_S = 900  # every zone's offset is a multiple of this


@lru_cache(maxsize=64)  # a burst of messages names the same few times
def to_iso(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat().replace("+00:00", "Z")


@lru_cache(maxsize=64)
def from_iso(text: str) -> float:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        raise ValueError("the time has no zone; end it with Z or an offset")
    return moment.timestamp()


@dataclass(frozen=True)
class Slots:
    """Slots of one length, laid on a community's local days, which have 23, 24 or 25 hours."""

    minutes: int
    timezone: str

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @cached_property
    def seconds(self) -> int:
        return self.minutes * 60

    @cached_property
    def hours(self) -> float:
        return self.minutes / 60

    @cached_property
    def per_day(self) -> int:
        """Slots in 24 hours."""
        return DAY_S // self.seconds

    @cached_property
    def _phase_s(self) -> int:
        # Where local time is half an hour off UTC, hourly slots must still start at local midnight.
        return self.midnight(date(2025, 1, 1)) % self.seconds

    def floor(self, time_s: float) -> int:
        """The start of the slot that holds this moment."""
        return int((time_s - self._phase_s) // self.seconds) * self.seconds + self._phase_s

    def count(self, start_s: int, end_s: int) -> int:
        return (end_s - start_s) // self.seconds

    def times(self, start_s: int, count: int) -> NDArray[np.int64]:
        return start_s + self.seconds * np.arange(count, dtype=np.int64)

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self.zone)

    def midnight(self, day: date) -> int:
        return int(datetime.combine(day, time(), self.zone).timestamp())

    def day_start(self, time_s: float, days_ahead: int = 0) -> int:
        """The first slot of the local day that holds this moment, or of one so many days later."""
        return _day_start(self.minutes, self.timezone, time_s // QUARTER_S, days_ahead)

    def month(self, time_s: float) -> str:
        """The local month, as YYYY-MM."""
        return f"{self.local(time_s):%Y-%m}"


@lru_cache(maxsize=256)
def _day_start(minutes: int, timezone: str, quarter: float, days_ahead: int) -> int:
    slots = Slots(minutes, timezone)
    return slots.floor(slots.midnight(slots.local(quarter * QUARTER_S).date() + timedelta(days=days_ahead)))
