"""Numbers as people write them. An empty cell is missing; zero is a value."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from airobe_core.errors import InputError
from airobe_core.tables.formats import Decimal, UnsettledError
from airobe_core.tables.sheet import quoted
from airobe_core.timetable import Floats

MISSING = frozenset(
    ["", "-", "--", "na", "n/a", "n/e", "#n/a", "nan", "null", "none", "unknown", "unavailable"]
)
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": " ", "'": " "})
_SHAPE = str.maketrans("23456789", "11111111")
_NUMBER = r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[G\s][0-9]{3})+)(?:[D][0-9]*)?|[D][0-9]+)(?:e[-+]?[0-9]+)?"
_SPELLINGS: dict[Decimal, re.Pattern[str]] = {
    "point": re.compile(_NUMBER.replace("D", ".").replace("G", ",")),
    "comma": re.compile(_NUMBER.replace("D", ",").replace("G", ".")),
}


def parse_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    decimal: Decimal | None = None,
    comma_separated: bool = False,
) -> Floats:
    """Give all of a file's numbers at once, as one 0,5 shows what 1,234 means. `place` names a cell."""
    numbers = None
    if decimal == "point" or (decimal is None and comma_separated):
        with suppress(ValueError):
            numbers = np.array([cell or "nan" for cell in cells], dtype=np.float64)
    if numbers is None:
        numbers = _parse_spelled(cells, place, decimal, comma_separated)
    for index in np.flatnonzero(np.isinf(numbers))[:1]:
        raise _not_a_number(place(index), cells[index])
    return numbers


def may_group_thousands(cells: Sequence[str], numbers: Floats) -> bool:
    """Whether one column's 1.234 stands among such as 987, as a spreadsheet in German saves it."""
    sizes = abs(numbers[~np.isnan(numbers) & (numbers != 0)])
    whole, broken = sizes[sizes % 1 == 0], sizes[sizes % 1 != 0]
    if not len(broken) or len(whole) < max(3, len(sizes) / 10) or np.median(whole) < 20 * np.median(broken):
        return False
    return all(re.fullmatch(r"\s*-?([0-9]{0,3}|[1-9][0-9]?\.[0-9]{3})\s*", cell) for cell in cells)


def _parse_spelled(
    cells: Sequence[str], place: Callable[[int], str], decimal: Decimal | None, comma_separated: bool
) -> Floats:
    texts = {cell: _tidy(cell) for cell in dict.fromkeys(cells)}
    shapes = {cell: text.translate(_SHAPE) for cell, text in texts.items() if text not in MISSING}
    allowed = [decimal] if decimal else list(_SPELLINGS)
    fits = {shape: [d for d in allowed if _SPELLINGS[d].fullmatch(shape)] for shape in set(shapes.values())}
    shown = {fit[0] for fit in fits.values() if len(fit) == 1}
    if not shown and comma_separated and not any("," in shape for shape in fits):
        shown = {"point"}
    values = dict.fromkeys(texts, np.nan)
    for cell, shape in shapes.items():
        fit = fits[shape]
        if not fit:
            raise _not_a_number(place(cells.index(cell)), cell)
        if len(fit) > 1 and len(shown) != 1 and ("." in shape or "," in shape):
            raise UnsettledError(
                f"{place(cells.index(cell))}: the mark in {quoted(cell)} may stand before decimals or group "
                "thousands; name the decimal mark with --decimal point or --decimal comma"
            )
        comma = fit == ["comma"] or (len(fit) > 1 and shown == {"comma"})
        text = texts[cell].replace(".", "").replace(",", ".") if comma else texts[cell].replace(",", "")
        values[cell] = float("".join(text.split()))
    return np.array([values[cell] for cell in cells], dtype=np.float64)


def _tidy(cell: str) -> str:
    text = cell.translate(_PLAIN).strip().lower()
    if text.startswith('="'):  # how exports keep a spreadsheet from rounding
        return text[2:].removesuffix('"')
    if text.startswith("(") and text.endswith(")"):  # accountants' negatives
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def _not_a_number(place: str, cell: str) -> InputError:
    return InputError(f"{place}: {quoted(cell)} is not a number; write one, or leave the cell empty")
