"""From what a local clock showed to the moment meant, across the hours that it skips and repeats."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables.formats import RepeatedTimeError, UnsettledError
from airobe_core.timetable import Floats

_CITIES = {"c": "Europe/Brussels", "m": "Europe/Brussels", "e": "Europe/Helsinki", "w": "Europe/Lisbon"}
_IN_HEADER = re.compile(
    r"(?:utc|gmt)(?!/bst)\s*(?:(?P<sign>[-+])(?P<hours>1[0-4]|0?\d)(?::?(?P<minutes>[0-5]\d))?)?"
    r"|(?<![a-z])(?P<region>[cew]es?t|mes?z)(?:/[a-z]{3,4})?(?![a-z])|(?P<british>gmt/bst)"
    r"|(?<![a-z/])(?P<australian>aest)(?![a-z/])"
)
_PLACE = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)(?:/[\w-]+){1,2}")


def named_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone; use a name such as Europe/Stockholm or UTC") from None


def split_zone(header: str) -> tuple[str, tzinfo | None]:
    """A header such as "MTU (CET/CEST)" without its zone, and the zone."""
    if place := _PLACE.search(header):
        with suppress(InputError):
            return header.replace(place[0], "").lower(), named_zone(place[0])
    header = header.lower()
    found = _IN_HEADER.search(header)
    if not found:
        return header, None
    rest = header[: found.start()] + header[found.end() :]
    if found["region"] or found["british"]:
        return rest, ZoneInfo("Europe/London" if found["british"] else _CITIES[found["region"][0]])
    hours = 10 if found["australian"] else int(found["hours"] or 0)
    offset = timedelta(hours=hours, minutes=int(found["minutes"] or 0))
    return rest, timezone(-offset if found["sign"] == "-" else offset)


def to_utc(clock_s: Floats, values: Floats, zone: tzinfo, place: Callable[[int], str], ends: bool) -> Floats:
    """The moments of one series, given in file order. Blank rows in a skipped hour give NaN."""
    before_s, after_s = _offsets_s(clock_s, zone)
    times_s = clock_s - before_s
    skipped = before_s < after_s
    if ends:  # an interval may end at the very moment when the clock jumps
        skipped[skipped] = np.less(*_offsets_s(clock_s[skipped] - 1, zone))
    for row in np.flatnonzero(skipped & (np.nan_to_num(values) != 0))[:1]:
        raise UnsettledError(
            f"{place(row)}: {_shown(clock_s[row])} does not exist in {zone}, which skips that hour; "
            "name the file's real zone with --timezone (UTC, or Etc/GMT-1 for UTC+1 all year)"
        )
    times_s[skipped] = np.nan
    if ends:
        _close_repeated_hours(clock_s, before_s, after_s)
        times_s = np.where(skipped, np.nan, clock_s - before_s)
    repeated = np.flatnonzero(before_s > after_s)
    nights = (clock_s[repeated] + 12 * HOUR_S) // DAY_S
    for night in np.unique(nights):
        rows = repeated[nights == night]
        second = _second_pass(rows, clock_s, values, place)
        times_s[second] = (clock_s - after_s)[second]
    return times_s


def lacks_repeated_hour(clock_s: Floats, zone: tzinfo) -> bool:
    """Whether the rows pass only once through an hour that the zone repeats."""
    repeated_s = clock_s[np.greater(*_offsets_s(clock_s, zone))]
    inside = len(repeated_s) and clock_s.min() < repeated_s.min() and repeated_s.max() < clock_s.max()
    return bool(inside) and len(np.unique(clock_s)) == len(clock_s) and not (clock_s % 60).any()


def _close_repeated_hours(clock_s: Floats, before_s: Floats, after_s: Floats) -> None:
    """Some files end both passes of the repeated hour at 03:00, which then comes twice, and not 02:00."""
    for opening_s in np.unique(clock_s[(before_s > after_s) & (clock_s % HOUR_S == 0)]):
        opening, closing = clock_s == opening_s, clock_s == opening_s + HOUR_S
        if closing.sum() == 2 * opening.sum():
            before_s[closing] = after_s[opening] = before_s[opening][0]


def _offsets_s(clock_s: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """The offset of each reading under the rule before a nearby clock change, and under the one after."""

    def look_up(moments_s: Floats, fold: int) -> Floats:
        clocks = (datetime.fromtimestamp(s, UTC).replace(tzinfo=zone, fold=fold) for s in moments_s.tolist())
        return np.array([(clock.utcoffset() or timedelta()).total_seconds() for clock in clocks])

    days, day_of = np.unique(clock_s // DAY_S, return_inverse=True)
    at_start_s = look_up(days * DAY_S - 1, 0)
    changing = (at_start_s != look_up((days + 1) * DAY_S, 1))[day_of]
    before_s, after_s = at_start_s[day_of], at_start_s[day_of]
    before_s[changing], after_s[changing] = look_up(clock_s[changing], 0), look_up(clock_s[changing], 1)
    return before_s, after_s


def _second_pass(
    rows: NDArray[np.intp], clock_s: Floats, values: Floats, place: Callable[[int], str]
) -> NDArray[np.intp]:
    """Which rows of a repeated hour belong to its second pass. Only their order in the file can tell."""
    near = np.flatnonzero(abs(clock_s - clock_s[rows[0]]) < 6 * HOUR_S)
    steps_s = np.diff(clock_s[np.setdiff1d(near, rows)])
    forward, backward = (steps_s > 0).sum(), (steps_s < 0).sum()
    rows = rows[::-1] if backward > forward else rows
    in_order = min(forward, backward) <= (forward + backward) / 5
    set_back = np.flatnonzero(np.diff(clock_s[rows]) < 0)
    if in_order and len(set_back) == 1:
        return rows[set_back[0] + 1 :]
    second = []
    for same in _grouped(rows, clock_s):
        differing = [row for row in same if str(values[row]) != str(values[same[0]])]
        if differing and not in_order:
            raise RepeatedTimeError(
                f"{place(same[0])}: {_shown(clock_s[same[0]])} comes twice as the clock is set back, and the "
                "rows are in no order that tells which is which; sort them by time, or add the UTC offsets"
            )
        second += differing or same[1:]
    return np.array(second, dtype=np.intp)


def _grouped(rows: NDArray[np.intp], clock_s: Floats) -> list[list[int]]:
    groups: dict[float, list[int]] = {}
    for row in rows.tolist():
        groups.setdefault(clock_s[row], []).append(row)
    return list(groups.values())


def _shown(clock_s: float) -> str:
    return f"{datetime.fromtimestamp(clock_s, UTC):%Y-%m-%d %H:%M}"
