"""Tables whose times are spread out: hours across, days across, or a column for each part of a date."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import groupby

from airobe_core.tables import words
from airobe_core.tables.matching import clock_column, dated_columns, find, has_clock
from airobe_core.tables.periods import is_clock
from airobe_core.tables.sheet import Sheet
from airobe_core.tables.times import is_remark, is_time
from airobe_core.tables.units import POWER, PRICE

VALUE = "value"  # the name of the one column that the hours become
_FEWEST = 23
_CLOCK = r"[0-9]{1,2}[:.][0-9]{2}(?::00)?(?:\s?[ap]m)?"
_LABEL = re.compile(
    rf"(?P<before>\D*)(?:(?P<clock>{_CLOCK}(?:\s*(?:[-\u2013]|to)\s*{_CLOCK})?"
    r"|[0-9]{1,2}\s*[-\u2013]\s*[0-9]{1,2})|(?P<number>[0-9]{1,3})(?:(?<=[23])[ab]\b)?)(?P<after>\D*)",
    re.IGNORECASE,
)


def unfolded(sheet: Sheet) -> Sheet:
    """With one time to a row."""
    if has_days_across(sheet.header):
        return _days_down(sheet)
    if _has_date_rows(sheet):
        return _dates_joined(sheet)
    return _hours_down(_with_dates(sheet) if has_date_parts(sheet.header) else sheet)


def has_date_parts(header: list[str]) -> bool:
    return all(find(header, part) is not None for part in words.DATE_PARTS)


def has_days_across(header: list[str]) -> bool:
    days = [name for name in header[1:] if name and not _is_summary(name)]
    opens = not header[0] or words.says(words.CLOCK, header[0])
    return opens and len(set(days)) == len(days) > 1 and all(map(is_time, days)) and not has_clock(days)


def _has_date_rows(sheet: Sheet) -> bool:
    """Whether each date has a row to itself, above its times of day."""
    if len(sheet.lines) < 2:
        return False
    date, *rest = sheet.row(0)
    return not any(rest) and is_time(date) and not has_clock([date]) and is_clock(sheet.columns[0][1])


def _dates_joined(sheet: Sheet) -> Sheet:
    date, cells, rows = "", [], []
    for row, cell in enumerate(sheet.columns[0]):
        if not is_clock(cell) and is_time(cell) and not any(sheet.row(row)[1:]):
            date = cell.strip()
        else:
            rows.append(row)
        cells.append(f"{date} {cell.strip()}" if is_clock(cell) else cell)
    return replace(sheet, columns=[cells, *sheet.columns[1:]]).only_rows(rows)


def _with_dates(sheet: Sheet) -> Sheet:
    if dated_columns(sheet):
        return sheet
    year, month, day, hour, minute = (find(sheet.header, p) for p in (*words.DATE_PARTS, "hour", "minute"))
    header, columns = list(sheet.header), list(sheet.columns)
    parts = zip(*(sheet.columns[index or 0] for index in (year, month, day)), strict=True)
    header[day or 0], columns[day or 0] = "date", ["-".join(map(str.strip, each)) for each in parts]
    if hour is not None and minute is not None:
        columns[hour] = [
            f"{h.strip()}:{m.strip():0>2}" for h, m in zip(columns[hour], columns[minute], strict=True)
        ]
    return replace(sheet, header=header, columns=columns)


def _days_down(sheet: Sheet) -> Sheet:
    clocks = sheet.columns[0]
    days = [index for index, name in enumerate(sheet.header) if is_time(name)]
    rows = [row for row, clock in enumerate(clocks) if not _is_summary(clock)]
    cells = [
        (row, day) for day in days for row in rows if sheet.columns[day][row].strip() or is_clock(clocks[row])
    ]
    return replace(
        sheet,
        layout=f"{sheet.layout}, a day to a column",
        header=["date", "period", VALUE],
        columns=[
            [sheet.header[day] for _, day in cells],
            [clocks[row] for row, _ in cells],
            [sheet.columns[day][row] for row, day in cells],
        ],
        units=["", "", sheet.units[days[0]]],
        lines=[sheet.lines[row] for row, _ in cells],
        across=True,
    )


def _hours_down(sheet: Sheet) -> Sheet:
    """With a row for each time of day, if the header has those and the rows have only dates."""
    labels = _hour_labels(sheet.header) if len(sheet.header) > _FEWEST else {}
    dated = [index for index in dated_columns(sheet) if index not in labels] if labels else []
    if not dated or has_clock(sheet.columns[dated[0]]):
        return sheet
    kept = [i for i, name in enumerate(sheet.header) if i not in labels and not _is_summary(name)]
    rest = replace(
        sheet,
        header=[sheet.header[i] for i in kept],
        columns=[sheet.columns[i] for i in kept],
        units=[sheet.units[i] for i in kept],
    )
    if clock_column(rest, dated_columns(rest)[:1]) is not None:
        return sheet  # the numbered columns are meters
    first, days, remarks = next(iter(labels)), len(sheet.lines), list(sheet.remarks)
    while days and is_remark(sheet.columns[dated[0]][days - 1]):
        days -= 1
    if days < len(sheet.lines):
        remarks.append(f"the footer from line {sheet.lines[days]} on has no date and is left out")
    numbered = labels[first].isdecimal()
    # The count of a day's periods shows a clock change, so an empty 25th must not count.
    cells = [
        (row, index)
        for row in range(days)
        for index in labels
        if not numbered or sheet.columns[index][row].strip()
    ]
    return replace(
        rest,
        layout=f"{sheet.layout}, a day to a row",
        header=[*rest.header, "period" if numbered else "time of day", VALUE],
        columns=[
            *([column[row] for row, _ in cells] for column in rest.columns),
            [labels[index] for _, index in cells],
            [sheet.columns[index][row] for row, index in cells],
        ],
        units=[*rest.units, "", f"{sheet.header[first]} {sheet.units[first]}"],
        lines=[sheet.lines[row] for row, _ in cells],
        remarks=remarks,
        across=True,
    )


def _hour_labels(header: list[str]) -> dict[int, str]:
    """The time of day or the period's number, by column, for the first family of headers that has them."""
    families: dict[tuple[str, str, bool], dict[int, str]] = defaultdict(dict)
    for index, name in enumerate(header):
        if found := _LABEL.fullmatch(name):
            family = found["before"], found["after"], bool(found["clock"])
            families[family][index] = found["clock"] or str(int(found["number"]))
    for (_, _, clocks), labels in families.items():
        numbers = [label for label, _ in groupby(labels.values())]  # the repeated hour may be 3A and 3B
        counts = [[str(first + n) for n in range(len(numbers))] for first in (0, 1)]
        if len(numbers) >= _FEWEST and (clocks or numbers in counts):
            return labels
    return {}


def _is_summary(name: str) -> bool:
    bare = PRICE.split(POWER.split(name)[0])[0]
    return words.says(f"{words.TOTAL}(price|usage|consumption)?|min(imum)?|max(imum)?|{VALUE}", bare)
