"""Reading a table: a file and descriptions of formats go in; a `TimeTable` and notices come out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import Slots
from airobe_core.tables.formats import Format, Options, Readings
from airobe_core.tables.intervals import Intervals
from airobe_core.tables.matching import Source, find_format, find_sources, pick_series
from airobe_core.tables.notices import Notes, coverage, duration
from airobe_core.tables.series import Series
from airobe_core.tables.sheet import Sheet, quoted
from airobe_core.tables.timing import Timing
from airobe_core.tables.units import Unit
from airobe_core.tables.values import read_values, settle_readings, settle_units
from airobe_core.timetable import Floats, TimeTable

LONGEST_STEP_S = 6 * 3600
MOST_STEPS = 20_000_000
_HOLD_S = 300  # in a log of samples, a value bridges a hole this long


@dataclass(frozen=True)
class Imported:
    table: TimeTable  # optional columns that the file lacks are absent
    format: Format
    notes: Notes
    currency: str | None = None
    unused: tuple[str, ...] = ()  # headers of the columns that were not read
    local_times: bool = False  # the zone came from `Options`, not from the file

    @property
    def notices(self) -> list[str]:
        """What was understood, what was doubtful, and the gaps."""
        return [*self.notes.understood, *self.notes.doubts, *coverage(self.table)]


@dataclass(frozen=True)
class _Laid:
    name: str
    intervals: Intervals
    finest_s: float


def read_table(path: Path, formats: Sequence[Format], options: Options) -> Imported:
    """Read a CSV or xlsx file as the first format that fits. Raises `NoHeaderError` if none does."""
    return read_sheet(*find_format(path, formats), options)


def read_sheet(sheet: Sheet, format: Format, options: Options) -> Imported:
    """The second half of `read_table`, for callers that first look at the sheet's titles or header."""
    with np.errstate(over="ignore", invalid="ignore"):  # absurd numbers are refused by their range
        return _Reading(sheet.with_unit_row(), format, options).result()


class _Reading:
    def __init__(self, sheet: Sheet, format: Format, options: Options) -> None:
        self.sheet, self.format, self.options = sheet, format, options
        self.notes = Notes([f"{format.name} ({sheet.layout})"])
        self.timing = Timing(sheet, format, options, self.notes)

    def result(self) -> Imported:
        sheet, format, options, notes = self.sheet, self.format, self.options, self.notes
        rows = pick_series(sheet, format, options, self.timing.rows, notes)
        sources, values = read_values(sheet, format, options, find_sources(sheet, format, rows, notes), notes)
        series = [self._series(*pair) for pair in zip(sources, values, strict=True)]
        if format.on_change:
            series = [each.held_until(max(other.times_s[-1] for other in series)) for each in series]
        units = settle_units(sheet.path, format, options, sources, series, notes)
        readings = settle_readings(sheet.path, options, sources, series, units)
        laid = [self._lay(*each) for each in zip(sources, series, units, readings, strict=True)]
        used = {*self.timing.indexes, *(source.index for source in sources)}
        return Imported(
            self._table(laid),
            format,
            notes,
            next((unit.currency for unit in units if unit.currency), None),
            tuple(name for index, name in enumerate(sheet.header) if name and index not in used),
            self.timing.in_given_zone,
        )

    def _marks_end(self, source: Source) -> bool:
        marks = self.options.marks or source.column.marks
        return marks == "end" if marks else self.format.marks == "end" or bool(self.timing.names_end)

    def _series(self, source: Source, values: Floats) -> Series:
        rows = np.fromiter(source.rows, np.intp, len(source.rows))
        times_s = self.timing.moments_s(rows, values, self._marks_end(source))
        series = Series(source.label, times_s, values, rows, self.sheet.place)
        series = series.in_order(self.notes, last_wins=self.format.on_change)
        if not len(series.rows):
            raise self.sheet.no_values()
        return series

    def _lay(self, source: Source, series: Series, unit: Unit, readings: Readings | None) -> _Laid:
        series = replace(series, values=series.values * unit.scale + unit.offset)
        ends = self._marks_end(source) and readings != "counter"
        steps_s = series.steps_s(self.timing.lengths_s[series.rows], (self.options.slot_minutes or 60) * 60)
        if readings == "counter":
            intervals, kind = series.counted(float(np.median(steps_s)), self.notes), "a running total in "
        else:
            hold_s = 0 if readings else np.inf if self.format.on_change else _HOLD_S
            intervals = series.held(steps_s, hold_s, ends, energies=bool(readings))
            kind = "energy per interval in " if readings else ""
        self._check_range(source, series, intervals, unit)
        steps = " to ".join(dict.fromkeys(map(duration, (float(steps_s.min()), float(steps_s.max())))))
        self.notes.understood.append(
            f"{source.column.name}: {source.label}, {kind}{unit.name}, steps of {steps}"
            + (", each ending at its row's time" if ends else "")
        )
        return _Laid(source.column.name, intervals, float(steps_s.min()))

    def _check_range(self, source: Source, series: Series, intervals: Intervals, unit: Unit) -> None:
        lowest, highest = source.column.quantity.lowest, source.column.quantity.highest
        for index in np.flatnonzero((intervals.means < lowest) | (intervals.means > highest))[:1]:
            middle_s = (intervals.starts_s[index] + intervals.ends_s[index]) / 2
            after = np.searchsorted(series.times_s, middle_s)
            row = series.rows[index if len(intervals.means) == len(series.rows) else after]
            raise InputError(
                f"{self.sheet.place(row)}, {source.label}: {quoted(self.sheet.columns[source.index][row])} "
                f"in {unit.name} puts {source.column.name} outside {lowest:,.0f} to {highest:,.0f}; "
                "check the unit, and leave unknown values empty"
            )

    def _table(self, laid: list[_Laid]) -> TimeTable:
        finest_s = min(each.finest_s for each in laid)
        if finest_s > LONGEST_STEP_S:
            raise InputError(
                f"{self.sheet.path}: rows are {duration(finest_s)} apart, which hides the course of a day; "
                "export hourly or finer values, with the time of day"
            )
        first_s = min(each.intervals.starts_s[0] for each in laid)
        last_s = max(each.intervals.ends_s[-1] for each in laid)
        minutes = self.options.slot_minutes or next((m for m in (15, 30) if finest_s < m * 60 * 1.1), 60)
        slots = Slots(minutes, self.options.timezone or "UTC")
        # Left to itself, a file on whole quarters keeps its phase: hours in India start at :30 UTC.
        own_phase = not self.options.slot_minutes and finest_s == slots.seconds and first_s % 900 == 0
        start_s = int(first_s) if own_phase else slots.floor(first_s)
        step_s = self.options.step_seconds or slots.seconds
        if (count := int(np.ceil((last_s - start_s) / step_s))) > MOST_STEPS:
            raise InputError(
                f"{self.sheet.path}: spans over {MOST_STEPS:,} steps; cut it to the days of the run"
            )
        parts: dict[str, list[Floats]] = {}
        for each in laid:
            parts.setdefault(each.name, []).append(each.intervals.on_grid(start_s, step_s, count))
        columns = {name: _total(np.array(some)) for name, some in parts.items()}
        known = np.flatnonzero(~np.isnan(list(columns.values())).all(axis=0))
        if not len(known):
            raise InputError(
                f"{self.sheet.path}: the values cover no whole slot of {minutes} minutes; "
                "export a period with data"
            )
        kept = {name: values[known[0] : known[-1] + 1] for name, values in columns.items()}
        return TimeTable(start_s + int(known[0]) * step_s, step_s, kept)


def _total(parts: Floats) -> Floats:
    """A missing part makes a gap, unless the parts take turns, as the columns of two tariffs may."""
    known = ~np.isnan(parts)
    if known.sum(axis=0).max() == 1 and known.any(axis=1).all():
        return np.where(known.any(axis=0), np.nansum(parts, axis=0), np.nan)
    return np.asarray(parts.sum(axis=0))
