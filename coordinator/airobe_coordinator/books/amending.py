"""An operator's named, backdated correction: the one way to change what a past slot is billed by."""

import numpy as np

from airobe_coordinator.books.reader import Books
from airobe_coordinator.books.terms import Dated, Terms
from airobe_coordinator.config import CommunitySettings
from airobe_core.database import Database, Statement
from airobe_core.errors import InputError, RunError
from airobe_core.slots import to_iso
from airobe_core.timetable import TimeTable

_AMEND = "INSERT INTO amendments VALUES (?, ?, ?, coalesce((SELECT max(end) FROM closed_months), 0))"
_REPRICE = """
INSERT INTO slots (time, import_price, export_price, estimated) VALUES (?1, ?2, ?3, 0)
ON CONFLICT (time) DO UPDATE SET import_price = ?2, export_price = ?3
"""


def correct_terms(
    database: Database,
    books: Books,
    settings: CommunitySettings,
    prices: TimeTable,
    span_s: tuple[int, int],
    reason: str,
) -> int:
    """Give the span these prices, and the configuration's fees and penalties. Returns the slots repriced."""
    calendar, rows = books.calendar(), []
    for first_s, last_s, terms in calendar.spans(*span_s):
        step_s = terms.slot_minutes * 60
        table = prices.resampled(step_s, first_s).between(first_s, last_s) if len(prices) else prices
        if len(table):
            columns = np.array([table.times_s, table.columns["import_price"], table.columns["export_price"]])
            rows += [
                (int(t), buy, sell) for t, buy, sell in columns.T[~np.isnan(columns).any(axis=0)].tolist()
            ]
    edges_s = {*span_s, *calendar.times_s, *(t for t in settings.grid_changes_s if span_s[0] < t < span_s[1])}
    entries = []
    for time_s in sorted(edges_s):
        terms = calendar.at(time_s)
        if span_s[0] <= time_s < span_s[1]:
            configured = Terms.of(settings, time_s)
            terms = terms.model_copy(update={"grid": configured.grid, "market": configured.market})
        entries.append((time_s, terms.model_dump_json()))
    _amend(
        database,
        books,
        span_s,
        reason,
        (_REPRICE, rows),
        ("INSERT OR REPLACE INTO terms VALUES (?, ?)", entries),
    )
    return len(rows)


def correct_ratings(
    database: Database, books: Books, site: str, span_s: tuple[int, int], reason: str
) -> None:
    """Give the span the battery ratings that the site has now."""
    history = books.site_terms().get(site)
    if history is None:
        raise InputError(f"--site: the books know no site {site!r}")
    battery = history.values[-1].battery
    entries = Dated((time_s, history.at(time_s)) for time_s in {*span_s, *history.times_s})
    rows = [
        (
            site,
            t,
            (
                terms.model_copy(update={"battery": battery}) if span_s[0] <= t < span_s[1] else terms
            ).model_dump_json(),
        )
        for t, terms in zip(entries.times_s, entries.values, strict=True)
    ]
    _amend(database, books, span_s, reason, ("INSERT OR REPLACE INTO site_terms VALUES (?, ?, ?)", rows))


def _amend(
    database: Database, books: Books, span_s: tuple[int, int], reason: str, *changes: Statement
) -> None:
    archived_s = max(books.columns(["end"], "closed_months WHERE compacted")[0], default=0)
    if span_s[0] < archived_s:
        raise InputError(f"--from: the time before {to_iso(archived_s)} is archived; start there or later")
    if not database.write(*changes, (_AMEND, [(*span_s, reason)])):
        raise RunError(f"the correction could not be saved: {database.problem}")
