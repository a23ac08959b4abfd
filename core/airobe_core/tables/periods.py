"""The time of day in a column of its own: a clock, a range of hours, or a period's number."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from itertools import pairwise

import numpy as np

from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables.times import Stamps
from airobe_core.timetable import Floats

_HOURS = re.compile(r"\s*([0-9]{1,2})(?:[:.]([0-9]{2}))?\s*[-\u2013]\s*([0-9]{1,2})(?:[:.]([0-9]{2}))?\s*")
_NUMBER = re.compile(r"\s*(?:he?\s?)?([0-9]{1,3})(?:q([1-4])|[.,]0)?\s*", re.IGNORECASE)
_WHOLE_HOUR = re.compile(r"\s*([0-9]{1,2}):00(?::00)?\s*")
_STEPS_S = (3600, 1800, 900, 300)


def is_clock(cell: str) -> bool:
    return bool(re.match(r"(?i)\s*[0-9]{1,2}(:[0-9]{2}|\s?[ap]m\b)", cell) or _HOURS.fullmatch(cell))


def are_bare_clocks(cells: list[str]) -> bool:
    """Such as 07.30, 07h30 or 0730, which only a header tells from numbers."""
    return all(re.fullmatch(r"\s*([012]?[0-9][.h]|[012][0-9])[0-5][0-9]\s*", cell) for cell in cells[:50])


def is_period(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def carried_down(days: list[str], clocks: list[str]) -> list[str]:
    """With each date repeated in the rows below it that have only a time of day."""
    filled = list(days)
    for row in range(1, len(days)) if "" in days else ():
        if not days[row] and (is_clock(clocks[row]) or is_period(clocks[row])):
            filled[row] = filled[row - 1]
    return filled


def joined(days: list[str], clocks: list[str]) -> list[str]:
    """Dates and times of day as one cell each, with "00 - 01" spelled out."""
    spelled = {clock: clock for clock in set(clocks)}
    for clock in spelled:
        if found := _HOURS.fullmatch(clock):
            spelled[clock] = "{}:{} - {}:{}".format(*found.groups("00"))
    dates = {day: re.sub(r"[T ]00:00(:00)?$", "", day.strip()) for day in set(days)}
    return [f"{dates[day]} {spelled[clock]}" for day, clock in zip(days, clocks, strict=True)]


def _as_numbers(cells: list[str]) -> list[str]:
    """Hours from 01:00 to 24:00 are numbers, and no clock, if a day runs to 25:00 or only to 23:00."""
    found = {cell: _WHOLE_HOUR.fullmatch(cell) for cell in set(cells) if re.search("[0-9]", cell)}
    hours = {cell: int(each[1]) for cell, each in found.items() if each}
    if len(hours) < len(found) or 0 in hours.values() or len(hours) < 24:
        return cells
    numbers = [hours.get(cell) for cell in cells]
    counted = 25 in numbers or not {(23, 1), (1, 23)}.isdisjoint(pairwise(numbers))
    return [str(number or "") for number in numbers] if counted else cells


@dataclass(frozen=True)
class Periods:
    """Each row's number within its day, as markets count: hour 1 begins at midnight."""

    numbers: Floats

    @staticmethod
    def of(cells: list[str]) -> "Periods | None":
        cells = _as_numbers(cells)
        found = {cell: _NUMBER.fullmatch(cell) for cell in set(cells) if re.search("[0-9]", cell)}
        numbers = {
            cell: int(each[1]) * 4 - 4 + int(each[2]) if each[2] else int(each[1])
            for cell, each in found.items()
            if each
        }
        if not numbers or len(numbers) < len(found) or max(numbers.values()) > 300:
            return None
        return Periods(np.array([numbers.get(cell, np.nan) for cell in cells], dtype=np.float64))

    @property
    def first(self) -> int:
        return 0 if np.nanmin(self.numbers) == 0 else 1

    def within(self, days: Stamps, zone: tzinfo | None) -> Stamps:
        """A day with 23 or 25 hours of periods counts the time gone by. Any other follows the clock."""
        counts = self.numbers[: len(days.clock_s)] + 1 - self.first
        midnights_s, day_of = np.unique(np.nan_to_num(days.clock_s), return_inverse=True)
        most = np.zeros(len(midnights_s))
        np.fmax.at(most, day_of, counts)
        steps_s = np.full(len(most), next((s for s in _STEPS_S if most.max() * s <= 25 * HOUR_S), 300))
        for step_s in _STEPS_S:  # a file may go from hours to quarters; its last day may be cut short
            steps_s[:-1][abs(most[:-1] * step_s - DAY_S) <= HOUR_S] = step_s
        for day in np.flatnonzero(most * steps_s == DAY_S) if zone else ():
            skipped_s = _offset_s(midnights_s[day] + DAY_S, zone) - _offset_s(midnights_s[day], zone)
            if skipped_s > 0:  # files differ in which numbers they leave out for the skipped hour
                rows = np.flatnonzero((day_of == day) & ~np.isnan(counts))
                present, ranks = np.unique(counts[rows], return_inverse=True)
                absent = np.setdiff1d(np.arange(1, most[day]), present)
                if len(absent) * steps_s[day] == skipped_s and absent.max() * steps_s[day] <= 4 * HOUR_S:
                    counts[rows], most[day] = ranks + 1, len(present)
        offsets_s = np.full(len(most), np.nan)
        for day in np.flatnonzero(most * steps_s != DAY_S) if zone else ():
            before_s, after_s = (_offset_s(midnights_s[day] + s, zone) for s in (0, DAY_S))
            if before_s != after_s and most[day] * steps_s[day] == DAY_S + before_s - after_s:
                offsets_s[day] = before_s
        return replace(
            days,
            clock_s=days.clock_s + (counts - 1) * steps_s[day_of],
            offset_s=np.where(np.isnan(days.offset_s), offsets_s[day_of], days.offset_s),
            length_s=steps_s[day_of].astype(np.float64) if self.first else days.length_s,
        )


def _offset_s(clock_s: float, zone: tzinfo | None) -> float:
    offset = datetime.fromtimestamp(clock_s, UTC).replace(tzinfo=zone).utcoffset()
    return offset.total_seconds() if offset else 0.0
