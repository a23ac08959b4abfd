"""A sheet's numbers, and what they mean: their units, and whether energies are running totals."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import HOUR_S
from airobe_core.tables import words
from airobe_core.tables.counters import tell_readings
from airobe_core.tables.formats import Format, Options, Readings, UnsettledError, key
from airobe_core.tables.matching import Source, find
from airobe_core.tables.notices import Notes
from airobe_core.tables.numbers import may_group_thousands, parse_numbers
from airobe_core.tables.rows import text_columns, without_invalid, without_totals
from airobe_core.tables.series import Series
from airobe_core.tables.sheet import Sheet, quoted
from airobe_core.tables.units import POWER, PRICE, Unit
from airobe_core.timetable import Floats

_NUMBER_AND_UNIT = re.compile(r"\s*-?(?P<before>[€$£]?)\s?[-+\u2212]?[0-9][0-9.,]*\s?(?P<after>.{0,20}?)\s*")


def read_values(
    sheet: Sheet, format: Format, options: Options, sources: list[Source], notes: Notes
) -> tuple[list[Source], list[Floats]]:
    """The sources, with the units that their cells state, and their numbers."""
    cells: list[str] = []
    scales: list[Floats] = []
    texts = text_columns(sheet)
    sources = [replace(each, rows=without_totals(sheet, texts, each.rows, notes)) for each in sources]
    for index, source in enumerate(sources):
        own = _declared_zeros(sheet, format, source, _take(sheet.columns[source.index], source.rows), notes)
        own = without_invalid(sheet, texts, source.index, source.rows, own, notes)
        sources[index], own = _without_unit(sheet, source, own)
        own, factors = (own, 1.0) if source.unit else _in_one_unit(sources[index], own)
        scales.append(np.broadcast_to(factors, len(own)))
        cells += own
    firsts = np.cumsum([0, *(len(source.rows) for source in sources)])

    def place(cell: int) -> str:
        which = int(np.searchsorted(firsts, cell, side="right")) - 1
        return f"{sheet.place(sources[which].rows[cell - firsts[which]])}, {sources[which].label}"

    numbers = parse_numbers(cells, place, options.decimal, sheet.comma_separated)
    numbers *= np.concatenate(scales)
    for source, (first, end) in zip(sources, pairwise(firsts), strict=True):
        if not options.decimal and may_group_thousands(cells[first:end], numbers[first:end]):
            raise UnsettledError(
                f"{sheet.path}: the points in {source.label} seem to group thousands; "
                "name the decimal mark with --decimal comma or --decimal point"
            )
    return sources, np.split(numbers, firsts[1:-1])


def _take(column: list[str], rows: Sequence[int]) -> list[str]:
    return column if len(rows) == len(column) else [column[row] for row in rows]


def _declared_zeros(
    sheet: Sheet, format: Format, source: Source, cells: list[str], notes: Notes
) -> list[str]:
    if format.zero_where is None or (index := find(sheet.header, format.zero_where[0])) is None:
        return cells
    remarks = _take(sheet.columns[index], source.rows)
    zeros = {remark for remark in set(remarks) if re.fullmatch(format.zero_where[1], key(remark))}
    filled = [cell or ("0" if remark in zeros else "") for cell, remark in zip(cells, remarks, strict=True)]
    if filled != cells:
        notes.doubt(f"empty cells in rows marked {quoted(min(zeros))} count as zero")
    return filled


def _without_unit(sheet: Sheet, source: Source, cells: list[str]) -> tuple[Source, list[str]]:
    """Cells such as "1.5 kWh" or "€0.12". Those with another unit than the first keep it."""
    found = next(filter(None, (_NUMBER_AND_UNIT.fullmatch(cell[:60]) for cell in cells[:20])), None)
    mark = (found["before"] or found["after"]) if found else ""
    rest, unit = source.column.quantity.split(mark)
    currency_sign = source.column.quantity is PRICE and mark in ("€", "$", "£")
    if not currency_sign and (unit is None or rest.strip()):
        return source, cells
    if (
        unit
        and source.unit
        and replace(unit, name="", currency=None) != replace(source.unit, name="", currency=None)
    ):
        raise InputError(
            f"{sheet.path}: {source.label} is in {source.unit.name}, but its cells say {quoted(mark)}; "
            "correct the header"
        )
    pattern = re.compile(rf"^(\s*-?){re.escape(mark)}\s?|(?<=[0-9])\s?{re.escape(mark)}\s*$")
    return replace(source, unit=source.unit or unit), [pattern.sub(r"\1", cell) for cell in cells]


def _in_one_unit(source: Source, cells: list[str]) -> tuple[list[str], Floats | float]:
    """Dashboards write "950 W" and then "1.2 kW". The bare cells, and each one's factor to the first unit."""
    if not source.unit or source.column.quantity is not POWER or "W" not in "".join(cells):
        return cells, 1.0
    bare, factors = {}, {}
    for cell in set(cells):
        if found := re.fullmatch(r"(.*[0-9])\s?([kM]?Wh?)\s*", cell):
            unit = POWER.known_unit(found[2])
            if unit.per_interval == source.unit.per_interval:
                bare[cell], factors[cell] = found[1], unit.scale / source.unit.scale
    return [bare.get(cell, cell) for cell in cells], np.array([factors.get(cell, 1.0) for cell in cells])


def settle_units(
    sheet: Sheet, format: Format, options: Options, sources: list[Source], series: list[Series], notes: Notes
) -> list[Unit]:
    units = [_named_unit(source, options, notes) for source in sources]
    units = [_or_title_unit(sheet, *pair, notes) for pair in zip(sources, units, strict=True)]
    unknown = [each for each, unit in zip(series, units, strict=True) if unit is None]
    if not unknown:
        return [unit for unit in units if unit]
    # Home Assistant exports no units, but a counter's pace often leaves only one.
    moving = [each for each in unknown if not _is_constant(each.values)]
    doubtful = [each for each in moving if not (format.on_change and _counts_kwh(each))]
    if doubtful or not moving:
        source = next(s for s, each in zip(sources, series, strict=True) if each is (doubtful or unknown)[0])
        example = source.column.quantity.example
        raise UnsettledError(f"{sheet.path}: {source.label} has no unit; name it with --unit ({example})")
    for each in unknown:
        notes.doubt(
            f"{each.label} has no unit and is taken as kWh, since in Wh it would average under 20 W; "
            "--unit overrides this"
        )
    return [unit or POWER.known_unit("kWh") for unit in units]


def _named_unit(source: Source, options: Options, notes: Notes) -> Unit | None:
    quantity = source.column.quantity
    given = quantity.known_unit(options.unit) if options.unit else None
    if source.unit and given and source.unit.name != given.name:
        notes.doubt(f"{source.label} states {source.unit.name}, so --unit does not apply to it")
    return source.unit or given or (quantity.known_unit(source.column.unit) if source.column.unit else None)


def _or_title_unit(sheet: Sheet, source: Source, unit: Unit | None, notes: Notes) -> Unit | None:
    """A title's unit counts if it is a price's, or is called the unit: "5 kW" may be the plant's size."""
    quantity, cells = source.column.quantity, []
    for row, below in pairwise([*sheet.titles, []]):
        for index, cell in enumerate(row):
            label, _, rest = cell.partition(":")
            if quantity is PRICE:
                cells.append(cell)
            elif words.says(words.UNIT, label):
                cells += [rest, *row[index + 1 : index + 2], *below[index : index + 1]]
    stated = {found for cell in cells if (found := quantity.split(cell)[1])}
    if len(stated) != 1 or source.unit:
        return unit
    title = stated.pop()
    if unit and (unit.scale, unit.per_interval) != (title.scale, title.per_interval):
        notes.doubt(f"{source.label} is read in {unit.name}, though the file's heading says {title.name}")
    return unit or title


def _is_constant(values: Floats) -> bool:
    return len(np.unique(values[~np.isnan(values)])) <= 1


def _counts_kwh(series: Series) -> bool:
    known = series.take(~np.isnan(series.values))
    rises = np.diff(known.values)
    rises = rises[(rises > 0) & (rises < 100 * np.median(abs(rises[rises != 0])))]
    pace = rises.sum() / np.ptp(known.times_s) * HOUR_S
    return tell_readings(known.values) == "counter" and bool(pace < 20)


def settle_readings(
    path: Path, options: Options, sources: list[Source], series: list[Series], units: list[Unit]
) -> list[Readings | None]:
    """How each source's energies are meant, or None. One that shows nothing is like the rest."""
    told = {
        index: options.readings or source.column.readings or tell_readings(series[index].values)
        for index, source in enumerate(sources)
        if units[index].per_interval
    }
    kinds = {kind for kind in told.values() if kind}
    for index, kind in told.items():
        values = series[index].values
        open_question = len(kinds) > 1 or (not kinds and not _is_constant(values))
        if kind is None and open_question and np.nansum(abs(values)):
            raise UnsettledError(
                f"{path}: {sources[index].label} may be a running total or the energy of each interval; "
                "pass --readings counter or --readings interval"
            )
    usual: Readings = "counter" if kinds == {"counter"} else "interval"
    return [(told[index] or usual) if index in told else None for index in range(len(sources))]
