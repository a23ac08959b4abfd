"""Reading a table: a file and descriptions of formats go in; a `TimeTable` and notices come out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.tables import words
from airobe_core.tables.edges import totals
from airobe_core.tables.finding import find_format
from airobe_core.tables.formats import Format, Options, Readings, RepeatedTimeError, UnsettledError
from airobe_core.tables.intervals import Intervals
from airobe_core.tables.matching import Source, find_sources, pick_series
from airobe_core.tables.notices import Notes, coverage, duration
from airobe_core.tables.rows import rows_where, why_times_repeat
from airobe_core.tables.series import Series
from airobe_core.tables.sheet import Sheet, quoted
from airobe_core.tables.timing import Timing
from airobe_core.tables.units import PRICE, Unit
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
    is_price: bool


def read_table(path: Path, formats: Sequence[Format], options: Options) -> Imported:
    """Read a CSV or xlsx file as the first format that fits. Raises `NoHeaderError` if none does."""
    return read_sheet(*find_format(path, formats), options)


def read_sheet(sheet: Sheet, format: Format, options: Options) -> Imported:
    """The second half of `read_table`, for callers that first look at the sheet's titles or header."""
    with np.errstate(over="ignore", invalid="ignore"):  # absurd numbers are refused by their range
        return _Reading(rows_where(sheet.with_unit_rows(), options.where), format, options).result()


class _Reading:
    def __init__(self, sheet: Sheet, format: Format, options: Options) -> None:
        self.sheet, self.format, self.options = sheet, format, options
        self.notes = Notes([f"{format.name} ({sheet.layout})"], list(dict.fromkeys(sheet.remarks)))
        self.timing = Timing(sheet, format, options, self.notes)

    def result(self) -> Imported:
        sheet, format, options, notes = self.sheet, self.format, self.options, self.notes
        rows = pick_series(sheet, format, options, self.timing.rows, notes)
        sources, values = read_values(sheet, format, options, find_sources(sheet, format, rows, notes), notes)
        marks = [self.timing.marks_end(_rows(source), source.column.marks) for source in sources]
        series = [self._series(s, v, ends) for s, v, (ends, _) in zip(sources, values, marks, strict=True)]
        if format.on_change:
            series = [each.held_until(max(other.times_s[-1] for other in series)) for each in series]
        units = settle_units(sheet, format, options, sources, series, notes)
        series = [self._upright(*each) for each in zip(sources, series, units, strict=True)]
        readings = settle_readings(sheet.path, options, sources, series, units)
        laid = [self._lay(*each) for each in zip(sources, series, units, readings, marks, strict=True)]
        used = {*self.timing.indexes, *(source.index for source in sources)}
        return Imported(
            self._table(laid),
            format,
            notes,
            next((unit.currency for unit in units if unit.currency), None),
            tuple(name for index, name in enumerate(sheet.header) if name and index not in used),
            self.timing.in_given_zone,
        )

    def _series(self, source: Source, values: Floats, ends: bool) -> Series:
        rows, timing = _rows(source), self.timing
        longest_s = np.inf if source.column.quantity is PRICE else LONGEST_STEP_S
        if (summed := totals(timing.clock_s(rows), timing.lengths_s[rows], longest_s)).any():
            self.notes.doubt(
                f"rows for longer periods than the rest, such as totals, are left out ({summed.sum():,}, "
                f"first on {self.sheet.place(rows[summed][0]).rpartition(', ')[2]})"
            )
            rows, values = rows[~summed], values[~summed]
        try:
            series = Series(
                source.label, timing.moments_s(rows, values, ends), values, rows, self.sheet.place
            )
            series = series.in_order(self.notes, last_wins=self.format.on_change)
        except RepeatedTimeError:
            self._explain_repeats(source, rows)
            raise
        if not len(series.rows):
            raise self.sheet.no_values()
        return series

    def _explain_repeats(self, source: Source, rows: NDArray[np.intp]) -> None:
        clock_s, used = self.timing.clock_s(rows), {*self.timing.indexes, source.index}
        if len(rows) > 3 * len(np.unique(clock_s)) and not (clock_s % DAY_S).any():
            cause = (
                "the rows have dates, but no time of day was found; give --time twice, to name both columns"
            )
        else:
            cause = why_times_repeat(self.sheet, rows.tolist(), clock_s, used, self.format.kinds_mend)
        if cause:
            raise UnsettledError(f"{self.sheet.path}: {cause}") from None

    def _upright(self, source: Source, series: Series, unit: Unit) -> Series:
        """Positive, if a flow in one direction is written as negative. An inverter's standby use is not."""
        values = series.values
        below, above = -values[values < 0].sum(), values[values > 0].sum()
        standby = source.column.name == "pv_kw" and not (values * unit.scale < -0.1).any()
        if not source.column.either_sign or below <= 10 * above or standby:
            return series
        self.notes.doubt(f"{source.label} is written as negative numbers, so its sign is turned")
        return replace(series, values=-values)

    def _lay(
        self, source: Source, series: Series, unit: Unit, readings: Readings | None, marks: tuple[bool, str]
    ) -> _Laid:
        series = replace(series, values=series.values * unit.scale + unit.offset)
        spanning = readings != "counter" and not self.format.on_change
        ends = marks[0] and readings != "counter"
        if marks[1] and spanning:
            self.notes.doubt(marks[1])
        steps_s = series.steps_s(self.timing.lengths_s[series.rows], (self.options.slot_minutes or 60) * 60)
        if readings == "counter":
            series = self._read_at_ends(source, series)
            intervals, kind = series.counted(float(np.median(steps_s)), self.notes), "a running total in "
        else:
            hold_s = 0 if readings else np.inf if self.format.on_change else _HOLD_S
            intervals = series.held(steps_s, hold_s, ends, energies=bool(readings))
            kind = "energy per interval in " if readings else ""
        self._check_range(source, series, intervals, unit)
        steps = " to ".join(dict.fromkeys(map(duration, (float(steps_s.min()), float(steps_s.max())))))
        self.notes.understood.append(
            f"{source.column.name}: {source.label}, {kind}{unit.name}, steps of {steps}"
            + (f", each {'ending' if ends else 'starting'} at its row's time" if spanning else "")
        )
        return _Laid(source.column.name, intervals, float(steps_s.min()), source.column.quantity is PRICE)

    def _read_at_ends(self, source: Source, series: Series) -> Series:
        """In a row that states both ends of its interval, a running total includes that interval."""
        lengths_s = self.timing.lengths_s[series.rows]
        at_start = self.options.marks == "start" or words.names_start(self.sheet.header[source.index])
        if at_start or np.isnan(lengths_s).mean() > 0.5:
            return series
        self.notes.doubt(f"{source.label} is taken as the reading at the end of each row's interval")
        # Across a clock change, the next row's start tells the end better than a stated length.
        lengths_s = np.where(np.isnan(lengths_s), np.nanmedian(lengths_s), lengths_s)
        spans_s = np.append(np.diff(series.times_s), np.inf)
        return replace(series, times_s=series.times_s + np.minimum(spans_s, lengths_s))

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
        # A tariff's rows may last for many hours, if they state their ends.
        is_tariff = laid[0].is_price and not np.isnan(self.timing.lengths_s).all()
        if finest_s > (DAY_S - 2 * HOUR_S if is_tariff else LONGEST_STEP_S):
            raise InputError(
                f"{self.sheet.path}: rows are {duration(finest_s)} apart, which hides the course of a day; "
                "export hourly or finer values, with the time of day"
            )
        first_s = min(each.intervals.starts_s[0] for each in laid)
        last_s = max(each.intervals.ends_s[-1] for each in laid)
        minutes = self.options.slot_minutes or next((m for m in (15, 30) if finest_s < m * 60 * 1.1), 60)
        zone = self.options.timezone or "UTC"
        if laid[0].is_price and not self.options.slot_minutes:
            origin_s = first_s if finest_s == minutes * 60 else Slots(minutes, zone).floor(first_s)
            minutes = _unmixed_minutes(laid, origin_s, minutes)
        slots = Slots(minutes, zone)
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


def _rows(source: Source) -> NDArray[np.intp]:
    return np.fromiter(source.rows, np.intp, len(source.rows))


def _unmixed_minutes(laid: list[_Laid], origin_s: float, minutes: int) -> int:
    """The longest slot within which no price changes: a mean of two would be a price that does not exist."""
    edges_s = np.concatenate([s for each in laid for s in (each.intervals.starts_s, each.intervals.ends_s)])
    fitting = (m for m in (60, 30, 15) if m <= minutes and not ((edges_s - origin_s) % (m * 60)).any())
    return next(fitting, minutes)


def _total(parts: Floats) -> Floats:
    """A missing part makes a gap, unless the parts take turns, as the columns of two tariffs may."""
    known = ~np.isnan(parts)
    if known.sum(axis=0).max() == 1 and known.any(axis=1).all():
        return np.where(known.any(axis=0), np.nansum(parts, axis=0), np.nan)
    return np.asarray(parts.sum(axis=0))
