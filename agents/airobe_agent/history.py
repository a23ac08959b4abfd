"""The site's own record of load, PV and wind, one row a slot: what its forecasts learn from."""

from typing import Any

import numpy as np

from airobe_core.database import Database, Statement, putting
from airobe_core.messages import Sample
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import Floats, TimeTable

# Wind has a table of its own, so that a state file without it opens unchanged.
SCHEMA = """
CREATE TABLE IF NOT EXISTS history (
    time INTEGER PRIMARY KEY, load_kw REAL, load_s REAL NOT NULL, pv_kw REAL, pv_s REAL NOT NULL
);
CREATE TABLE IF NOT EXISTS wind_history (time INTEGER PRIMARY KEY, wind_kw REAL, wind_s REAL NOT NULL);
"""
KEPT_DAYS = 400


class _Record:
    """One SQL table. For each of its columns a row has the mean power and the seconds measured."""

    def __init__(self, database: Database, slots: Slots, name: str, columns: tuple[str, ...]) -> None:
        self._database = database
        self._slots = slots
        self._name = name
        self._columns = columns
        self._values = f"INTO {name} VALUES (?{', ?, ?' * len(columns)})"
        self._start_s = 0
        self._rows = np.empty((len(columns), 0))  # a window on the table, so no forecast waits for the disk
        self._last_row: list[Any] = []
        self._first = 0  # no row of the window before it has a value

    def before(self, end_s: int) -> TimeTable:
        count = self._index(end_s)
        first = min(max(self._first, count - KEPT_DAYS * self._slots.per_day), count)
        rows = self._rows[:, first:count]
        rows.flags.writeable = False
        columns = dict(zip(self._columns, rows, strict=True))
        return TimeTable(self._start_s + first * self._slots.seconds, self._slots.seconds, columns)

    def seed(self, table: TimeTable) -> None:
        self._database.write(self._insert(table))
        self._rows, self._last_row = self._rows[:, :0], []

    def add(self, sample: Sample, usable_kw: dict[str, float | None]) -> list[Statement]:
        slot_s = self._slots.floor(sample.time)
        index = self._index(slot_s)
        if self._last_row[:1] != [slot_s]:
            stored = self._database.read(f"SELECT * FROM {self._name} WHERE time = ?", [slot_s])
            self._last_row = list(stored[0]) if stored else [slot_s, *[None, 0.0] * len(self._columns)]
        row = self._last_row
        for column, name in enumerate(self._columns):
            if (power_kw := usable_kw.get(name)) is not None:
                mean_kw, known_s = row[1 + 2 * column] or 0.0, row[2 + 2 * column] + sample.seconds
                mean_kw += (power_kw - mean_kw) * (sample.seconds / known_s)
                row[1 + 2 * column : 3 + 2 * column] = mean_kw, known_s
                if known_s >= self._slots.seconds / 2:
                    self._rows[column, index] = mean_kw
                    self._first = min(self._first, index)
        statements: list[Statement] = [(f"INSERT OR REPLACE {self._values}", [row])]
        if sample.time % DAY_S < self._slots.seconds:
            # By count and not by age, so that one reading from a wrong clock cannot erase a year.
            oldest = f"SELECT time FROM {self._name} ORDER BY time DESC LIMIT 1 OFFSET ?"
            kept = KEPT_DAYS * self._slots.per_day
            statements.append((f"DELETE FROM {self._name} WHERE time <= ({oldest})", [[kept]]))
        return statements

    def resampling(self, stored_s: int) -> list[Statement]:
        """What turns rows of `stored_s` seconds into rows of a slot."""
        ((last_s,),) = self._database.read(f"SELECT max(time) FROM {self._name}") or [(None,)]
        if last_s is None:
            return []
        start_s = last_s + stored_s - KEPT_DAYS * DAY_S
        rows = self._read(start_s, stored_s, KEPT_DAYS * DAY_S // stored_s)
        table = TimeTable(start_s, stored_s, dict(zip(self._columns, rows, strict=True)))
        resampled = table.resampled(self._slots.seconds, self._slots.floor(0))
        return [(f"DELETE FROM {self._name}", [()]), self._insert(resampled)]

    def _index(self, slot_s: int) -> int:
        """Where a slot lies in the window, which is read anew when it does not."""
        slots = self._slots
        if not 0 <= slots.count(self._start_s, slot_s) < self._rows.shape[1]:
            self._start_s = slot_s - KEPT_DAYS * DAY_S
            self._rows = self._read(self._start_s, slots.seconds, (KEPT_DAYS + 30) * slots.per_day)
            self._first = int(np.append(~np.isnan(self._rows).all(axis=0), True).argmax())
        return slots.count(self._start_s, slot_s)

    def _read(self, start_s: int, step_s: int, count: int) -> Floats:
        cases = (f"CASE WHEN {name.removesuffix('_kw')}_s >= ?1 THEN {name} END" for name in self._columns)
        stored = self._database.read(
            f"SELECT time, {', '.join(cases)} FROM {self._name} WHERE time >= ?2 AND time < ?3",
            [step_s / 2, start_s, start_s + count * step_s],
        )
        rows = np.full((len(self._columns), count), np.nan)
        if stored:
            found = np.array(stored, dtype=float).T
            rows[:, ((found[0] - start_s) // step_s).astype(int)] = found[1:]
        return rows

    def _insert(self, table: TimeTable) -> Statement:
        powers_kw = [table.values(name, table.start_s, len(table)) for name in self._columns]
        known = ~np.isnan(powers_kw).all(axis=0)
        columns = [table.times_s[known].tolist()]
        for power_kw in powers_kw:
            columns += [power_kw[known].tolist(), (table.step_s * ~np.isnan(power_kw[known])).tolist()]
        return f"INSERT OR IGNORE {self._values}", list(zip(*columns, strict=True))


class History:
    """The record by slot. A slot counts once half of it is measured; curtailed or suspect samples never."""

    def __init__(self, database: Database, slots: Slots, has_wind: bool = False) -> None:
        load_and_pv = _Record(database, slots, "history", ("load_kw", "pv_kw"))
        wind = _Record(database, slots, "wind_history", ("wind_kw",))
        self._records = [load_and_pv, wind] if has_wind else [load_and_pv]
        # After a change of `slot_minutes`, the history is kept by resampling it.
        stored_s = int(database.get("history-step-s") or slots.seconds)
        stale = [load_and_pv, wind] if stored_s != slots.seconds else []
        changes = [change for record in stale for change in record.resampling(stored_s)]
        database.write(*changes, putting("history-step-s", b"%d" % slots.seconds))

    def before(self, end_s: int) -> TimeTable:
        """`load_kw`, `pv_kw` and, at a site with a turbine, `wind_kw`, from the first slot that is known.

        The columns are views, for use at once.
        """
        tables = [record.before(end_s) for record in self._records]
        if len(tables) == 1:
            return tables[0]
        start_s = min(table.start_s for table in tables)
        aligned = [table if table.start_s == start_s else table.between(start_s, end_s) for table in tables]
        columns = {name: values for table in aligned for name, values in table.columns.items()}
        return TimeTable(start_s, tables[0].step_s, columns)

    def seed(self, table: TimeTable) -> None:
        """Take the slots for which nothing is recorded yet."""
        for record in self._records:
            record.seed(table)

    def add(self, sample: Sample) -> list[Statement]:
        """Take a sample in, and return what saves it."""
        generated_kw = {} if sample.curtailed_kw else {"pv_kw": sample.pv_kw, "wind_kw": sample.wind_kw}
        usable_kw = {} if sample.suspect else {"load_kw": sample.load_kw, **generated_kw}
        return [statement for record in self._records for statement in record.add(sample, usable_kw)]
