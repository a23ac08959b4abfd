"""The dashboard and the monthly statement with 1,000 synthetic sites on quarter-hours, in CPU time."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

from airobe_coordinator.books.closing import monthly_statement
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.dashboard import views
from airobe_coordinator.dashboard.snapshot import take
from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.slots import from_iso
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope

SITES, SLOTS = 1000, 31 * 96
START_S = int(from_iso("2025-07-01T00:00:00Z"))
NOW_S = START_S + SLOTS * 900 + 300


def community_after_a_month(folder: Path) -> Coordinator:
    coordinator = Coordinator(CommunitySettings(community="bench", timezone="UTC"), folder, NOW_S)
    sites, random = [f"site-{number}" for number in range(SITES)], np.random.default_rng(1)
    battery = Battery(capacity_kwh=10, max_charge_kw=5, max_discharge_kw=5)
    band = m.Band(low=[0.5] * 192, mid=[1] * 192, high=[2] * 192)
    for site in sites:
        for message in (
            m.Description(slot_minutes=15, battery=battery),
            m.Reading(time=NOW_S, load_kw=1, pv_kw=0, battery_kw=0, energy_kwh=5),
            m.Forecast(time=NOW_S, start=NOW_S - 300, slot_minutes=15, load_kw=band),
        ):
            coordinator.hear(Envelope(site, message), NOW_S)
    rows = (
        (START_S + 900 * slot, site, *energies_kwh)
        for slot in range(SLOTS)
        for site, energies_kwh in zip(sites, (random.random((SITES, 3)) - [0, 0, 0.5]).tolist(), strict=True)
    )
    coordinator.ledger.database.write(
        (
            "INSERT INTO site_slots VALUES (?, ?, 900, ?3, ?4, 0, ?5, 5, 0, 0, 900, ?3 - ?4 + ?5, 0, "
            "?3 - ?4, '')",
            rows,
        )
    )
    price = random.uniform(0.1, 0.4, SLOTS + 192)
    prices = TimeTable(START_S, 900, {"import_price": price, "export_price": price - 0.1})
    coordinator.update_prices(prices, NOW_S)
    coordinator.step(NOW_S)
    return coordinator


def cpu_s(work: Callable[[], object], repeats: int = 5) -> float:
    began_s = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - began_s) / repeats


def measure() -> list[tuple[str, str, str, bool]]:
    with tempfile.TemporaryDirectory() as folder:
        coordinator = community_after_a_month(Path(folder))
        snapshot = take(coordinator, NOW_S, [], None)

        def statement() -> object:
            return monthly_statement(snapshot.books, coordinator.settings, "2025-07", NOW_S)

        snapshot_s = cpu_s(lambda: take(coordinator, NOW_S, [], snapshot))
        refresh_s = cpu_s(lambda: (views.overview(snapshot, None), views.site_list(snapshot, "", 0, 20)))
        statement_s = cpu_s(statement, 1)
        tracemalloc.start()
        statement()
        statement_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        coordinator.close()
    return [
        ("Dashboard snapshot, 1,000 sites", "20 ms", f"{1000 * snapshot_s:.1f} ms", snapshot_s <= 0.02),
        ("Dashboard refresh, 1,000 sites", "200 ms", f"{1000 * refresh_s:.0f} ms", refresh_s <= 0.2),
        ("A month's statement, 1,000 sites", "15 s", f"{statement_s:.1f} s", statement_s <= 15),
        ("Its extra memory", "300 MB", f"{statement_mb:.0f} MB", statement_mb <= 300),
    ]


if __name__ == "__main__":
    for row in measure():
        print(*row, sep="\t")
