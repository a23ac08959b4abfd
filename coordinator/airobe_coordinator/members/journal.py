"""The log of who changed what: members' wishes and the operator's orders."""

import logging
from typing import NamedTuple

from airobe_core.database import Database
from airobe_core.slots import Slots
from airobe_core.wishes import Wish

log = logging.getLogger(__name__)

SCHEMA = """
CREATE TABLE IF NOT EXISTS changes (id INTEGER PRIMARY KEY, time REAL, site TEXT, author TEXT, what TEXT);
CREATE INDEX IF NOT EXISTS changes_by_site ON changes (site, id);
"""
KEPT = 1000  # for each site, and for the operator, so that nobody can push out another's entries
SHOWN = 200
_TRIM = f"""DELETE FROM changes WHERE site IS ?1
AND id <= (SELECT id FROM changes WHERE site IS ?1 ORDER BY id DESC LIMIT 1 OFFSET {KEPT})"""
_WISHES = {
    "pause": "pause",
    "hold": "hold the battery",
    "charge": "charge the battery",
    "reserve": "keep a reserve",
    "ready": "charge",
    "boost": "boost",
    "away": "away",
}


class Change(NamedTuple):
    """One entry. `site` is the member's who wished it, and None for an order."""

    time_s: float
    site: str | None
    by: str
    what: str


class Journal:
    """Entries are noted as they come, and written together by `save`."""

    def __init__(self, database: Database, slots: Slots) -> None:
        self._database, self._slots = database, slots
        rows = database.read("SELECT time, site, author, what FROM changes ORDER BY id DESC LIMIT ?", [SHOWN])
        self.latest = tuple(map(Change._make, rows))  # newest first
        self._unsaved: list[Change] = []

    def note(self, change: Change) -> None:
        log.info("%r%s: %s", change.by, f" at site {change.site!r}" if change.site else "", change.what)
        self.latest = (change, *self.latest[: SHOWN - 1])
        self._unsaved.append(change)

    def note_wish(self, site: str, wish: Wish, now_s: float) -> None:
        """As it was asked. Its agent may still refuse it."""
        words = [_WISHES[wish.kind], wish.load]
        if not wish.cancel:
            words.append(f"of {wish.reserve_pct:g}%" if wish.kind == "reserve" else None)
            words.append(f"with {wish.energy_kwh:g} kWh" if wish.kind == "ready" else None)
            ending = "by" if wish.kind == "ready" else "until"
            words.append(f"{ending} {self.moment(wish.until)}" if wish.until else None)
        what = f"{'ended' if wish.cancel else 'asked'}: {' '.join(filter(None, words))}"
        self.note(Change(now_s, site, wish.by, what))

    def moment(self, time_s: float) -> str:
        """In the community's zone."""
        return f"{self._slots.local(time_s):%Y-%m-%d %H:%M}"

    def save(self) -> None:
        if changes := self._unsaved:
            self._unsaved = []
            self._database.write(
                ("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?)", changes),
                (_TRIM, [[site] for site in {change.site for change in changes}]),
            )
