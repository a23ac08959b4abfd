"""One source's rows, in time order, as mean values over intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S, to_iso
from airobe_core.tables.counters import count_power
from airobe_core.tables.formats import RepeatedTimeError
from airobe_core.tables.intervals import Intervals, lengths_s, steps_in_force
from airobe_core.tables.notices import Notes, duration
from airobe_core.timetable import Floats

MAX_YEARS = 30


@dataclass(frozen=True)
class Series:
    label: str
    times_s: Floats
    values: Floats
    rows: NDArray[np.intp]  # in the sheet
    place: Callable[[int], str]  # of a row in the sheet

    def take(self, index: NDArray[np.intp] | NDArray[np.bool_]) -> "Series":
        return Series(self.label, self.times_s[index], self.values[index], self.rows[index], self.place)

    def in_order(self, notes: Notes, last_wins: bool) -> "Series":
        """Oldest first, each time once. Rows that disagree are refused, unless they are a log of changes."""
        series = self.take(~np.isnan(self.times_s))
        if not (np.diff(series.times_s) > 0).all():
            # A value outranks an empty cell at the same time.
            series = series.take(np.lexsort((~np.isnan(series.values), series.times_s)))
            again = np.diff(series.times_s) == 0
            if not last_wins:
                series._refuse_conflicts(again)
            notes.doubt_at(series.times_s[1:][again], "a repeated row is counted once")
            series = series.take(np.append(~again, True))
        series._refuse_long_span()
        return series

    def _refuse_conflicts(self, again: NDArray[np.bool_]) -> None:
        for index in np.flatnonzero(again & (abs(np.diff(self.values)) > 1e-9))[:1]:
            other = self.place(self.rows[index]).rpartition(", ")[2]
            many = again.sum() > 12 and again.mean() > 0.2
            mend = (
                f"{again.sum():,} times come again, and no column tells why; give each series a file"
                if many
                else "remove one of the rows, or check the time zone if the clock was set back then"
            )
            raise RepeatedTimeError(
                f"{self.place(self.rows[index + 1])}: {self.label} is {self.values[index + 1]:g} at "
                f"{to_iso(self.times_s[index])}, but {self.values[index]:g} on {other}; {mend}"
            )

    def _refuse_long_span(self) -> None:
        if len(self.times_s) and np.ptp(self.times_s) > MAX_YEARS * 366 * DAY_S:
            middle_s = np.median(self.times_s)
            stray = int(np.argmax(abs(self.times_s - middle_s)))
            raise InputError(
                f"{self.place(self.rows[stray])}: with {to_iso(self.times_s[stray])} the table spans more "
                f"than the limit of {MAX_YEARS} years; correct the date, or remove rows"
            )

    def steps_s(self, stated_s: Floats, lone_step_s: float) -> Floats:
        """The resolution at each row: what its range says, or else what its neighbours show."""
        steps_s = steps_in_force(self.times_s, lone_step_s)
        return np.where(np.isnan(stated_s), steps_s, stated_s)

    def held_until(self, end_s: float) -> "Series":
        """In a log of changes, the last value lasts as long as the log does."""
        if end_s <= self.times_s[-1]:
            return self
        longer = self.take(np.append(np.arange(len(self.rows)), -1))
        longer.times_s[-1] = end_s
        return longer

    def held(self, steps_s: Floats, hold_s: float, ends: bool, energies: bool) -> Intervals:
        """Each value over the step that starts, or `ends`, at its time."""
        if ends:
            spans_s = lengths_s(-self.times_s[::-1], np.append(steps_s[0], steps_s[:-1])[::-1], hold_s)[::-1]
        else:
            spans_s = lengths_s(self.times_s, steps_s, hold_s)
        starts_s = self.times_s - spans_s * ends
        return Intervals(starts_s, starts_s + spans_s, self.values * (HOUR_S / spans_s if energies else 1))

    def counted(self, step_s: float, notes: Notes) -> Intervals:
        """The power that a counter's readings show."""
        known = self.take(~np.isnan(self.values))
        if len(known.values) < 2:
            raise InputError(
                f"{self.place(self.rows[0])}: {self.label} is a counter, so it needs two readings"
            )
        changes = np.diff(known.values)
        if (changes < 0).sum() > max(3, (changes > 0).sum() * 0.6):
            raise InputError(
                f"{self.place(known.rows[np.argmax(changes < 0) + 1])}: {self.label} falls too often to be a "
                "running total; check --unit and --readings"
            )
        counted = count_power(known.times_s, known.values)
        notes.doubt_at(counted.glitches_s, f"{self.label}: a reading off the counter's course is left out")
        notes.doubt_at(counted.resets_s, f"{self.label}: the counter restarts from zero")
        notes.doubt_at(counted.breaks_s, f"{self.label}: the counter jumps to another level, leaving a gap")
        spans_s = counted.power.ends_s - counted.power.starts_s
        silent = spans_s > max(1.5 * step_s, 1200)
        if silent.any():
            notes.doubt_at(
                counted.power.starts_s[silent],
                f"the energy in gaps between readings, of up to {duration(spans_s.max())}, is spread evenly",
            )
        return counted.power
