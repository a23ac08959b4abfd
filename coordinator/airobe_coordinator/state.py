"""The coordinator's state file, and its format's version."""

from pathlib import Path

from airobe_coordinator.books import schema
from airobe_coordinator.config import STATE_FILE
from airobe_coordinator.members import gaps, journal, roster
from airobe_core.database import Database

STATE_VERSION = 2


def open_state(state_dir: Path | None) -> Database:
    """Without a folder it lives in memory. A file of the first format is copied, and then migrated."""
    path = state_dir / STATE_FILE if state_dir else None
    tables = roster.SCHEMA + gaps.SCHEMA + journal.SCHEMA + schema.SCHEMA
    return Database(path, tables, STATE_VERSION, {1: schema.migrate_from_first})
