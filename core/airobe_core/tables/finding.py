"""Finding a file's table: by a header that a format knows, or else by where the dated rows begin."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from airobe_core.tables.across import has_date_parts, has_days_across, unfolded
from airobe_core.tables.blocks import joined_blocks
from airobe_core.tables.formats import ANY_TIME, Format, exactly, key
from airobe_core.tables.matching import dated_columns, fits, lacking
from airobe_core.tables.sheet import MAX_BYTES, UNIT_ROWS, NoHeaderError, Sheet, sheet_from
from airobe_core.tables.times import is_time
from airobe_core.tables.units import POWER, PRICE
from airobe_core.textfiles import read_bytes


def find_format(path: Path, formats: Sequence[Format]) -> tuple[Sheet, Format]:
    """The file's table, and the first of the formats that fits it."""
    sheet = find_table(path, read_bytes(path, MAX_BYTES), formats)
    if format := first_fit(sheet, formats):
        return sheet, format
    misses = (lacking(sheet.header, each) for each in formats)
    nearest = " or ".join(sorted({miss[0] for miss in misses if len(miss) == 1}))
    raise NoHeaderError(path, [sheet.header], problem=nearest and f"no column holds {nearest}")


def find_table(path: Path, content: bytes, formats: Sequence[Format]) -> Sheet:
    """The table in CSV or xlsx bytes, with one time to a row. It may fit none of the formats."""
    try:
        sheet = sheet_from(path, content, lambda row: _is_header(row, formats))
    except NoHeaderError as error:
        runs = [(run, _rows_above(grid, run.start)) for grid in error.grids if (run := _dated_run(grid))]
        if not runs:
            problem = "no rows with dates were found, nor a header that is known"
            raise NoHeaderError(path, error.rows, problem=problem) from None
        _, stack = max(runs, key=lambda pair: (len(pair[0]), bool(pair[1])))
        if not stack:
            raise NoHeaderError(
                path, error.rows, problem="no row above the values names the columns, so add one"
            ) from None
        sheet = _under_stack(path, content, stack, formats)
    return unfolded(joined_blocks(sheet.with_unit_rows()))


def _is_header(row: list[str], formats: Sequence[Format]) -> bool:
    return any(fits(row, each) for each in formats) or has_date_parts(row) or has_days_across(row)


def first_fit(sheet: Sheet, formats: Sequence[Format]) -> Format | None:
    """Where no header names a time, a format that takes any name gets the column that holds times."""
    if format := next((each for each in formats if fits(sheet.header, each)), None):
        return format
    times = [exactly(sheet.header[index]) for index in dated_columns(sheet)[:1]]
    opened = (replace(each, time=time) for each in formats for time in times if ANY_TIME in each.time)
    return next((each for each in opened if fits(sheet.header, each)), None)


def _dated_run(grid: list[list[str]]) -> range:
    """The longest run of rows that hold a time and more. Titles have dates too, but in few rows."""
    filled = [index for index, row in enumerate(grid) if any(row)]
    groups = groupby(filled, lambda index: len(grid[index]) > 1 and any(map(is_time, grid[index])))
    longest = max((list(run) for dated, run in groups if dated), key=len, default=[])
    return range(longest[0], longest[-1] + 1) if longest else range(0)


def _rows_above(grid: list[list[str]], first: int) -> list[list[str]]:
    stack: list[list[str]] = []
    for row in reversed(grid[:first]):
        if any(row) and len(row) > 1 and not any(map(is_time, row)):
            stack.insert(0, row)
        elif stack:
            break
    return [row for row in stack if any(row[1:])][-UNIT_ROWS:]  # the others are titles


def _under_stack(path: Path, content: bytes, stack: list[list[str]], formats: Sequence[Format]) -> Sheet:
    """Of several header rows, each column takes the name that a format asks for."""
    main = max(range(len(stack)), key=lambda index: (len(set(filter(_is_name, stack[index]))), index))
    sheet = sheet_from(path, content, lambda row: row == stack[main]).with_unit_rows(len(stack) - main - 1)
    patterns = [p for f in formats for p in (f.time, f.clock, *(c.header for c in f.columns)) if p]
    wanted = re.compile("|".join(f"(?:{pattern})" for pattern in patterns))
    header, units, group = list(sheet.header), list(sheet.units), ""
    for index, name in enumerate(sheet.header):
        cells = [row[index] if index < len(row) else "" for row in stack]
        group = (cells[main - 1] or group) if main else ""  # a merged cell spans the columns after it
        names = [name, *cells, f"{name} {units[index]}"]
        if sheet.header.count(name) > 1:
            names += [f"{cell} {name}" for cell in (group, *cells)]
        header[index] = next((each.strip() for each in names if each and wanted.fullmatch(key(each))), name)
        if header[index] != name:
            units[index] = f"{name} {units[index]}"
    return replace(sheet, header=header, units=units)


def _is_name(cell: str) -> bool:
    return all(key(quantity.split(cell)[0]) for quantity in (POWER, PRICE))
