"""When each of a sheet's rows happened."""

import re
from collections.abc import Sequence
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from airobe_core.errors import InputError
from airobe_core.tables.formats import Format, Options, UnsettledError
from airobe_core.tables.matching import time_columns
from airobe_core.tables.notices import Notes
from airobe_core.tables.sheet import Sheet, quoted
from airobe_core.tables.times import is_remark, not_a_time, parse_times
from airobe_core.tables.zones import named_zone, split_zone, to_utc
from airobe_core.timetable import Floats

_FOOTER_ROWS = 20
_NAMES_END = re.compile(r"(?<![a-z])(end|ending|until)(?![a-z])|^(interval|period)?end(time)?$")


class Timing:
    def __init__(self, sheet: Sheet, format: Format, options: Options, notes: Notes) -> None:
        self._sheet, self._notes = sheet, notes
        self.indexes = time_columns(sheet, format)
        self._names = [f"{sheet.header[index]} {sheet.units[index]}".strip() for index in self.indexes]
        self._cells = self._without_footer(self._joined_cells())
        self._stamps = parse_times(self._cells, sheet.place, options.date_order or format.date_order)
        self.rows = self._timed_rows()
        self.lengths_s = self._stamps.length_s
        self.names_end = bool(_NAMES_END.search(self._names[0].lower())) and np.isnan(self.lengths_s).all()
        given = named_zone(options.timezone) if options.timezone else None
        stated = split_zone(" ".join(self._names))[1] or (
            named_zone(format.timezone) if format.timezone else None
        )
        self._zone = self._zone_of_bare_times(stated, given)
        self.in_given_zone = self._zone is not None and stated is None

    def moments_s(self, rows: NDArray[np.intp], values: Floats, ends: bool) -> Floats:
        """Of one series, whose values help to tell a repeated hour from repeated rows."""
        clock_s = self._stamps.clock_s[rows]
        times_s = clock_s - self._stamps.offset_s[rows]
        if self._zone is not None:
            bare = np.flatnonzero(np.isnan(times_s))
            times_s[bare] = to_utc(
                clock_s[bare], values[bare], self._zone, lambda i: self._sheet.place(rows[bare[i]]), ends
            )
        return times_s

    def _joined_cells(self) -> list[str]:
        columns = [self._sheet.columns[index] for index in self.indexes]
        if len(columns) == 1:
            return columns[0]
        return [f"{day.removesuffix('T00:00:00')} {clock}" for day, clock in zip(*columns, strict=True)]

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
            texts = [column[row].strip() for column in sheet.columns]
            if any(texts) and texts not in (sheet.header, sheet.units):  # joined files repeat these
                raise not_a_time(sheet.place(row), self._cells[row])
        if untimed.all():
            raise sheet.no_values()
        return np.flatnonzero(~untimed).tolist() if untimed.any() else range(len(untimed))

    def _zone_of_bare_times(self, stated: tzinfo | None, given: tzinfo | None) -> tzinfo | None:
        order = f", dates as {self._stamps.date_order}" if self._stamps.date_order else ""
        said = f"time: {' and '.join(map(quoted, self._names))}{order}"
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
