"""Tables with a day to a row, and its hours across."""

import re
from collections import defaultdict
from dataclasses import replace

from airobe_core.tables import words
from airobe_core.tables.matching import clock_column, dated_columns, has_clock
from airobe_core.tables.sheet import Sheet
from airobe_core.tables.units import POWER, PRICE

VALUE = "value"  # the name of the one column that the hours become
_FEWEST = 23
_CLOCK = r"[0-9]{1,2}[:.][0-9]{2}(?::00)?(?:\s?[ap]m)?"
_LABEL = re.compile(
    rf"(?P<before>\D*)(?:(?P<clock>{_CLOCK}(?:\s*(?:[-\u2013]|to)\s*{_CLOCK})?"
    r"|[0-9]{1,2}\s*[-\u2013]\s*[0-9]{1,2})|(?P<number>[0-9]{1,3}))(?P<after>\D*)",
    re.IGNORECASE,
)


def unfolded(sheet: Sheet) -> Sheet:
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
    first = next(iter(labels))
    numbered = labels[first].isdecimal()
    # The count of a day's periods shows a clock change, so an empty 25th must not count.
    cells = [
        (row, index)
        for row in range(len(sheet.lines))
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
        counts = [[str(first + n) for n in range(len(labels))] for first in (0, 1)]
        if len(labels) >= _FEWEST and (clocks or list(labels.values()) in counts):
            return labels
    return {}


def _is_summary(name: str) -> bool:
    bare = PRICE.split(POWER.split(name)[0])[0]
    return words.says(f"{words.TOTAL}(price|usage|consumption)?|min|max|{VALUE}", bare)
