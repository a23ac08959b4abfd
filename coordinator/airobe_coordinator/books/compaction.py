"""Keeping the ledger small: an old month leaves its statement, each site's daily totals and an archive
file."""

import csv
import gzip
import logging
import os
from pathlib import Path

from airobe_coordinator.books.closing import billed_months, close_through, has_open_amendments
from airobe_coordinator.books.monthly import month_span_s
from airobe_coordinator.books.reader import ROWS_A_READ, Books
from airobe_coordinator.books.schema import EXPORT_KWH, GENERATED_KWH, IMPORT_KWH, USED_KWH
from airobe_core.database import Database
from airobe_core.slots import DAY_S, HOUR_S, to_iso

log = logging.getLogger(__name__)

KEPT_DAYS = 180  # after a month's end; an agent holds at most 139 days of samples
ARCHIVE_FOLDER = "archive"
_COLUMNS = (
    "site",
    *(
        "metered_s",
        "load_kwh",
        "pv_kwh",
        "wind_kwh",
        "curtailed_kwh",
        "steered_kwh",
        "battery_kwh",
        "energy_kwh",
    ),
    *("billed_s", "grid_kwh", "crossed_kwh", "demand_kwh"),
)
_TERMS = ("import_price", "export_price", "committed_kw")
_DAY_TOTALS = f"""
INSERT OR REPLACE INTO site_days
SELECT site, ?1, total({USED_KWH}), total({GENERATED_KWH}), total({IMPORT_KWH}), total({EXPORT_KWH})
FROM site_slots WHERE time >= ?1 AND time < ?2 GROUP BY site
"""


def compact(database: Database, books: Books, state_dir: Path, now_s: float) -> list[str]:
    """Close and archive the months that are old enough, and return them. It may be interrupted at any point,
    and no write holds the ledger for long, so it runs beside the control thread."""
    calendar, until_s = books.calendar(), now_s - KEPT_DAYS * DAY_S
    if old := [month for month in billed_months(books, now_s) if month_span_s(calendar, month)[1] <= until_s]:
        close_through(database, books, old[0], now_s)
    waiting = "SELECT month, start, end FROM closed_months WHERE NOT compacted AND end <= ? ORDER BY month"
    done = []
    for month, start_s, end_s in database.read(waiting, [until_s]):
        if has_open_amendments(books, start_s, end_s):  # a correction needs its facts until it is closed
            break
        start_s = max(start_s, books.slots.day_start((books.span_s() or (end_s,))[0]))
        _archive(database, state_dir / ARCHIVE_FOLDER / f"{month}.csv.gz", start_s, end_s)
        saved = True
        while saved and start_s < end_s:
            day_s = start_s, min(books.slots.day_start(start_s, 1), end_s)
            saved, start_s = database.write((_DAY_TOTALS, [day_s])), day_s[1]
        if not (
            saved and database.write(("UPDATE closed_months SET compacted = 1 WHERE month = ?", [[month]]))
        ):
            break
        log.info("%s is closed, and its readings are archived", month)
        done.append(month)
    _delete_archived(database)
    return done


def _archive(database: Database, path: Path, start_s: int, end_s: int) -> None:
    path.parent.mkdir(exist_ok=True)
    columns = ", ".join([*(f"site_slots.{name}" for name in _COLUMNS), *_TERMS])
    sql = f"SELECT time, {columns} FROM site_slots LEFT JOIN slots USING (time) WHERE time >= ? AND time < ?"
    with (draft := path.with_suffix(".draft")).open("wb") as file:
        with gzip.open(file, "wt", compresslevel=4, encoding="utf-8", newline="") as text:
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(["time", *_COLUMNS, *_TERMS])
            for from_s in range(start_s, end_s, HOUR_S):
                rows = database.read(sql, [from_s, min(from_s + HOUR_S, end_s)])
                stamps = {time_s: to_iso(time_s) for time_s in {row[0] for row in rows}}
                writer.writerows((stamps[row[0]], *row[1:]) for row in rows)
        file.flush()
        os.fsync(file.fileno())
    if database.problem:
        raise OSError(f"the ledger could not be read: {database.problem}")
    draft.replace(path)


def _delete_archived(database: Database) -> None:
    """All but the last hour, which has the levels that the next month's batteries start from."""
    for (end_s,) in database.read(
        "SELECT max(end) - 3600 FROM closed_months WHERE compacted HAVING count(*)"
    ):
        some = "SELECT time, site FROM site_slots WHERE time < ? LIMIT ?"
        while database.read(some, [end_s, 1]):
            if not database.write(
                (f"DELETE FROM site_slots WHERE (time, site) IN ({some})", [[end_s, ROWS_A_READ]])
            ):
                return
        database.write(("DELETE FROM slots WHERE time < ?", [[end_s]]))
