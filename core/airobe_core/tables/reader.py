"""Reading a table: a file and descriptions of formats go in; a `TimeTable` and notices come out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import HOUR_S, Slots
from airobe_core.tables.counters import tell_readings
from airobe_core.tables.formats import Format, Options, Readings, UnsettledError
from airobe_core.tables.intervals import Intervals
from airobe_core.tables.matching import (
    Source,
    find_format,
    find_sources,
    pick_series,
    split_unit_row,
    time_columns,
)
from airobe_core.tables.notices import Notes, coverage, duration
from airobe_core.tables.numbers import parse_numbers
from airobe_core.tables.series import Series
from airobe_core.tables.sheet import Sheet, quoted
from airobe_core.tables.times import Stamps, is_remark, not_a_time, parse_times
from airobe_core.tables.units import Unit
from airobe_core.tables.zones import named_zone, split_zone, to_utc
from airobe_core.timetable import Floats, TimeTable

_HOLD_S = 300  # in a log of samples, a value bridges a hole this long
_FOOTER_ROWS = 20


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


def read_table(path: Path, formats: Sequence[Format], options: Options) -> Imported:
    """Read a CSV or xlsx file as the first format that fits. Raises `NoHeaderError` if none does."""
    return read_sheet(*find_format(path, formats), options)


def read_sheet(sheet: Sheet, format: Format, options: Options) -> Imported:
    """The second half of `read_table`, for callers that first look at the sheet's titles or header."""
    with np.errstate(over="ignore", invalid="ignore"):  # absurd numbers are refused by their range
        return _Reading(sheet, format, options).result()


class _Reading:
    def __init__(self, sheet: Sheet, format: Format, options: Options) -> None:
        self.sheet, self.unit_row = split_unit_row(sheet)
        self.format, self.options = format, options
        self.notes = Notes([f"{format.name} ({sheet.layout})"])
        self.user_zone = named_zone(options.timezone) if options.timezone else None
        self.time_indexes = time_columns(self.sheet, format)
        self.stamps, self.rows = self._timed_rows()
        self.zone = self._zone()

    def result(self) -> Imported:
        rows, chosen = pick_series(self.sheet, self.format, self.options, self.rows)
        if chosen:
            self.notes.understood.append(f"rows of {quoted(chosen)}")
        sources = find_sources(self.sheet, self.format, rows, self.unit_row)
        if not sources:
            raise self._no_values()
        all_series = [self._series(*pair) for pair in zip(sources, self._numbers(sources), strict=True)]
        units = [self._unit(*pair) for pair in zip(sources, all_series, strict=True)]
        readings = self._readings(sources, all_series, units)
        laid = [self._intervals(*each) for each in zip(sources, all_series, units, readings, strict=True)]
        used = {*self.time_indexes, *(source.index for source in sources)}
        return Imported(
            self._table(sources, [intervals for intervals, _ in laid], min(step_s for _, step_s in laid)),
            self.format,
            self.notes,
            next((unit.currency for unit in units if unit.currency), None),
            tuple(name for index, name in enumerate(self.sheet.header) if name and index not in used),
            local_times=self.zone is not None and self.zone is self.user_zone,
        )

    def _no_values(self) -> InputError:
        return InputError(
            f"{self.sheet.path}: there are no values under the header; export a period with data"
        )

    def _timed_rows(self) -> tuple[Stamps, Sequence[int]]:
        cells = self.sheet.columns[self.time_indexes[0]]
        for index in self.time_indexes[1:]:
            pairs = zip(cells, self.sheet.columns[index], strict=True)
            cells = [f"{day.removesuffix('T00:00:00')} {clock}" for day, clock in pairs]
        cells = self._without_footer(cells)
        if not cells:
            raise self._no_values()
        stamps = parse_times(cells, self.sheet.place, self.options.date_order or self.format.date_order)
        untimed = np.isnan(stamps.clock_s)
        for row in np.flatnonzero(untimed).tolist():
            texts = [column[row].strip() for column in self.sheet.columns]
            if (
                any(texts) and texts != self.sheet.header and texts != self.unit_row
            ):  # joined files repeat these
                raise not_a_time(self.sheet.place(row), cells[row])
        if untimed.all():
            raise self._no_values()
        return stamps, np.flatnonzero(~untimed).tolist() if untimed.any() else range(len(cells))

    def _without_footer(self, cells: list[str]) -> list[str]:
        end = len(cells)
        while end > max(1, len(cells) - _FOOTER_ROWS) and is_remark(cells[end - 1]):
            end -= 1
        if any(cell.strip() for column in self.sheet.columns for cell in column[end:]):
            self.notes.doubt(f"the footer from line {self.sheet.lines[end]} on has no time and is left out")
        return cells[:end]

    def _zone(self) -> tzinfo | None:
        """The zone of the times that state no offset, if there are any."""
        names = [f"{self.sheet.header[index]} {self.unit_row[index]}".strip() for index in self.time_indexes]
        order = f", dates as {self.stamps.date_order}" if self.stamps.date_order else ""
        said = f"time: {' and '.join(map(quoted, names))}{order}"
        bare = np.flatnonzero(np.isnan(self.stamps.offset_s) & ~np.isnan(self.stamps.clock_s))
        if not len(bare):
            self.notes.understood.append(f"{said}, in the zone that each row states")
            return None
        fixed = named_zone(self.format.timezone) if self.format.timezone else None
        zone = split_zone(" ".join(names))[1] or fixed or self.user_zone
        cell = quoted(self.sheet.columns[self.time_indexes[0]][bare[0]])
        if len(bare) < len(self.rows) and zone is self.user_zone:
            raise InputError(f"{self.sheet.place(bare[0])}: {cell} has no zone, unlike other rows; add it")
        if zone is None:
            raise UnsettledError(
                f"{self.sheet.place(bare[0])}: {cell} has no time zone; "
                "name it with --timezone, such as Europe/Stockholm or UTC"
            )
        self.notes.understood.append(f"{said}, in {zone}")
        return zone

    def _numbers(self, sources: list[Source]) -> list[Floats]:
        cells: list[str] = []
        for source in sources:
            column = self.sheet.columns[source.index]
            cells += column if len(source.rows) == len(column) else [column[row] for row in source.rows]
        firsts = np.cumsum([0, *(len(source.rows) for source in sources)])

        def place(cell: int) -> str:
            which = int(np.searchsorted(firsts, cell, side="right")) - 1
            source = sources[which]
            return f"{self.sheet.place(source.rows[cell - firsts[which]])}, {source.label}"

        numbers = parse_numbers(cells, place, self.options.decimal, self.sheet.comma_separated)
        return np.split(numbers, firsts[1:-1])

    def _marks_end(self, source: Source) -> bool:
        return (self.options.marks or source.column.marks or self.format.marks) == "end"

    def _series(self, source: Source, values: Floats) -> Series:
        rows = np.fromiter(source.rows, np.intp, len(source.rows))
        clock_s = self.stamps.clock_s[rows]
        times_s = clock_s - self.stamps.offset_s[rows]
        if self.zone is not None:
            bare = np.flatnonzero(np.isnan(times_s))
            times_s[bare] = to_utc(
                clock_s[bare],
                values[bare],
                self.zone,
                lambda index: self.sheet.place(rows[bare[index]]),
                self._marks_end(source),
            )
        series = Series(source.label, times_s, values, rows, self.sheet.place)
        series = series.in_order(self.notes, last_wins=self.format.on_change)
        if not len(series.rows):
            raise self._no_values()
        return series

    def _unit(self, source: Source, series: Series) -> Unit:
        quantity = source.column.quantity
        given = quantity.split(self.options.unit)[1] if self.options.unit else None
        if self.options.unit and not given:
            raise InputError(f"--unit {quoted(self.options.unit)} is not known here; use {quantity.example}")
        if source.unit and given and source.unit.name != given.name:
            self.notes.doubt(f"{source.label} states {source.unit.name}, so --unit does not apply to it")
        unit = source.unit or given or quantity.split(source.column.unit or "")[1]
        if unit is None and self.format.on_change and _counts_kwh(series):
            self.notes.doubt(
                f"{source.label} has no unit; it is taken as kWh, as in Wh it would average under 20 W "
                "(--unit overrides this)"
            )
            unit = quantity.split("kWh")[1]
        if unit is None:
            raise UnsettledError(
                f"{self.sheet.path}: {source.label} has no unit; name it with --unit ({quantity.example})"
            )
        return unit

    def _readings(
        self, sources: list[Source], series: list[Series], units: list[Unit]
    ) -> list[Readings | None]:
        """How each source's energies are meant. One that never changes is like the others."""
        told = {
            index: self.options.readings or source.column.readings or tell_readings(series[index].values)
            for index, source in enumerate(sources)
            if units[index].per_interval
        }
        kinds = {kind for kind in told.values() if kind}
        for index in (index for index, kind in told.items() if kind is None):
            values = series[index].values
            if len(kinds) > 1 or (not kinds and len(np.unique(values[~np.isnan(values)])) > 1):
                if np.nansum(abs(values)):
                    raise UnsettledError(
                        f"{self.sheet.path}: {sources[index].label} may be a running total or the energy of "
                        "each interval; pass --readings counter or --readings interval"
                    )
            told[index] = max(kinds, default="interval")
        return [told.get(index) for index in range(len(sources))]

    def _intervals(
        self, source: Source, series: Series, unit: Unit, readings: Readings | None
    ) -> tuple[Intervals, float]:
        """The source in the result's unit, and its finest step."""
        series = replace(series, values=series.values * unit.scale + unit.offset)
        steps_s = series.steps_s(self.stamps.length_s[series.rows], (self.options.slot_minutes or 60) * 60)
        series.refuse_coarse(steps_s)
        if readings == "counter":
            intervals, kind = series.counted(float(np.median(steps_s)), self.notes), "a running total in "
        else:
            hold_s = 0 if readings else np.inf if self.format.on_change else _HOLD_S
            intervals = series.held(steps_s, hold_s, self._marks_end(source), energies=bool(readings))
            kind = "energy per interval in " if readings else ""
        self._check_range(source, series, intervals, unit)
        steps = " to ".join(dict.fromkeys(map(duration, (float(steps_s.min()), float(steps_s.max())))))
        ending = (
            ", each ending at its row's time" if self._marks_end(source) and readings != "counter" else ""
        )
        self.notes.understood.append(
            f"{source.column.name}: {source.label}, {kind}{unit.name}, steps of {steps}{ending}"
        )
        return intervals, float(steps_s.min())

    def _check_range(self, source: Source, series: Series, intervals: Intervals, unit: Unit) -> None:
        quantity = source.column.quantity
        for index in np.flatnonzero(
            (intervals.means < quantity.lowest) | (intervals.means > quantity.highest)
        ):
            row = series.rows[np.searchsorted(series.times_s, intervals.starts_s[index])]
            raise InputError(
                f"{self.sheet.place(row)}, {source.label}: {quoted(self.sheet.columns[source.index][row])} "
                f"{unit.name} puts {source.column.name} outside {quantity.lowest:,.0f} to "
                f"{quantity.highest:,.0f}; check the unit, and leave unknown values empty"
            )

    def _table(self, sources: list[Source], laid: list[Intervals], finest_s: float) -> TimeTable:
        first_s = min(intervals.starts_s.min(initial=np.inf) for intervals in laid)
        last_s = max(intervals.ends_s.max(initial=0) for intervals in laid)
        minutes = self.options.slot_minutes or next((m for m in (15, 30) if finest_s < m * 66), 60)
        slots = Slots(minutes, self.options.timezone or "UTC")
        # Left to itself, a file on whole quarters keeps its phase: hours in India start at :30 UTC.
        own_phase = not self.options.slot_minutes and finest_s == slots.seconds and first_s % 900 == 0
        start_s = int(first_s) if own_phase else slots.floor(first_s)
        count = int(np.ceil((last_s - start_s) / slots.seconds))
        columns: dict[str, Floats] = {}
        for source, intervals in zip(sources, laid, strict=True):
            name = source.column.name
            columns[name] = columns.get(name, 0.0) + intervals.on_grid(start_s, slots.seconds, count)
        known = np.flatnonzero(~np.isnan(list(columns.values())).all(axis=0))
        if not len(known):
            raise InputError(
                f"{self.sheet.path}: the values cover no whole slot of {minutes} minutes; "
                "export a period with data"
            )
        kept = {name: values[known[0] : known[-1] + 1] for name, values in columns.items()}
        return TimeTable(start_s + int(known[0]) * slots.seconds, slots.seconds, kept)


def _counts_kwh(series: Series) -> bool:
    """Whether values without a unit are a counter whose pace makes sense only in kWh."""
    known = series.take(~np.isnan(series.values))
    if tell_readings(known.values) != "counter":
        return False
    rises = np.diff(known.values)
    return bool(0.005 < rises[rises > 0].sum() / np.ptp(known.times_s) * HOUR_S < 20)
