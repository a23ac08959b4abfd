"""When each of a sheet's rows happened."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables import words
from airobe_core.tables.edges import closing_midnights, last_moments, tell_marks
from airobe_core.tables.formats import DateOrder, Format, Marks, Options, UnsettledError
from airobe_core.tables.matching import sample, time_columns
from airobe_core.tables.notices import Notes
from airobe_core.tables.periods import Periods, carried_down, is_clock, joined
from airobe_core.tables.sheet import Sheet, quoted
from airobe_core.tables.stated_zones import zone_apart
from airobe_core.tables.times import is_remark, is_time, not_a_time, parse_times
from airobe_core.tables.units import PRICE
from airobe_core.tables.zones import lacks_repeated_hour, named_zone, split_zone, to_utc
from airobe_core.timetable import Floats

_FOOTER_ROWS = 20
_ORDERS: dict[DateOrder, str] = {"dmy": r"(dd|tt)\W?mm\W?(yy|jj)", "mdy": r"mm\W?dd\W?yy"}


class Timing:
    def __init__(self, sheet: Sheet, format: Format, options: Options, notes: Notes) -> None:
        self._sheet, self._notes, self._format, self._options = sheet, notes, format, options
        self.indexes = time_columns(sheet, format)
        self._names = [f"{sheet.header[index]} {sheet.units[index]}".strip() for index in self.indexes]
        columns = [sheet.columns[index] for index in self.indexes]
        if columns[1:]:
            columns[0] = carried_down(*columns)
        periods = Periods.of(columns[1]) if columns[1:] else None
        self._cells = self._without_footer(joined(*columns) if columns[1:] and not periods else columns[0])
        spelled = (order for order, form in _ORDERS.items() if re.search(form, self._names[0].lower()))
        order = options.date_order or format.date_order or next(spelled, None)
        self._stamps = parse_times(self._cells, sheet.place, order)
        if periods:
            self._stamps.clock_s[np.isnan(periods.numbers[: len(self._cells)])] = np.nan
        self.rows = self._timed_rows()
        if len(self.rows) > 1 and np.nanmax(abs(self._stamps.clock_s % 300 - 1)) == 0:
            self._stamps.clock_s[:] -= 1  # 00:00:01 is an interval's first second
            self._stamps.length_s[self._stamps.length_s % 60 == 59] += 1
        self._given = named_zone(options.timezone) if options.timezone else None
        stated = self._stated_zone()
        self._zone = self._zone_of_bare_times(stated, self._given)
        self.in_given_zone = self._zone is not None and stated is None
        if periods:
            self._stamps = periods.within(self._stamps, self._zone)
            notes.understood.append(f"{quoted(self._names[1])} {periods.first} begins at midnight")
        elif format.marks is None and options.marks != "start":
            self._read_last_moments()
        self.ranged = not np.isnan(self._stamps.length_s).all()
        self._names_end = not self.ranged and any(map(words.names_end, self._names))
        if not (self.ranged or self._names_end or periods or options.marks == "end"):
            self._read_ends()
        self.lengths_s = self._stamps.length_s

    def clock_s(self, rows: NDArray[np.intp]) -> Floats:
        """In UTC where a row states its offset, and else as the clock showed."""
        return self._stamps.clock_s[rows] - np.nan_to_num(self._stamps.offset_s[rows])

    def marks_end(self, rows: NDArray[np.intp], marks: Marks | None) -> tuple[bool, str]:
        """Whether one series' times are its intervals' ends; and, if that is assumed, on what grounds."""
        if self.ranged:
            return False, ""
        closing = rows[closing_midnights(self._stamps.clock_s[rows])]
        if len(closing):
            self._stamps.clock_s[closing] += DAY_S
            self._notes.doubt("00:00 comes last in each day, so it is read as 24:00")
        if marks := self._options.marks or marks or ("end" if self._names_end else self._format.marks):
            return marks == "end", ""
        if not np.isnan(self.lengths_s).all() or any(map(words.names_start, self._names)):
            return False, ""
        told = tell_marks(self._stamps.clock_s[rows]) or tell_marks(self._in_given_zone_s(rows))
        if told == "end" and self._may_be_market_days(rows):
            told = None
        if told is None and words.says(words.USUALLY_ENDS, self._names[0]):
            return True, "each time is taken as the end of its interval, as is usual under that header"
        if told == "end" or (told is None and self._has_hour_24(rows)):
            return True, (
                "each time is taken as the end of its interval, as the first and last times suggest; "
                "--time-marks start overrides this"
            )
        since = "as the first and last times suggest" if told else "though nothing in the file shows it"
        return (
            False,
            f"each time is taken as the start of its interval, {since}; --time-marks end overrides this",
        )

    def moments_s(self, rows: NDArray[np.intp], values: Floats, ends: bool) -> Floats:
        """Of one series, whose values help to tell a repeated hour from repeated rows."""
        clock_s = self._stamps.clock_s[rows]
        times_s = clock_s - self._stamps.offset_s[rows]
        if self._zone is not None:
            bare = np.flatnonzero(np.isnan(times_s))
            times_s[bare] = to_utc(
                clock_s[bare], values[bare], self._zone, lambda i: self._sheet.place(rows[bare[i]]), ends
            )
            if self.in_given_zone and lacks_repeated_hour(clock_s[bare], self._zone):
                self._notes.doubt(
                    f"the hour that {self._zone} repeats comes only once; if the file keeps one offset all "
                    "year, name that with --timezone (UTC, or Etc/GMT-1 for UTC+1)"
                )
        return times_s

    def _may_be_market_days(self, rows: NDArray[np.intp]) -> bool:
        """Prices come in days of CET or UTC, which one zone further east run from 01:00 to 00:00."""
        first_s = self._stamps.clock_s[rows].min()
        if self._format.columns[0].quantity is not PRICE or first_s % HOUR_S:
            return False
        winter = datetime.fromtimestamp(first_s, self._zone or UTC).replace(month=1, day=1)
        return self._zone is None or winter.utcoffset() == timedelta(hours=2)

    def _has_hour_24(self, rows: NDArray[np.intp]) -> bool:
        midnights = rows[self._stamps.clock_s[rows] % DAY_S == 0].tolist()
        return bool(midnights) and all(re.search(r"[\sT]24[:.]00", self._cells[row]) for row in midnights)

    def _in_given_zone_s(self, rows: NDArray[np.intp]) -> Floats:
        """The first and last rows on the local clock, for a file that is stamped in UTC."""
        times_s = np.unique(self.clock_s(rows))
        by_header = self._zone == UTC and self._format.columns[0].quantity is not PRICE
        if self._given is None or not (self._zone is None or by_header) or len(times_s) < 12:
            return times_s[:0]
        clocks = (datetime.fromtimestamp(s, self._given) for s in (*times_s[:6], *times_s[-6:]))
        return np.array([clock.replace(tzinfo=UTC).timestamp() for clock in clocks])

    def _stated_zone(self) -> tzinfo | None:
        if zone := split_zone(" ".join(self._names))[1]:
            return zone
        if self._format.timezone:
            return named_zone(self._format.timezone)
        # What stands apart from the times may be only the site's zone, so a fixed offset outranks it.
        return None if re.match("UTC|Etc/", self._options.timezone or "") else zone_apart(self._sheet)

    def _read_last_moments(self) -> None:
        """Makes ranges of times that each name the last second or minute of an interval."""
        stamps = self._stamps
        if any(map(words.names_start, self._names)) or not np.isnan(stamps.length_s).all():
            return
        if found := last_moments(stamps.clock_s):
            step_s, short_s = found
            starts_s = np.floor(stamps.clock_s) + short_s - step_s
            self._stamps = replace(stamps, clock_s=starts_s, length_s=np.full(len(starts_s), step_s))
            self._notes.doubt(
                f"each time is taken as the last {'second' if short_s == 1 else 'minute'} of its interval; "
                "--time-marks start overrides this"
            )

    def _read_ends(self) -> None:
        """Gives each row its length, if another column holds the intervals' ends."""
        sheet, starts, split = self._sheet, self._stamps, len(self.indexes) > 1
        for index, name in enumerate(sheet.header):
            cells = sheet.columns[index][: len(self._cells)]
            if not words.names_end(name) or index in self.indexes:
                continue
            if split and is_clock(sample(cells)):
                cells = joined(sheet.columns[self.indexes[0]][: len(cells)], cells)
            elif split or not is_time(sample(cells)):
                continue
            with suppress(InputError):  # a column that is not needed refuses no file
                ends = parse_times(cells, sheet.place, starts.date_order)
                if len(np.unique(ends.clock_s)) < len(np.unique(starts.clock_s)) / 2:
                    continue  # the end of something longer, such as a bill
                lengths_s = ends.clock_s - starts.clock_s - np.nan_to_num(ends.offset_s - starts.offset_s)
                lengths_s += DAY_S * (split & (lengths_s < -HOUR_S))
                lengths_s += (lengths_s % 60 == 59) + 60 * (
                    lengths_s % 300 == 240
                )  # 00:59 is the last minute
                self._stamps = replace(starts, length_s=np.where(lengths_s > 0, np.round(lengths_s), np.nan))
                self.indexes = [*self.indexes, index]
                return

    def _without_footer(self, cells: list[str]) -> list[str]:
        end = len(cells)
        while end > max(1, len(cells) - _FOOTER_ROWS) and is_remark(cells[end - 1]):
            end -= 1
        if any(cell.strip() for column in self._sheet.columns for cell in column[end:]):
            self._notes.doubt(f"the footer from line {self._sheet.lines[end]} on has no time and is left out")
        return cells[:end]

    def _timed_rows(self) -> Sequence[int]:
        sheet, untimed = self._sheet, np.isnan(self._stamps.clock_s)
        for row in np.flatnonzero(untimed).tolist():
            texts = sheet.row(row)
            if any(texts) and texts not in (sheet.header, sheet.units):  # joined files repeat these
                raise not_a_time(sheet.place(row), self._cells[row])
        if untimed.all():
            raise sheet.no_values()
        return np.flatnonzero(~untimed).tolist() if untimed.any() else range(len(untimed))

    def _zone_of_bare_times(self, stated: tzinfo | None, given: tzinfo | None) -> tzinfo | None:
        order = f", dates as {self._stamps.date_order}" if self._stamps.date_order else ""
        names = (quoted(name) if name else "the column without a name" for name in self._names)
        said = f"time: {' and '.join(names)}{order}"
        bare = np.flatnonzero(np.isnan(self._stamps.offset_s) & ~np.isnan(self._stamps.clock_s))
        if not len(bare):
            self._notes.understood.append(f"{said}, in the zone that each row states")
            return None
        first = f"{self._sheet.place(bare[0])}: {quoted(self._cells[bare[0]])}"
        if len(bare) < len(self.rows) and stated is None:
            raise InputError(f"{first} has no zone, unlike other rows; add it")
        if (stated or given) is None:
            raise UnsettledError(
                f"{first} has no time zone; name it with --timezone, such as Europe/Stockholm or UTC"
            )
        self._notes.understood.append(f"{said}, in {stated or given}")
        return stated or given
