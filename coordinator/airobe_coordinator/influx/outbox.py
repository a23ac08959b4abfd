"""Lines that wait on disk for InfluxDB, oldest first."""

import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from airobe_core.database import Database

BATCH_LINES = 5_000  # what InfluxDB's manual advises for one write
CHUNK_LINES = 1_000  # a row holds many lines, since a row for each would cost more than making them

_SCHEMA = """
CREATE TABLE IF NOT EXISTS chunks (id INTEGER PRIMARY KEY, lines INTEGER NOT NULL, body BLOB NOT NULL)
"""
_SIZES = "SELECT id, lines, length(body) FROM chunks WHERE id > ? ORDER BY id LIMIT ?"
_TOTALS = "SELECT total(lines), total(length(body)) FROM chunks WHERE id > ? AND id <= ?"
_LAST_ID = 2**63 - 1


class Batch(NamedTuple):
    last_id: int
    lines: list[bytes]


class Outbox:
    """Safe to share between threads. `on_drop` is told how many lines were given up, and why."""

    def __init__(self, path: Path | None, max_bytes: int, on_drop: Callable[[int, str], None]) -> None:
        self._database = Database(path, _SCHEMA)
        self._max_bytes = max_bytes
        self._on_drop = on_drop
        self._lock = threading.Lock()
        self._gone_id = 0  # a full disk may refuse even a delete; rows up to here count as gone
        self.pending = self._bytes = self._newest_id = 0
        self._damage = self._database.damage
        self._recount()

    @property
    def warnings(self) -> list[str]:
        return self._database.warnings

    def add(self, lines: Sequence[str]) -> bool:
        """True once the lines are on disk."""
        parts = [lines[start : start + CHUNK_LINES] for start in range(0, len(lines), CHUNK_LINES)]
        bodies = ["\n".join(part).encode(errors="replace") for part in parts]
        with self._lock:
            was_failing = self._database.problem is not None
            # Ids follow the clock, so that they keep rising when a damaged file has been replaced.
            first_id = max(self._newest_id + 1, time.time_ns())
            rows = [(first_id + i, len(parts[i]), body) for i, body in enumerate(bodies)]
            self._newest_id = first_id + len(rows)
            saved = self._database.write(("INSERT INTO chunks VALUES (?, ?, ?)", rows))
            self._notice_damage()
            if saved and was_failing:
                self._recount()
            elif saved:
                self.pending += len(lines)
                self._bytes += sum(map(len, bodies))
            if self._bytes > self._max_bytes:
                self._drop_oldest()
            return saved

    def oldest(self) -> Batch | None:
        """The next lines to write. They stay until `remove`."""
        with self._lock:
            last_id, count = self._gone_id, 0
            for chunk_id, lines, _ in self._database.read(_SIZES, [self._gone_id, CHUNK_LINES]):
                if count and count + lines > BATCH_LINES:
                    break
                last_id, count = chunk_id, count + lines
            rows = self._database.read(
                "SELECT CAST(body AS BLOB) FROM chunks WHERE id > ? AND id <= ? ORDER BY id",
                [self._gone_id, last_id],
            )
            self._notice_damage()
        return Batch(last_id, b"\n".join(body for (body,) in rows).split(b"\n")) if rows else None

    def remove(self, batch: Batch) -> None:
        with self._lock:
            self._remove_through(batch.last_id)

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _remove_through(self, last_id: int) -> None:
        lines, size = self._totals(last_id)
        self._gone_id = max(self._gone_id, last_id)
        self._database.write(("DELETE FROM chunks WHERE id <= ?", [(self._gone_id,)]))
        self.pending, self._bytes = max(self.pending - lines, 0), max(self._bytes - size, 0)
        self._notice_damage()

    def _drop_oldest(self) -> None:
        last_id, count, excess = self._gone_id, 0, self._bytes - self._max_bytes
        while excess > 0 and (sizes := self._database.read(_SIZES, [last_id, 100])):
            for chunk_id, lines, size in sizes:
                if excess > 0:
                    last_id, count, excess = chunk_id, count + lines, excess - size
        self._remove_through(last_id)
        self._on_drop(count, "the outbox is full; bring InfluxDB back or raise outbox_mb")

    def _totals(self, last_id: int) -> tuple[int, int]:
        lines, size = (self._database.read(_TOTALS, [self._gone_id, last_id]) or [(0, 0)])[0]
        return int(lines), int(size)

    def _recount(self) -> None:
        self.pending, self._bytes = self._totals(_LAST_ID)
        newest = self._database.read("SELECT id FROM chunks ORDER BY id DESC LIMIT 1")
        self._newest_id = max(self._gone_id, newest[0][0] if newest else 0)

    def _notice_damage(self) -> None:
        if self._database.damage != self._damage:
            self._damage, before = self._database.damage, self.pending
            self._recount()
            self._on_drop(max(before - self.pending, 0), "the outbox's file was damaged")
