"""Which format a header belongs to, and which of its columns holds what."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from airobe_core.errors import InputError
from airobe_core.tables import words
from airobe_core.tables.formats import ANY_TIME, Column, Format, Options, UnsettledError, key
from airobe_core.tables.notices import Notes
from airobe_core.tables.periods import are_bare_clocks, is_clock, is_period
from airobe_core.tables.sheet import Sheet, listed, quoted
from airobe_core.tables.times import is_time
from airobe_core.tables.units import Unit
from airobe_core.tables.zones import split_zone

BLOCK = "block"  # the column that names a row's block, where a file has several


@dataclass(frozen=True)
class Source:
    """The cells that feed a column of the result."""

    column: Column
    label: str
    index: int
    rows: Sequence[int]
    unit: Unit | None


def fits(header: list[str], format: Format) -> bool:
    return not lacking(header, format)


def lacking(header: list[str], format: Format) -> list[str]:
    """What the format needs and the header has not."""
    found = [bool(value_indexes(header, column)) for column in format.columns]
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


def value_indexes(header: list[str], column: Column) -> list[int]:
    whole = [i for i, name in enumerate(header) if re.fullmatch(column.header, key(name))]
    bare = [i for i, n in enumerate(header) if re.fullmatch(column.header, key(column.quantity.split(n)[0]))]
    if not whole and not bare:  # "Power #2" is the second of that name
        keys = [key(name) for name in header]
        numbered = (
            (i, f"{k}{keys[: i + 1].count(k)}") for i, k in enumerate(keys) if k and keys.count(k) > 1
        )
        return [i for i, name in numbered if name == column.header]
    return sorted({*whole, *bare}) if column.summed else whole or bare


def time_columns(sheet: Sheet, format: Format) -> list[int]:
    """The column with the time, or the two with the date and the time of day."""
    indexes = _time_indexes(sheet.header, format.time)
    if format.clock:
        clock = [i for i in _time_indexes(sheet.header, format.clock) if i != indexes[0]]
        return [indexes[0], *clock[:1]]
    dates = [i for i in indexes if is_time(sample(sheet.columns[i]))]
    if not dates and any(is_clock(cell := sample(sheet.columns[i])) or is_period(cell) for i in indexes):
        dates = dated_columns(sheet)[:1]
    dates = dates or [i for i in indexes if not is_clock(sample(sheet.columns[i]))] or indexes
    timed = [i for i in dates if has_clock(sheet.columns[i])]
    for first, other in pairwise(timed):
        if (
            other > first + 1
            and sheet.header[first] == sheet.header[other]
            and sheet.columns[first] != sheet.columns[other]
        ):
            raise InputError(
                f"{sheet.path}: two tables stand side by side, each with a {quoted(sheet.header[first])}; "
                "give each a file"
            )
    if not timed and (clock_index := clock_column(sheet, dates)) is not None:
        return [dates[0], clock_index]
    timed = _changing(sheet, timed, dates) if ANY_TIME in format.time else timed
    # Of several, one that names its zone or has the longest cells leaves the least open.
    return [
        max(
            timed or dates,
            key=lambda i: (bool(split_zone(sheet.header[i])[1]), len(sample(sheet.columns[i]))),
        )
    ]


def _changing(sheet: Sheet, timed: list[int], dates: list[int]) -> list[int]:
    """Not a mere date, or the start of the whole export, where another column has each row's time."""
    changes = {i: len(set(sheet.columns[i][:5000])) for i in {*dated_columns(sheet), *dates}}
    often = [i for i in sorted(changes) if changes[i] * 4 > max(changes.values())]
    if varied := [i for i in timed if changes[i] > 1]:
        return varied
    if set(often) & set(timed or dates):
        return timed
    others = [i for i in often if has_clock(sheet.columns[i])]
    return sorted(others, key=lambda i: words.names_end(sheet.header[i]))[:1] or timed


def clock_column(sheet: Sheet, dates: list[int]) -> int | None:
    """The column with the time of day, or else with the number of each row's period."""
    named = _time_indexes(sheet.header, words.CLOCK)
    others = [i for i, cells in enumerate(sheet.columns) if i not in dates and len(set(cells[:5000])) > 1]
    firsts = sorted(
        {*others, *named} - {*dates}, key=lambda i: (words.names_end(sheet.header[i]), i not in named, i)
    )
    clocks = [i for i in firsts if is_clock(sample(sheet.columns[i]))]
    clocks += [i for i in firsts if i in named and are_bare_clocks(sheet.columns[i])]
    numbered = [i for i in named if i in others and is_period(sample(sheet.columns[i]))]
    return next(iter(clocks + numbered), None)


def dated_columns(sheet: Sheet) -> list[int]:
    """The columns that hold dates or times, those that change most often first."""
    dated = [index for index, cells in enumerate(sheet.columns) if is_time(sample(cells))]
    changes = {index: len(set(sheet.columns[index][:5000])) for index in dated}
    return sorted(dated, key=lambda index: changes[index] < max(changes.values()) / 2)


def sample(cells: list[str]) -> str:
    return next((cell.strip() for cell in cells[:50] if re.search("[0-9]", cell)), "")


def has_clock(cells: list[str]) -> bool:
    """Whether dates come with a time of day, other than the midnight that spreadsheets add."""
    dates = (re.sub(r"[T ]00:00(:00)?$", "", cell.strip()) for cell in {*cells[:50], *cells[-50:]})
    return any(
        re.search(r"[0-9]:[0-9]|[0-9][T ][0-9]{1,2}[.h][0-9]{2}$|[0-9]{9}|^[0-9]{5}[.,]", d) for d in dates
    )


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
        indexes = value_indexes(sheet.header, column)
        if not column.summed and len(indexes) > 1:
            indexes = _likeliest(sheet, column, indexes)
        names = [sheet.header[index] for index in indexes]
        distinct = len({key(name) for name in names})
        if len(indexes) > (distinct if column.summed else 1):
            numbered = listed(f"{name} #{number}" for number, name in enumerate(names, 1))
            mend = f"keep only one, or name one as {numbered}" if distinct == 1 else "keep only one"
            raise InputError(f"{sheet.path}: {listed(names)} could each be {column.name}; {mend}")
        chosen, label = _rows_where(sheet, column, rows) if column.where else (rows, "")
        for index in indexes if chosen else []:
            name, split = sheet.header[index], column.quantity.split
            unit = (
                _unit_in_rows(sheet, format, column, chosen) or split(name)[1] or split(sheet.units[index])[1]
            )
            if not format.on_change:  # an entity's name is no statement of its unit
                unit = unit or split(label)[1]
            own = _in_own_blocks(sheet, index, chosen)
            sources.append(Source(column, label or quoted(name), index, own, unit))
    if not sources:
        raise sheet.no_values()
    for index, uses in Counter(source.index for source in sources if not source.column.where).items():
        if uses > 1:
            raise InputError(f"{sheet.path}: {quoted(sheet.header[index])} is named twice; give it one role")
    _note_unread_rows(sheet, sources, rows, notes)
    return sources


def _likeliest(sheet: Sheet, column: Column, indexes: list[int]) -> list[int]:
    """Of columns with one name, not those that are copies, hold no numbers, or state another kind of unit."""
    if len({key(sheet.header[index]) for index in indexes}) > 1:
        return indexes
    unlike = {(sheet.units[i], *sheet.columns[i]): i for i in reversed(indexes) if sample(sheet.columns[i])}
    indexes = sorted(unlike.values()) or indexes[:1]
    fitting = [i for i in indexes if not sheet.units[i] or column.quantity.split(sheet.units[i])[1]]
    return fitting or indexes


def _in_own_blocks(sheet: Sheet, index: int, rows: Sequence[int]) -> Sequence[int]:
    """Not the rows of blocks that lack this column."""
    if BLOCK not in sheet.header:
        return rows
    blocks = sheet.columns[sheet.header.index(BLOCK)]
    own = {blocks[row] for row in rows if sheet.columns[index][row].strip()}
    return [row for row in rows if blocks[row] in own] or rows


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
    wanted = {
        cell
        for cell in present
        if re.fullmatch(pattern, key(cell)) or f"|{re.escape(cell)}|" in f"|{pattern}|"
    }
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
            + (
                f", so choose rows with --where {quoted(sheet.header[index] + '=...')}"
                if len(units) > 1
                else ""
            )
        )
    return next(iter(units), None)
