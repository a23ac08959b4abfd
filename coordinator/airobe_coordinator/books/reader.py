"""Reading the ledger from beside the control loop: from another thread, or another process."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from airobe_coordinator.books.terms import Calendar, Dated, SiteTerms, Terms
from airobe_core.database import Database
from airobe_core.errors import RunError
from airobe_core.slots import Slots
from airobe_core.timetable import Floats, TimeTable

ROWS_A_READ = 50_000


class Books:
    """Never writes, and raises on a fault: an empty answer would make a wrong bill."""

    def __init__(self, source: Path | Database, slots: Slots) -> None:
        """A `Database` is for a ledger that lives only in memory."""
        self._source = source
        self.slots = slots

    def columns(self, expressions: Sequence[str], rows: str, parameters: Sequence[Any] = ()) -> list[Any]:
        """A list for each expression, over what follows FROM.

        SQLite gathers them, as Python would wait for a busy control thread once for every row.
        """
        arrays = ", ".join(f"json_group_array({expression})" for expression in expressions)
        return [json.loads(text) for text in self._row(f"SELECT {arrays} FROM {rows}", parameters)]

    def table(self, names: Sequence[str], rows: str, start_s: int, count: int, *more: Any) -> TimeTable:
        """Columns of a table or subquery that has one row a `time`. ?1 and ?2 bound the time."""
        bounds = [start_s, start_s + count * self.slots.seconds]
        times_s, *values = self.columns(
            ["time", *names], f"{rows} WHERE time >= ?1 AND time < ?2", [*bounds, *more]
        )
        found = np.full((len(names), count), np.nan)
        found[:, (np.array(times_s, dtype=int) - start_s) // self.slots.seconds] = np.array(
            values, dtype=float
        )
        return TimeTable(start_s, self.slots.seconds, dict(zip(names, found, strict=True)))

    def net_kw(self, sites: Sequence[str], start_s: int, count: int) -> Floats:
        """Load less generation as (site, slot); NaN where less than half a slot was metered."""
        found, step_s = np.full((len(sites) + 1, count), np.nan), self.slots.seconds
        row_of, step = {site: row for row, site in enumerate(sites)}, max(ROWS_A_READ // (len(sites) + 1), 1)
        for first in range(0, count, step):
            names, times_s, net_kw = self.columns(
                ["site", "time", "(load_kwh - pv_kwh - wind_kwh) * 3600 / metered_s"],
                "site_slots WHERE time >= ? AND time < ? AND metered_s >= ?",
                [start_s + first * step_s, start_s + min(first + step, count) * step_s, step_s / 2],
            )
            rows = np.array([row_of.get(name, -1) for name in names], int)
            found[rows, (np.array(times_s, int) - int(start_s)) // step_s] = net_kw
        return found[:-1]

    def calendar(self) -> Calendar:
        """The community's terms through time."""
        times_s, bodies = self.columns(["time", "body"], "terms")
        if not times_s:
            raise RunError("the ledger has no terms yet; start the coordinator")
        return Calendar(zip(times_s, map(Terms.model_validate_json, bodies), strict=True))

    def site_terms(self) -> dict[str, Dated[SiteTerms]]:
        """Of every site that has ever described itself."""
        found = defaultdict[str, list[tuple[int, SiteTerms]]](list)
        for site, time_s, body in zip(*self.columns(["site", "time", "body"], "site_terms"), strict=True):
            found[site].append((time_s, SiteTerms.model_validate_json(body)))
        return {site: Dated(entries) for site, entries in found.items()}

    def span_s(self) -> tuple[int, int] | None:
        """From the start of the first slot that any site has reported to the end of the last."""
        first_s, last_s = self._row(
            "SELECT (SELECT min(time) FROM site_slots), (SELECT max(time) FROM site_slots)"
        )
        return None if first_s is None else (first_s, last_s + self.calendar().slots_at(last_s).seconds)

    def _row(self, sql: str, parameters: Sequence[Any] = ()) -> Any:
        if isinstance(self._source, Database):
            if not (rows := self._source.read(sql, parameters)):
                raise RunError("the ledger cannot be read")
            return rows[0]
        try:
            with closing(
                sqlite3.connect(f"{self._source.resolve().as_uri()}?mode=ro", uri=True)
            ) as connection:
                return connection.execute(sql, parameters).fetchone()
        except sqlite3.DatabaseError as error:
            raise RunError(f"{self._source}: cannot be read: {error}; check the file's permissions") from None
