"""The ledger's size and the coordinator's start after ten synthetic years of 100 sites.

Booking and archiving all 35 million slots would take a quarter of an hour. So the last `REAL_MONTHS` are
written slot by slot and compacted month by month, and each earlier month is a copy of what compaction left of
the first of those: its statement and its sites' daily totals.
"""

import time
from contextlib import closing
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from airobe_coordinator.books.closing import billed_months, monthly_statement
from airobe_coordinator.books.compaction import ARCHIVE_FOLDER, compact
from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.books.monthly import month_span_s
from airobe_coordinator.config import STATE_FILE, CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.state import open_state
from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.slots import DAY_S
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope

SITES = [f"house-{number}" for number in range(100)]
MONTHS = [f"{year}-{month:02}" for year in range(2025, 2035) for month in range(1, 13)]
REAL_MONTHS = 14
SETTINGS = CommunitySettings(community="town", timezone="UTC")
BATTERY = Battery(capacity_kwh=10, max_charge_kw=5, max_discharge_kw=5)
# As the ledger books a slot that was metered throughout.
BOOK = """
INSERT INTO site_slots
VALUES (?1, ?2, 900, ?3, ?4, 0, ?5, ?6, 0, 0, 900, ?3 - ?4 + ?5, 0, ?3 - ?4, '0 900000')
"""
COPY_DAYS = """
INSERT INTO site_days SELECT site, ?1, load_kwh, generated_kwh, import_kwh, export_kwh
FROM site_days WHERE time = ?2
"""
COPY_STATEMENT = "INSERT INTO closed_months SELECT ?, ?, ?, statement, 1 FROM closed_months WHERE month = ?"


def measure():
    random, sizes_mb = np.random.default_rng(1), []
    with TemporaryDirectory() as name:
        folder, first_s = Path(name), SETTINGS.slots.midnight(date(2025, 1, 1))
        _enrol(folder, first_s)
        new_s = _start_s(folder, first_s)
        with closing(open_state(folder)) as database:
            ledger = Ledger(database, SETTINGS, first_s)
            for month in MONTHS[-REAL_MONTHS:]:
                start_s, end_s = month_span_s(ledger.calendar, month)
                _book(ledger, start_s, end_s, random)
                started_s = time.process_time()
                archived = compact(database, ledger.books, folder, end_s)
                if archived:
                    compaction_s = (time.process_time() - started_s) / len(archived)
                if archived and archived[0] == MONTHS[-REAL_MONTHS]:
                    _copy_back(ledger, archived[0])
                sizes_mb.append(_ledger_mb(database))
            assert billed_months(ledger.books, end_s) == MONTHS[::-1]
            started_s = time.process_time()
            monthly_statement(ledger.books, MONTHS[-1], end_s + DAY_S)
            statement_s = time.process_time() - started_s
            ((kept_mb,),) = database.read(
                "SELECT sum(pgsize) / 1e6 FROM dbstat WHERE name IN ('site_days', 'closed_months')"
            )
        old_s, file_mb = _start_s(folder, end_s), (folder / STATE_FILE).stat().st_size / 1e6
        archive_mb = np.mean([path.stat().st_size for path in (folder / ARCHIVE_FOLDER).iterdir()]) / 1e6
    return [
        (
            "ledger after ten years of 100 sites",
            "400 MB",
            f"{file_mb:.0f} MB, of which {kept_mb / 10:.1f} MB a year stay for good",
            file_mb <= 400 and max(sizes_mb[-4:]) <= 1.05 * max(sizes_mb[:-4]),
        ),
        ("opening that state, processor time", "3 s", f"{old_s:.2f} s; {new_s:.2f} s when new", old_s <= 3),
        ("a month's statement from it", "5 s", f"{statement_s:.1f} s", statement_s <= 5),
        (
            "closing and archiving a month, beside the control thread",
            "30 s",
            f"{compaction_s:.1f} s, to a file of {archive_mb:.0f} MB",
            compaction_s <= 30,
        ),
    ]


def _enrol(folder, now_s):
    with closing(Coordinator(SETTINGS, folder, now_s)) as coordinator:
        for site in SITES:
            coordinator.hear(Envelope(site, m.Description(slot_minutes=15, battery=BATTERY)), now_s)
        coordinator.confirm()


def _start_s(folder, now_s):
    started_s = time.process_time()
    with closing(Coordinator(SETTINGS, folder, now_s)) as coordinator:
        assert len(coordinator.roster.members()) == len(SITES)
        return time.process_time() - started_s


def _book(ledger, start_s, end_s, random):
    times_s = np.arange(start_s, end_s, 900)
    prices = {
        "import_price": random.uniform(0.1, 0.4, len(times_s)),
        "export_price": np.full(len(times_s), 0.05),
    }
    ledger.set_prices(TimeTable(start_s, 900, prices), start_s)
    for day_s in times_s.reshape(-1, 96):
        sun = np.repeat(np.maximum(-np.cos(day_s / DAY_S * 2 * np.pi), 0), len(SITES))
        load, pv, battery, level = random.random((4, len(sun)))
        columns = (load / 2, pv * sun, battery - 0.5, 10 * level)
        rows = zip(
            np.repeat(day_s, len(SITES)).tolist(), SITES * 96, *(kwh.tolist() for kwh in columns), strict=True
        )
        assert ledger.database.write((BOOK, rows))


def _copy_back(ledger, model):
    model_s = month_span_s(ledger.calendar, model)[0]
    for month in MONTHS[: MONTHS.index(model)]:
        span_s = month_span_s(ledger.calendar, month)
        assert ledger.database.write(
            (COPY_DAYS, [(day_s, model_s) for day_s in range(*span_s, DAY_S)]),
            (COPY_STATEMENT, [(month, *span_s, model)]),
        )


def _ledger_mb(database):
    return database.read("SELECT page_count * page_size / 1e6 FROM pragma_page_count, pragma_page_size")[0][0]
