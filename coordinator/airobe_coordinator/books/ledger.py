"""Writing the books: each site's energy in each slot, and the prices, promises and terms that held."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from airobe_coordinator.books.booking import GRID, SUMS, Entry, parts
from airobe_coordinator.books.reader import Books
from airobe_coordinator.books.schema import FIRST_SLOT_MINUTES
from airobe_coordinator.books.terms import Calendar, SiteTerms, Terms
from airobe_coordinator.config import CommunitySettings
from airobe_core.database import Database, Statement
from airobe_core.messages import Description, Sample
from airobe_core.slots import HOUR_S, Slots, to_iso
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)

SLOT_COLUMNS = (
    "grid_kwh",
    "import_price",
    "export_price",
    "estimated",
    "committed_kw",
    "protected_kw",
    "forecast_kw",
)
LATE_DATA = "readings or prices that arrived after the month was closed"
_ADD_TO_SITE = f"""
INSERT INTO site_slots (time, site, covered, energy_kwh, {", ".join(SUMS)})
VALUES (?, ?, ?, ?{", ?" * len(SUMS)})
ON CONFLICT (time, site) DO UPDATE SET covered = excluded.covered, energy_kwh = excluded.energy_kwh,
    {", ".join(f"{name} = {name} + excluded.{name}" for name in SUMS)}
"""
_ADD_TO_GRID = """
INSERT INTO slots (time, grid_kwh) VALUES (?1, ?2)
ON CONFLICT (time) DO UPDATE SET grid_kwh = coalesce(grid_kwh, 0) + ?2
"""
_SET_PRICES = """
INSERT INTO slots (time, import_price, export_price, estimated) VALUES (?1, ?2, ?3, 0)
ON CONFLICT (time) DO UPDATE SET import_price = ?2, export_price = ?3, estimated = 0
WHERE (time >= ?4 AND grid_kwh IS NULL) OR import_price IS NULL OR export_price IS NULL
"""
# Once for each closed month that holds this time, and again after each later closing.
_AMEND = """
INSERT INTO amendments
SELECT start, end, ?2, (SELECT max(end) FROM closed_months) FROM closed_months AS closed
WHERE start <= ?1 AND ?1 < end AND NOT EXISTS (
    SELECT 1 FROM amendments
    WHERE start = closed.start AND reason = ?2 AND made = (SELECT max(end) FROM closed_months)
)
"""


class Ledger:
    """The control thread's side of the books. Facts are added, and none that is past is changed."""

    def __init__(self, database: Database, settings: CommunitySettings, now_s: float) -> None:
        self.database = database
        self.slots = settings.slots
        self.books = Books(database.path or database, self.slots)
        self.settings, self.opened_s = settings, now_s
        self._ratings = settings.ratings_by_site()
        self.calendar = self._hold_terms(now_s)
        self._too_late: set[str] = set()

    def add(self, samples: Mapping[str, Sequence[Sample]]) -> bool:
        """Book each sample once, in whatever order they come. True once they are on disk."""
        entries: dict[tuple[int, str], Entry] = {}
        compacted = self.database.read("SELECT max(end) FROM closed_months WHERE compacted")
        open_from_s = (compacted and compacted[0][0]) or 0
        for site, batch in samples.items():
            for sample in batch:
                for slot_s, first_ms, end_ms in parts(sample, self.calendar):
                    if slot_s < open_from_s:
                        self._warn_too_late(site, open_from_s)
                        continue
                    if (entry := entries.get((slot_s, site))) is None:
                        sql = "SELECT covered, energy_kwh FROM site_slots WHERE time = ? AND site = ?"
                        stored = self.database.read(sql, [slot_s, site])
                        entry = entries[slot_s, site] = Entry(*stored[0]) if stored else Entry()
                    entry.add(sample, first_ms, end_ms)
        rows, grid_kwh = [], defaultdict[int, float](float)
        for (slot_s, site), entry in entries.items():
            if entry.is_new:
                rows.append((slot_s, site, entry.covered, entry.energy_kwh, *entry.sums))
                grid_kwh[slot_s] += entry.sums[GRID]
        late = [(slot_s, LATE_DATA) for slot_s in grid_kwh]
        return self.database.write((_ADD_TO_SITE, rows), (_ADD_TO_GRID, grid_kwh.items()), (_AMEND, late))

    def enrol(self, sites: Mapping[str, Description | None], now_s: float) -> None:
        """Note new ratings, which hold from the next slot. None is a site that has left."""
        rows, from_s = [], self._next_slot_s(self.calendar.slots_at(now_s), now_s)
        for site, description in sites.items():
            sql = "SELECT time, body FROM site_terms WHERE site = ? ORDER BY time DESC LIMIT 1"
            last_s, last = next(iter(self.database.read(sql, [site])), (0, None))
            if description:
                ratings = self._ratings.get(site, self.settings.site_defaults)
                body = SiteTerms.of(description, ratings).model_dump_json()
            elif last:
                body = (
                    SiteTerms.model_validate_json(last).model_copy(update={"member": False}).model_dump_json()
                )
            else:
                continue
            if body != last:
                rows.append((site, max(from_s, last_s) if last else 0, body))
        if rows:
            self.database.write(("INSERT OR REPLACE INTO site_terms VALUES (?, ?, ?)", rows))

    def site_terms_at(self, site: str, time_s: float) -> SiteTerms | None:
        """None for a site that has never described itself."""
        sql = "SELECT body FROM site_terms WHERE site = ? AND time <= ? ORDER BY time DESC LIMIT 1"
        rows = self.database.read(sql, [site, time_s])
        return SiteTerms.model_validate_json(rows[0][0]) if rows else None

    def set_prices(self, prices: TimeTable, now_s: float) -> None:
        """A slot that has begun, by the clock or by its samples, keeps the price that it has."""
        by_slot = _price_rows(prices)
        for first_s, end_s, terms in self.calendar.spans(prices.start_s, prices.end_s):
            if first_s < end_s and (step_s := terms.slot_minutes * 60) != prices.step_s:
                first_s = self.calendar.floor(first_s)
                by_slot |= _price_rows(prices.resampled(step_s, first_s).between(first_s, end_s))
        unpriced = (
            "SELECT time FROM slots WHERE import_price IS NULL AND grid_kwh IS NOT NULL "
            "AND time >= ? AND time < min(?, (SELECT max(end) FROM closed_months))"
        )
        filled = {time_s for (time_s,) in self.database.read(unpriced, [prices.start_s, prices.end_s])}
        self.database.write(
            (_SET_PRICES, ((time_s, *pair, now_s) for time_s, pair in by_slot.items())),
            (_AMEND, [(time_s, LATE_DATA) for time_s in filled.intersection(by_slot)]),
        )

    def note(self, table: TimeTable) -> None:
        """Set the day's promises, in the slots where the table's first column has a value."""
        names = list(table.columns)
        known = ~np.isnan(table.columns[names[0]])
        columns = [table.times_s[known].tolist(), *(table.columns[name][known].tolist() for name in names)]
        sql = (
            f"INSERT INTO slots (time, {', '.join(names)}) VALUES (?{', ?' * len(names)}) ON CONFLICT (time) "
            f"DO UPDATE SET {', '.join(f'{name} = excluded.{name}' for name in names)}"
        )
        self.database.write((sql, zip(*columns, strict=True)))

    def noted(self, start_s: int, count: int) -> TimeTable:
        """All of `SLOT_COLUMNS`, on today's slots. Where slots had another length, `grid_kwh` is scaled."""
        found, step_s = np.full((len(SLOT_COLUMNS), count), np.nan), self.slots.seconds
        sql = "SELECT * FROM slots WHERE time >= ?1 AND time < ?2 AND (time - ?1) % ?3 = 0"
        if rows := self.database.read(sql, [start_s, start_s + count * step_s, step_s]):
            table = np.array(rows, float).T
            found[:, (table[0].astype(np.int64) - start_s) // step_s] = table[1:]
        for first_s, end_s, terms in self.calendar.spans(start_s, start_s + count * step_s):
            found[0, (first_s - start_s) // step_s : (end_s - start_s) // step_s] *= (
                self.slots.minutes / terms.slot_minutes
            )
        return TimeTable(start_s, step_s, dict(zip(SLOT_COLUMNS, found, strict=True)))

    def _hold_terms(self, now_s: float) -> Calendar:
        """The configuration's terms hold from the next slot, or from the next hour if its slots are new."""
        settings = self.settings
        stored = self.database.read("SELECT time, body FROM terms")
        entries = [(time_s, Terms.model_validate_json(body)) for time_s, body in stored]
        if not entries:
            minutes = int(self.database.get(FIRST_SLOT_MINUTES) or settings.slot_minutes)
            dates_s = [0, *(time_s for time_s in settings.grid_changes_s if time_s <= now_s)]
            first = {"slot_minutes": minutes}
            entries = [(time_s, Terms.of(settings, time_s).model_copy(update=first)) for time_s in dates_s]
        held = Calendar(entries).slots_at(now_s)
        step = held if held == self.slots else Slots(HOUR_S // 60, held.timezone)
        from_s = self._next_slot_s(step, now_s)
        entries = [entry for entry in entries if entry[0] < max(from_s, 1)]
        for time_s in (from_s, *(time_s for time_s in settings.grid_changes_s if time_s > from_s)):
            if (terms := Terms.of(settings, time_s)) != Calendar(entries).at(time_s):
                entries.append((time_s, terms))
        rows = [(time_s, terms.model_dump_json()) for time_s, terms in entries]
        if set(rows) != set(stored):
            statements: list[Statement] = [
                ("DELETE FROM terms", [()]),
                ("INSERT INTO terms VALUES (?, ?)", rows),
            ]
            self.database.write(*statements)
        return Calendar(entries)

    def _next_slot_s(self, slots: Slots, now_s: float) -> int:
        """A clock that is behind must not reach into what has been booked under the terms so far."""
        from_s = slots.floor(now_s) + slots.seconds * (slots.floor(now_s) < now_s)
        ((booked_s,),) = self.database.read("SELECT max(time) FROM site_slots") or [(None,)]
        return max(from_s, slots.floor(booked_s) + slots.seconds if booked_s else 0)

    def _warn_too_late(self, site: str, open_from_s: int) -> None:
        if site not in self._too_late:
            self._too_late.add(site)
            log.warning(
                "not billing samples of %r from before %s: that is archived", site, to_iso(open_from_s)
            )


def _price_rows(prices: TimeTable) -> dict[int, list[float]]:
    """The import and export price of each slot that has both."""
    pairs = np.column_stack([prices.columns["import_price"], prices.columns["export_price"]])
    known = ~np.isnan(pairs).any(axis=1)
    return dict(zip(prices.times_s[known].tolist(), pairs[known].tolist(), strict=True))
