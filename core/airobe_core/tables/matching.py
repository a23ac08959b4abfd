"""Which format a header belongs to, and which of its columns holds what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from airobe_core.errors import InputError
from airobe_core.tables.formats import Column, Format, Options, UnsettledError, key
from airobe_core.tables.sheet import Sheet, listed, open_sheet, quoted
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
    sheet = open_sheet(path, lambda header: any(fits(header, format) for format in formats))
    return sheet, next(format for format in formats if fits(sheet.header, format))


def fits(header: list[str], format: Format) -> bool:
    if not _time_indexes(header, format.time):
        return False
    others = [format.clock, *(column.where[0] for column in format.columns if column.where)]
    found = [bool(_value_indexes(header, column)) for column in format.columns]
    return (
        any(found)
        and all(has or not column.required for has, column in zip(found, format.columns, strict=True))
        and all(find(header, pattern) is not None for pattern in others if pattern)
    )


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


def split_unit_row(sheet: Sheet) -> tuple[Sheet, list[str]]:
    """The sheet without the row of units that some exports put under the header, and that row."""
    row = [column[0] if column else "" for column in sheet.columns]
    if not any(row) or any(re.search(r"(?<![m^-])[0-9]|^\s*-[0-9]", cell) for cell in row):
        return sheet, [""] * len(row)
    return replace(sheet, columns=[column[1:] for column in sheet.columns], lines=sheet.lines[1:]), row


def pick_series(
    sheet: Sheet, format: Format, options: Options, rows: Sequence[int]
) -> tuple[Sequence[int], str]:
    """The rows of the one area or meter that is wanted, and its name."""
    index = find(sheet.header, format.series)
    if index is None:
        return rows, ""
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
    return [row for row in rows if keys[cells[row]] == wanted], names[wanted]


def find_sources(sheet: Sheet, format: Format, rows: Sequence[int], unit_row: list[str]) -> list[Source]:
    sources = []
    for column in format.columns:
        indexes = _value_indexes(sheet.header, column)
        names = [sheet.header[index] for index in indexes]
        if len(indexes) > (len({key(name) for name in names}) if column.summed else 1):
            raise InputError(f"{sheet.path}: {listed(names)} could each be {column.name}; keep only one")
        chosen, label = _rows_where(sheet, column, rows) if column.where else (rows, "")
        for index in indexes if chosen else []:
            name, split = sheet.header[index], column.quantity.split
            unit = _unit_in_rows(sheet, format, column, chosen) or split(name)[1] or split(unit_row[index])[1]
            sources.append(Source(column, label or quoted(name), index, chosen, unit))
    return sources


def _rows_where(sheet: Sheet, column: Column, rows: Sequence[int]) -> tuple[list[int], str]:
    header, pattern = column.where or ("", "")
    index = find(sheet.header, header) or 0
    cells = sheet.columns[index]
    present = sorted({cells[row] for row in rows})
    wanted = {cell for cell in present if re.fullmatch(pattern, key(cell))}
    if not wanted and column.required:
        raise InputError(
            f"{sheet.path}: no row holds {column.name}; {quoted(sheet.header[index])} has only {listed(present)}"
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
