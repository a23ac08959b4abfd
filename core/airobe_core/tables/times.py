"""Dates and times as people write them.

Cells that differ only in their digits have one shape. Each shape is matched once, and the digits of
all its cells are then read as a matrix, so that every spelling is as fast as ISO 8601.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables.formats import DateOrder, UnsettledError
from airobe_core.tables.sheet import quoted
from airobe_core.timetable import Floats

FIRST_YEAR, LAST_YEAR = 1971, 2199
_EXCEL_EPOCH_DAYS = 25_569
_SHAPE = str.maketrans("123456789", "000000000")
_MONTHS = (
    "jan|ene|gen feb|f[eé]v mar|mär|mrt apr|a[bv]r ma[yijg]|mei jun|juin|giu jul|juil|lug aug|ago|ao[uû] "
    "se[pt] o[cktu]t nov d[eéi]c|dez"
)
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "edt": -4, "est": -5, "pdt": -7, "pst": -8},
    **{"aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13},
}
_LOCAL = "dst|[cm][sd]t|ist"  # these name no one offset, so the zone must be given
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_MONTH = r"(?P<name>[^\W\d_]{3,9})\.?"
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)(?P=mark) ?(?P<third>0000|00)\.?",
    rf"(?P<day>00?)(?:\.|st|nd|rd|th)?[-\s]?{_MONTH}[-,\s]\s?(?P<year>0000|00)",
    rf"{_MONTH}\s(?P<day>00?)(?:st|nd|rd|th)?,?\s(?P<year>0000)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?:(?=0000(?:00)?(?!0))|(?!0))",
)
_CLOCK = (
    r"(?:(?:t|_|:|,?\s+(?:at\s|klo?\.?\s)?|(?<=0{8}))(?P<hour>00?)"
    r"(?:[:.h]?(?P<minute>00)(?:[:.]?(?P<seconds>00)(?:[.,](?P<fraction>0{1,9}))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?"
    rf"\s*\(?(?:(?P<zone>{'|'.join(_ZONE_HOURS)})|{_LOCAL})?"
    r"(?:(?P<sign>[-+\u2212])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?:\s\([^\d()]+\))?)?"
    r"\)?(?:\[[\w/]+\])?)?"
)
_SPELLINGS = [re.compile(rf"[\s'=\"]*{_WEEKDAY}{date}{_CLOCK}[\s\"]*", re.IGNORECASE) for date in _DATES]
_COUNT = re.compile(r"\s*(?P<whole>0{5}|0{9,10}|0{13}|0{16}|0{19})(?:[.,](?P<fraction>0+))?\s*")
_DATE_AND_HOUR = re.compile(r"(?P<year>0000)(?P<month>00)(?P<day>00)(?P<hour>00)")
_RANGE = re.compile(r"\s+(?:-|to)\s+|\s*\u2013\s*")
_END_OF_RANGE = re.compile(r"(?P<hour>00?):(?P<minute>00)(?::00)?\s*")


@dataclass(frozen=True)
class Stamps:
    """NaN stands for what a cell does not say."""

    clock_s: Floats  # what the clock showed, counted as if it were UTC
    offset_s: Floats
    length_s: Floats  # of a range, by the clock
    date_order: DateOrder | None  # if the dates needed one


class _Digits:
    """The cells of one shape."""

    def __init__(self, cells: Sequence[str], rows: NDArray[np.intp]) -> None:
        self.rows = rows
        self._codes = np.frombuffer("".join(cells).encode("ascii", "replace"), np.uint8).reshape(
            len(rows), -1
        )

    def number(self, found: re.Match[str], group: str) -> Floats:
        start, end = found.span(group) if found.groupdict().get(group) else (0, 0)
        return (self._codes[:, start:end] - 48.0) @ 10.0 ** np.arange(end - start - 1, -1, -1)

    def fraction(self, found: re.Match[str]) -> Floats:
        return self.number(found, "fraction") * 0.1 ** len(found["fraction"] or "")


def parse_times(cells: Sequence[str], place: Callable[[int], str], order: DateOrder | None) -> Stamps:
    """Cells without a digit give NaN; any other that is not a time is refused."""
    clock_s, offset_s, length_s = np.full((3, len(cells)), np.nan)
    dated: list[tuple[_Digits, re.Match[str], re.Match[str] | None]] = []
    for shape, digits in _by_shape(cells, place).items():
        if count := _COUNT.fullmatch(shape):
            clock_s[digits.rows], offset_s[digits.rows] = _counted(digits, count)
        elif matches := _match(shape):
            dated.append((digits, *matches))
        else:
            raise not_a_time(place(digits.rows[0]), cells[digits.rows[0]])
    unordered = [(digits, start) for digits, start, _ in dated if "first" in start.groupdict()]
    order = (order or _date_order(unordered, cells, place)) if unordered else None
    for digits, start, end in dated:
        clock_s[digits.rows] = np.nan_to_num(_date_s(digits, start, order) + _time_s(digits, start))
        offset_s[digits.rows] = _offset_s(digits, start)
        if _is_tight_range(digits, start):
            offset_s[digits.rows] = np.nan
        if end:
            length_s[digits.rows] = _length_s(digits, start, end, order)
    first_s, last_s = np.array([FIRST_YEAR - 1970, LAST_YEAR - 1969]) * 365.2425 * DAY_S
    for row in np.flatnonzero((clock_s < first_s - DAY_S) | (clock_s > last_s) | (abs(offset_s) > DAY_S))[:1]:
        read_as = f", read as {order}," if order else ""
        raise InputError(
            f"{place(row)}: {quoted(cells[row])}{read_as} is no date and time from {FIRST_YEAR} to "
            f"{LAST_YEAR}; correct it"
        )
    return Stamps(clock_s, offset_s, length_s, order)


def is_remark(cell: str) -> bool:
    """Whether a cell is empty or words, such as "Total", rather than an attempt at a time."""
    return not re.match(r"[\W_]*[0-9]", cell) and not _match(cell[:100].translate(_SHAPE))


def is_time(cell: str) -> bool:
    """Whether a cell is a date, with or without a time, or a moment of this century since the epoch."""
    if re.fullmatch(r"\s*1[0-9]{9}(?:[0-9]{3})*(?:\.[0-9]+)?\s*", cell):
        return True
    if len(cell) > 100 or not _match(cell.translate(_SHAPE)):
        return False
    for order in ("dmy", "mdy"):
        with suppress(InputError):
            return bool(parse_times([cell], str, order))
    return False


def not_a_time(place: str, cell: str) -> InputError:
    what = f"{quoted(cell)} is not a date and time" if cell.strip() else "the time is missing"
    return InputError(f"{place}: {what}; write it like 2025-06-02T10:00:00Z, or remove the row")


def _by_shape(cells: Sequence[str], place: Callable[[int], str]) -> dict[str, _Digits]:
    shapes = "\0".join(cells).translate(_SHAPE).split("\0")
    rows: dict[str, list[int]] = defaultdict(list)
    for row, shape in enumerate(shapes):
        rows[shape].append(row)
    groups: dict[str, _Digits] = {}
    for shape, some in rows.items():
        if len(shape) > 100 or len(groups) > 10_000:
            raise not_a_time(place(some[0]), cells[some[0]])
        if "0" in shape:
            groups[shape] = _Digits([cells[row] for row in some], np.array(some))
    return groups


@lru_cache(1024)
def _match(shape: str) -> tuple[re.Match[str], re.Match[str] | None] | None:
    """The start, and the end if the cell is a range."""
    dash = _RANGE.search(shape)
    starts = (spelling.fullmatch(shape, 0, dash.start() if dash else len(shape)) for spelling in _SPELLINGS)
    start = next(filter(None, starts), None)
    if not start or not dash:
        return start and (start, None)
    end = next(filter(None, (s.fullmatch(shape, dash.end()) for s in (*_SPELLINGS, _END_OF_RANGE))), None)
    return end and (start, end)


def _counted(digits: _Digits, found: re.Match[str]) -> tuple[Floats, float]:
    """Seconds to nanoseconds since the epoch; or Excel's days or YYYYMMDDHH, which have no zone."""
    count, width = digits.number(found, "whole") + digits.fraction(found), len(found["whole"])
    if width == 10 and len(count) > 2 and (compact := _DATE_AND_HOUR.fullmatch("0" * 10)):
        clock_s = _date_s(digits, compact, None) + _time_s(digits, compact)
        if not np.isnan(clock_s).any() and count.min() > 1980e6:
            return clock_s, np.nan
    if width > 5:
        return np.round(count / 10.0 ** max(width - 10, 0), 3), 0.0
    clock_s = (count - _EXCEL_EPOCH_DAYS) * DAY_S
    minute_s = np.round(clock_s / 60) * 60
    return np.where(abs(clock_s - minute_s) < 5, minute_s, np.round(clock_s)), np.nan


def _date_order(
    groups: list[tuple[_Digits, re.Match[str]]], cells: Sequence[str], place: Callable[[int], str]
) -> DateOrder:
    first, second, third = (
        np.concatenate([digits.number(found, part) for digits, found in groups])
        for part in ("first", "second", "third")
    )
    rows = np.concatenate([digits.rows for digits, _ in groups])
    if all(found["mark"] == "." for _, found in groups) and second.max() <= 12:
        return "dmy"  # no country puts the month first with points
    # With a short year, 24-03-15 may also be the year first: the year is the part that changes least.
    year_first = third.max() <= 31 and second.max() <= 12 and len(set(first)) <= len(set(third))
    if not year_first:
        if first.max() > 12 or (first == second).all():
            return "dmy"
        if second.max() > 12:
            return "mdy"
    row = rows[np.argmax(first != second)]
    raise UnsettledError(
        f"{place(row)}: the dates, such as {quoted(cells[row])}, do not show whether the day or the month "
        f"comes first; pass --date-order dmy or mdy{' or ymd' if year_first else ''}"
    )


def _date_s(digits: _Digits, found: re.Match[str], order: DateOrder | None) -> Floats:
    """NaN where there is no such day."""
    groups = {"y": "year", "m": "month", "d": "day"}
    if "first" in found.groupdict():
        groups = dict(zip(order or "dmy", ("first", "second", "third"), strict=True))
    year, month, day = (digits.number(found, groups[part]) for part in "ymd")
    if len(found[groups["y"]]) == 2:
        year += np.where(year < 71, 2000, 1900)
    if name := found.groupdict().get("name"):
        month += next((n for n, known in enumerate(_MONTHS.split(), 1) if re.match(known, name.lower())), 0)
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    this, following = (m.astype("datetime64[D]").astype(np.float64) for m in (months, months + 1))
    real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - this)
    return np.where(real, (this + day - 1) * DAY_S, np.nan)


def _time_s(digits: _Digits, found: re.Match[str]) -> Floats:
    hour, minute, second = (digits.number(found, part) for part in ("hour", "minute", "seconds"))
    real = (minute < 60) & (second <= 60)
    if half := found.groupdict().get("half"):
        real &= hour <= 12
        hour = hour % 12 + 12 * (half in "pP")
    time_s = hour * HOUR_S + minute * 60 + second
    if found.groupdict().get("fraction"):
        time_s += np.round(digits.fraction(found), 3)
    return np.where(real & (time_s <= DAY_S), time_s, np.nan)


def _offset_s(digits: _Digits, found: re.Match[str]) -> Floats | float:
    if found["sign"]:
        offset_s = digits.number(found, "zone_hour") * HOUR_S + digits.number(found, "zone_minute") * 60
        return offset_s if found["sign"] == "+" else -offset_s
    return _ZONE_HOURS[found["zone"].lower()] * HOUR_S if found["zone"] else np.nan


def _is_tight_range(digits: _Digits, found: re.Match[str]) -> bool:
    """Whether the dash in 10:00-11:00 leads to an end. An offset would not follow the clock."""
    if found["sign"] != "-" or found["zone"] or found["seconds"]:
        return False
    ahead_s = (-_offset_s(digits, found) - _time_s(digits, found)) % DAY_S
    return len(ahead_s) > 1 and bool(np.mean((ahead_s > 0) & (ahead_s <= HOUR_S)) > 0.9)


def _length_s(digits: _Digits, start: re.Match[str], end: re.Match[str], order: DateOrder | None) -> Floats:
    length_s = _time_s(digits, end) - _time_s(digits, start)
    if end.re is _END_OF_RANGE:
        length_s = np.where(length_s < -HOUR_S, length_s + DAY_S, length_s)
    else:
        length_s += _date_s(digits, end, order) - _date_s(digits, start, order)
        length_s -= np.nan_to_num(_offset_s(digits, end) - _offset_s(digits, start))
    # When the clock is set back, a range reads 02:45 - 02:00.
    return np.where(length_s > 0, length_s, np.nan)
