"""SQLite state that survives SIGKILL, a damaged file and a full disk."""

import logging
import sqlite3
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from airobe_core.errors import InputError

log = logging.getLogger(__name__)

M = TypeVar("M", bound=BaseModel)
Statement = tuple[str, Iterable[Sequence[Any]]]
Migrations = Mapping[int, Callable[[sqlite3.Connection], None]]
CHECKED_BYTES = 256 * 2**20  # a larger file would hold up the start; damage in it shows when it is read

_DOCUMENTS = "CREATE TABLE IF NOT EXISTS documents (key TEXT PRIMARY KEY, body BLOB NOT NULL);"
_PUT = "INSERT INTO documents VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET body = excluded.body"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def putting(key: str, body: bytes | memoryview) -> Statement:
    """`Database.put` as one part of a larger write."""
    return _PUT, [(key, body)]


class Database:
    """One file with the caller's tables and a key-value store, for one thread. No path: in memory.

    No method raises because of the disk. `write` says whether it worked, and `problem` why not.
    """

    def __init__(
        self, path: Path | None, schema: str = "", version: int = 1, migrations: Migrations | None = None
    ) -> None:
        """Each migration takes the format with its number to the next, once the schema's tables exist."""
        self._migrations = migrations or {}
        self.path = path
        self.problem: str | None = None  # clears when a write succeeds
        self.damage: str | None = None  # stays until the next start
        self._schema = _DOCUMENTS + schema
        self._version = version
        self._in_memory_instead = False
        self._connection = self._open()

    @property
    def warnings(self) -> list[str]:
        return [text for text in (self.problem, self.damage) if text]

    def read(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        try:
            return self._connection.execute(sql, parameters).fetchall()
        except sqlite3.DatabaseError as error:
            self._fail(error)
            return []

    def write(self, *statements: Statement) -> bool:
        """Run each statement for each of its rows, all or nothing. True once that is on disk."""
        if self._in_memory_instead:
            self._connection.close()
            self._connection = self._open()
        try:
            with self._connection:
                for sql, rows in statements:
                    self._connection.executemany(sql, rows)
        except sqlite3.DatabaseError as error:
            self._fail(error)
            return False
        if not self._in_memory_instead:
            self.problem = None
        return not self._in_memory_instead

    def get(self, key: str) -> bytes | None:
        rows = self.read("SELECT CAST(body AS BLOB) FROM documents WHERE key = ?", [key])
        return bytes(rows[0][0]) if rows else None

    def put(self, key: str, body: bytes) -> bool:
        return self.write(putting(key, body))

    def load(self, key: str, model: type[M]) -> M | None:
        body = self.get(key)
        try:
            return None if body is None else model.model_validate_json(body)
        except ValidationError:
            self.set_aside(key)
            return None

    def save(self, key: str, document: BaseModel) -> bool:
        return self.put(key, document.model_dump_json().encode())

    def set_aside(self, key: str) -> None:
        """Keep an unreadable document under another key, and report it."""
        self.write(("UPDATE OR REPLACE documents SET key = ? WHERE key = ?", [(f"damaged/{key}", key)]))
        self.damage = f"stored {key} was damaged and has been set aside"
        log.error("%s: %s", self.path, self.damage)

    def close(self) -> None:
        self._connection.close()

    def _open(self) -> sqlite3.Connection:
        self._in_memory_instead = False
        if self.path:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                return self._connect(str(self.path))
            except (sqlite3.DatabaseError, OSError) as error:
                if _is_damage(error) and self._move_aside(self.path):
                    return self._open()
                self._report(error)
                self._in_memory_instead = True
        return self._connect(":memory:")

    def _connect(self, target: str) -> sqlite3.Connection:
        connection = sqlite3.connect(target, timeout=2, check_same_thread=False)
        try:
            (found,) = connection.execute("PRAGMA user_version").fetchone()
            ((size,),) = connection.execute(
                "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            )
            if size < CHECKED_BYTES and connection.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise _Damaged
            if found > self._version:
                raise InputError(f"{target}: format {found} is from a newer airobe; upgrade this one")
            if 0 < found < self._version:
                _keep_copy(connection, Path(f"{target}.v{found}"))
            # FULL, because a receipt lets the agent delete its copy: a commit must outlast a power cut.
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 4000000;"
                f"BEGIN IMMEDIATE; {self._schema};"
            )
            (found,) = connection.execute(
                "PRAGMA user_version"
            ).fetchone()  # another process may have migrated
            for version in range(found or self._version, self._version):
                self._migrations[version](connection)
            connection.execute(f"PRAGMA user_version = {self._version}")
            connection.commit()
        except Exception:
            connection.close()
            raise
        return connection

    def _fail(self, error: sqlite3.DatabaseError) -> None:
        if self.path and _is_damage(error):
            self._connection.close()
            self._move_aside(self.path)
            self._connection = self._open()
        else:
            self._report(error)

    def _report(self, error: Exception) -> None:
        problem = f"cannot save state ({error}); free some disk space or mend the folder's permissions"[:200]
        if problem != self.problem:
            log.error("%s: %s", self.path, problem)
        self.problem = problem

    def _move_aside(self, path: Path) -> bool:
        aside = path.with_name(f"{path.name}.damaged-{time.time_ns()}")
        try:
            for suffix in ("", "-wal", "-shm"):
                if (part := Path(f"{path}{suffix}")).exists():
                    part.rename(f"{aside}{suffix}")
        except OSError:
            return False
        self.damage = f"the state file was damaged and has been set aside as {aside.name}"
        log.error("%s: %s", path, self.damage)
        return True


def _keep_copy(connection: sqlite3.Connection, path: Path) -> None:
    draft = path.with_name(f"{path.name}.draft")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as copy:
        connection.backup(copy)
    draft.replace(path)
    log.info("migrating to a newer format; the file as it was is kept as %s", path)


class _Damaged(sqlite3.DatabaseError):
    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


def _is_damage(error: Exception) -> bool:
    # The low byte is the primary code; the rest refines it.
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE
