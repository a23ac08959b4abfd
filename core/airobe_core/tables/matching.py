"""Which format a header belongs to, and which of its columns holds what."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from airobe_core.errors import InputError
from airobe_core.tables.formats import Column, Format, Options, UnsettledError, key
from airobe_core.tables.notices import Notes
from airobe_core.tables.sheet import NoHeaderError, Sheet, listed, open_sheet, quoted
from airobe_core.tables.units import Unit
from airobe_core.tables.zones import split_zone

_CLOCK = "time|timeofday|clock|hour|starttime|uhrzeit|zeit|tijd|tid|heure"


@dataclass(frozen=True)
class Source:
    """The cells that feed a column of the result."""

    column: Column
    label: str
    index: int
    rows: Sequence[int]
    unit: Unit | None


def find_format(path: Path, formats: Sequence[Format]) -> tuple[Sheet, Format]:
    """The file's table, and the first of the formats that fits its header."""
    try:
        sheet = open_sheet(path, lambda header: any(fits(header, format) for format in formats))
    except NoHeaderError as error:
        # Say what is missing only where the rest of a format is there.
        misses = (_lacking(row, format) for row in error.rows if len(row) > 1 for format in formats)
        nearest = {miss[0] for miss in misses if len(miss) == 1}
        raise NoHeaderError(path, error.rows, " or ".join(sorted(nearest))) from None
    return sheet, next(format for format in formats if fits(sheet.header, format))


def fits(header: list[str], format: Format) -> bool:
    return not _lacking(header, format)


def _lacking(header: list[str], format: Format) -> list[str]:
    """What the format needs and the header has not."""
    found = [bool(_value_indexes(header, column)) for column in format.columns]
    needs = {"the time": bool(_time_indexes(header, format.time))}
    for column, has in zip(format.columns, found, strict=True):
        if column.required:
            needs[column.name] = has and needs.get(column.name, True)
        if column.where:
            needs["the kind of each row"] = find(header, column.where[0]) is not None
    if format.clock:
        needs["the time of day"] = find(header, format.clock) is not None
    if not any(column.required for column in format.columns):
        needs[" or ".join(column.name for column in format.columns[:3])] = any(found)
    return [name for name, has in needs.items() if not has]


def find(header: list[str], pattern: str | None) -> int | None:
    return next((i for i, name in enumerate(header) if pattern and re.fullmatch(pattern, key(name))), None)


def _time_indexes(header: list[str], pattern: str) -> list[int]:
    def spellings(name: str) -> set[str]:
        return {key(name), key(split_zone(name)[0]), key(re.sub(r"[(\[].*", "", name))}

    return [i for i, name in enumerate(header) if any(re.fullmatch(pattern, k) for k in spellings(name))]


def _value_indexes(header: list[str], column: Column) -> list[int]:
    whole = [i for i, name in enumerate(header) if re.fullmatch(column.header, key(name))]
    bare = [i for i, n in enumerate(header) if re.fullmatch(column.header, key(column.quantity.split(n)[0]))]
    return sorted({*whole, *bare}) if column.summed else whole or bare


def time_columns(sheet: Sheet, format: Format) -> list[int]:
    """The column with the time, or the two with the date and the time of day."""
    indexes = _time_indexes(sheet.header, format.time)
    if format.clock:
        return [indexes[0], find(sheet.header, format.clock) or 0]
    clocks = [i for i in _time_indexes(sheet.header, _CLOCK) if _holds_clock(sheet.columns[i])]
    dates = [i for i in indexes if i not in clocks] or indexes
    if (
        clocks
        and dates[0] not in clocks
        and ":" not in _sample(sheet.columns[dates[0]]).replace("T00:00:00", "")
    ):
        return [dates[0], clocks[0]]
    # Of several, one that names its zone or has a time of day leaves the least open.
    return [max(dates, key=lambda i: (bool(split_zone(sheet.header[i])[1]), len(_sample(sheet.columns[i]))))]


def _sample(cells: list[str]) -> str:
    return next((cell.strip() for cell in cells[:50] if re.search("[0-9]", cell)), "")


def _holds_clock(cells: list[str]) -> bool:
    return bool(re.match(r"[0-9]{1,2}:[0-9]{2}", _sample(cells)))


def pick_series(
    sheet: Sheet, format: Format, options: Options, rows: Sequence[int], notes: Notes
) -> Sequence[int]:
    """The rows of the one area or meter that is wanted."""
    index = find(sheet.header, format.series)
    if index is None:
        return rows
    cells = sheet.columns[index]
    keys = {cell: key(cell) for cell in {cells[row] for row in rows}}
    names = {found: cell.strip() for cell, found in sorted(keys.items())}
    if options.series is None and len(names) > 1:
        raise UnsettledError(
            f"{sheet.path}: {quoted(sheet.header[index])} has {listed(names.values())}; "
            f"choose with {format.series_flag}"
        )
    wanted = next(iter(names)) if options.series is None else key(options.series)
    if wanted not in names:
        raise InputError(
            f"{sheet.path}: {quoted(sheet.header[index])} has no {quoted(options.series or '')}; "
            f"choose from {listed(names.values())} with {format.series_flag}"
        )
    notes.understood.append(f"rows of {quoted(names[wanted])}")
    return [row for row in rows if keys[cells[row]] == wanted]


def find_sources(sheet: Sheet, format: Format, rows: Sequence[int], notes: Notes) -> list[Source]:
    sources = []
    for column in format.columns:
        indexes = _value_indexes(sheet.header, column)
        names = [sheet.header[index] for index in indexes]
        if len(indexes) > (len({key(name) for name in names}) if column.summed else 1):
            raise InputError(f"{sheet.path}: {listed(names)} could each be {column.name}; keep only one")
        chosen, label = _rows_where(sheet, column, rows) if column.where else (rows, "")
        for index in indexes if chosen else []:
            name, split = sheet.header[index], column.quantity.split
            unit = (
                _unit_in_rows(sheet, format, column, chosen) or split(name)[1] or split(sheet.units[index])[1]
            )
            sources.append(Source(column, label or quoted(name), index, chosen, unit))
    if not sources:
        raise sheet.no_values()
    for index, uses in Counter(source.index for source in sources if not source.column.where).items():
        if uses > 1:
            raise InputError(f"{sheet.path}: {quoted(sheet.header[index])} is named twice; give it one role")
    _note_unread_rows(sheet, sources, rows, notes)
    return sources


def _note_unread_rows(sheet: Sheet, sources: list[Source], rows: Sequence[int], notes: Notes) -> None:
    if where := sources[0].column.where:
        cells = sheet.columns[find(sheet.header, where[0]) or 0]
        if unread := set(rows).difference(*(source.rows for source in sources)):
            notes.doubt(f"rows of {listed(sorted({cells[row] for row in unread}))} are not read")


def _rows_where(sheet: Sheet, column: Column, rows: Sequence[int]) -> tuple[list[int], str]:
    header, pattern = column.where or ("", "")
    index = find(sheet.header, header) or 0
    cells = sheet.columns[index]
    present = sorted({cells[row] for row in rows})
    wanted = {cell for cell in present if re.fullmatch(pattern, key(cell))}
    if not wanted and column.required:
        raise InputError(
            f"{sheet.path}: no row holds {column.name}; "
            f"{quoted(sheet.header[index])} has only {listed(present)}"
        )
    return [row for row in rows if cells[row] in wanted], listed(sorted(wanted))


def _unit_in_rows(sheet: Sheet, format: Format, column: Column, rows: Sequence[int]) -> Unit | None:
    index = find(sheet.header, format.unit_column)
    if index is None:
        return None
    cells = sheet.columns[index]
    first_rows = {cells[row].strip(): row for row in reversed(rows) if cells[row].strip()}
    units = {column.quantity.split(cell)[1] for cell in first_rows}
    if None in units or len(units) > 1:
        raise InputError(
            f"{sheet.place(max(first_rows.values()))}: {column.name} is in {listed(sorted(first_rows))}; "
            f"it needs one unit, such as {column.quantity.example}"
        )
    return next(iter(units), None)
