"""Series folded into tables of (day, slot of the day)."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from airobe_core.slots import DAY_S, QUARTER_S, Slots
from airobe_core.timetable import Floats

Ints = NDArray[np.int64]

_JANUARY_S, _JULY_S = 1_735_689_600, 1_751_328_000  # of 2025


@dataclass(frozen=True)
class DayGrid:
    """Numbers the slots so that `cell // per_day` is the day, counted from 1970, and the rest is its slot.

    Habits follow the local clock, so for load a clock change skips or repeats cells. The sun does not, so for
    PV the clock stays on summer time, and a day never begins after local midnight.
    """

    slots: Slots
    solar: bool

    @cached_property
    def _summer_offset_s(self) -> int:
        return max(_offset_s(self.slots.zone, time_s) for time_s in (_JANUARY_S, _JULY_S))

    def cells(self, times_s: Ints) -> Ints:
        """Of times in rising order."""
        if self.solar:
            return (times_s + self._summer_offset_s) // self.slots.seconds
        first, last = int(times_s[0]) // DAY_S, int(times_s[-1]) // DAY_S
        offsets_s = np.concatenate([_day_offsets_s(self.slots.zone, day) for day in range(first, last + 1)])
        cells: Ints = (times_s + offsets_s[(times_s - first * DAY_S) // QUARTER_S]) // self.slots.seconds
        return cells

    def day_of(self, time_s: int) -> int:
        offset_s = self._summer_offset_s if self.solar else _offset_s(self.slots.zone, time_s)
        return (time_s + offset_s) // DAY_S

    def times_s(self, first_day: int, days: int) -> Ints:
        """The starts of all the slots of these days."""
        around = self.slots.times(self.slots.floor((first_day - 1) * DAY_S), (days + 2) * self.slots.per_day)
        day = self.cells(around) // self.slots.per_day
        return around[(first_day <= day) & (day < first_day + days)]

    def fold(self, times_s: Ints, values: Floats) -> Floats:
        """Values at `times_s(...)`, on the last axis, as (..., day, slot). A skipped hour is NaN."""
        per_day, cells = self.slots.per_day, self.cells(times_s)
        cells -= cells[0] // per_day * per_day
        table = np.full((*values.shape[:-1], (cells[-1] // per_day + 1) * per_day), np.nan)
        table[..., cells] = values
        return table.reshape(*values.shape[:-1], -1, per_day)


def weekday(day: Ints) -> Ints:
    """Monday is 0."""
    return (day + 3) % 7


def _offset_s(zone: ZoneInfo, time_s: int) -> int:
    offset = datetime.fromtimestamp(time_s, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


@lru_cache(maxsize=1024)
def _day_offsets_s(zone: ZoneInfo, utc_day: int) -> Ints:
    quarters_s = range(utc_day * DAY_S, (utc_day + 1) * DAY_S, QUARTER_S)
    if (first_s := _offset_s(zone, quarters_s[0])) == _offset_s(zone, quarters_s[-1]):
        return np.full(len(quarters_s), first_s)
    return np.array([_offset_s(zone, time_s) for time_s in quarters_s])
