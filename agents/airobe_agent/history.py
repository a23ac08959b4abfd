"""The site's own record of load and PV, one row a slot: what its forecasts learn from."""

from typing import Any

import numpy as np

from airobe_core.database import Database, Statement, putting
from airobe_core.messages import Sample
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import Floats, TimeTable

SCHEMA = """
CREATE TABLE IF NOT EXISTS history (
    time INTEGER PRIMARY KEY, load_kw REAL, load_s REAL NOT NULL, pv_kw REAL, pv_s REAL NOT NULL
);
"""
KEPT_DAYS = 400
COLUMNS = ("load_kw", "pv_kw")
_SAVE = "INSERT OR REPLACE INTO history VALUES (?, ?, ?, ?, ?)"


class History:
    """A slot counts once half of it is measured. Curtailed PV and suspect samples never do."""

    def __init__(self, database: Database, slots: Slots) -> None:
        self._database = database
        self._slots = slots
        self._start_s = 0
        self._rows = np.empty((2, 0))  # a window on the table, so that no forecast waits for the disk
        self._follow_slot_length()

    def before(self, end_s: int) -> TimeTable:
        count = self._index(end_s)
        first = max(0, count - KEPT_DAYS * self._slots.per_day)
        known = np.flatnonzero(~np.isnan(self._rows[:, first:count]).all(axis=0))
        first = first + int(known[0]) if len(known) else count
        columns = dict(zip(COLUMNS, self._rows[:, first:count].copy(), strict=True))
        return TimeTable(self._start_s + first * self._slots.seconds, self._slots.seconds, columns)

    def seed(self, table: TimeTable) -> None:
        """Take the slots for which nothing is recorded yet."""
        self._database.write(self._insert(table))
        self._rows = np.empty((2, 0))

    def add(self, sample: Sample) -> list[Statement]:
        """Take a sample in, and return what saves it."""
        slot_s = self._slots.floor(sample.time)
        index = self._index(slot_s)
        stored = self._database.read("SELECT * FROM history WHERE time = ?", [slot_s])
        row: list[Any] = list(stored[0]) if stored else [slot_s, None, 0.0, None, 0.0]
        usable = (sample.load_kw, None if sample.curtailed_kw else sample.pv_kw)
        for column, power_kw in enumerate(usable):
            if power_kw is not None and not sample.suspect:
                mean_kw, known_s = row[1 + 2 * column] or 0.0, row[2 + 2 * column] + sample.seconds
                mean_kw += (power_kw - mean_kw) * (sample.seconds / known_s)
                row[1 + 2 * column : 3 + 2 * column] = mean_kw, known_s
                if known_s >= self._slots.seconds / 2:
                    self._rows[column, index] = mean_kw
        # By count and not by age, so that one reading from a wrong clock cannot erase a year.
        oldest = "SELECT time FROM history ORDER BY time DESC LIMIT 1 OFFSET ?"
        prune = (f"DELETE FROM history WHERE time <= ({oldest})", [[KEPT_DAYS * self._slots.per_day]])
        return [(_SAVE, [row]), *([prune] if sample.time % DAY_S < self._slots.seconds else [])]

    def _index(self, slot_s: int) -> int:
        """Where a slot lies in the window, which is read anew when it does not."""
        slots = self._slots
        if not 0 <= slots.count(self._start_s, slot_s) < self._rows.shape[1]:
            self._start_s = slot_s - KEPT_DAYS * DAY_S
            self._rows = self._read(self._start_s, slots.seconds, (KEPT_DAYS + 30) * slots.per_day)
        return slots.count(self._start_s, slot_s)

    def _read(self, start_s: int, step_s: int, count: int) -> Floats:
        stored = self._database.read(
            "SELECT time, CASE WHEN load_s >= ?1 THEN load_kw END, CASE WHEN pv_s >= ?1 THEN pv_kw END "
            "FROM history WHERE time >= ?2 AND time < ?3",
            [step_s / 2, start_s, start_s + count * step_s],
        )
        rows = np.full((2, count), np.nan)
        if stored:
            found = np.array(stored, dtype=float).T
            rows[:, ((found[0] - start_s) // step_s).astype(int)] = found[1:]
        return rows

    def _insert(self, table: TimeTable) -> Statement:
        load_kw, pv_kw = (table.values(name, table.start_s, len(table)) for name in COLUMNS)
        load_s, pv_s = (np.where(np.isnan(values), 0, table.step_s) for values in (load_kw, pv_kw))
        known = load_s + pv_s > 0
        columns = [values[known].tolist() for values in (table.times_s, load_kw, load_s, pv_kw, pv_s)]
        return "INSERT OR IGNORE INTO history VALUES (?, ?, ?, ?, ?)", list(zip(*columns, strict=True))

    def _follow_slot_length(self) -> None:
        """After a change of `slot_minutes`, keep the history by resampling it."""
        step_s = self._slots.seconds
        stored_s = int(self._database.get("history-step-s") or step_s)
        ((last_s,),) = self._database.read("SELECT max(time) FROM history") or [(None,)]
        changes: list[Statement] = []
        if stored_s != step_s and last_s is not None:
            start_s = last_s + stored_s - KEPT_DAYS * DAY_S
            rows = self._read(start_s, stored_s, KEPT_DAYS * DAY_S // stored_s)
            table = TimeTable(start_s, stored_s, dict(zip(COLUMNS, rows, strict=True)))
            resampled = table.resampled(step_s, self._slots.floor(0))
            changes = [("DELETE FROM history", [()]), self._insert(resampled)]
        self._database.write(*changes, putting("history-step-s", b"%d" % step_s))
