"""Samples that the coordinator has confirmed, kept in case it is restored from an older backup."""

from airobe_core.database import Database, Statement, putting

SCHEMA = """
CREATE TABLE IF NOT EXISTS confirmed (serial INTEGER PRIMARY KEY, time INTEGER UNIQUE, sample TEXT NOT NULL);
"""
MAX_KEPT = 50_400  # 35 days at one sample a minute, in about 15 MB
_REAL_UNTIL = "real-samples-until-s"
_REAL = b"now"


def keeping(first_s: float, last_s: float) -> list[Statement]:
    """Statements that copy a span of the outbox here, and drop the oldest beyond the bound."""
    copy = "INSERT OR REPLACE INTO confirmed (time, sample) SELECT * FROM outbox WHERE time BETWEEN ? AND ?"
    trim = "DELETE FROM confirmed WHERE serial <= (SELECT max(serial) FROM confirmed) - ?"
    return [(copy, [(first_s, last_s)]), (trim, [[MAX_KEPT]])]


def requeuing(after_s: float) -> list[Statement]:
    """Statements that move the samples after a time back into the outbox."""
    return [
        ("INSERT OR IGNORE INTO outbox SELECT time, sample FROM confirmed WHERE time > ?", [[after_s]]),
        ("DELETE FROM confirmed WHERE time > ?", [[after_s]]),
    ]


def newest_before(database: Database, time_s: float) -> float | None:
    """The time of the last kept sample before this one."""
    rows = database.read("SELECT max(time) FROM confirmed WHERE time < ?", [time_s])
    return rows[0][0] if rows else None


def drop_synthetic(database: Database, simulated: bool, newest_s: int) -> None:
    """When a simulated site gets real devices, delete its invented samples, so that none is billed.

    Call it at each start. `newest_s` is the time of the last sample that was recorded.
    """
    real_until = database.get(_REAL_UNTIL)
    if simulated and real_until in (None, _REAL):
        database.put(_REAL_UNTIL, b"%d" % (newest_s if real_until else 0))
    elif not simulated and real_until != _REAL:
        rows = [[int(real_until)]] if real_until and real_until.isdigit() else []
        database.write(
            ("DELETE FROM outbox WHERE time > ?", rows),
            ("DELETE FROM confirmed WHERE time > ?", rows),
            putting(_REAL_UNTIL, _REAL),
        )
