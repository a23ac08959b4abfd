"""Reading tables: CPU time for synthetic files, and how it grows with their length."""

import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import Slots
from airobe_core.tables.formats import Options
from airobe_core.tables.sheet import MAX_BYTES
from airobe_core.tables.standard import read_history, write_table
from airobe_core.timetable import TimeTable
from airobe_testbed.importers.meters import Roles, read_meter

START_S = 1_420_070_400  # 2015
QUARTERS_A_YEAR = 35_040


def measure() -> list[tuple[str, str, str, bool]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        hourly_s = _history_s(path, 60, QUARTERS_A_YEAR // 4)
        rows = [("Read a year of hourly history", "under 50 ms", f"{hourly_s * 1e3:.0f} ms", hourly_s < 0.05)]
        for name, cost_s in (
            ("history", partial(_history_s, path, 15)),
            ("Fluvius export", partial(_export_s, path)),
        ):
            one_s, ten_s = cost_s(QUARTERS_A_YEAR), cost_s(10 * QUARTERS_A_YEAR)
            measured = f"{one_s:.2f} s and {ten_s:.2f} s: {ten_s / one_s:.1f} times"
            work = f"Read one and ten years of 15-minute {name}"
            rows.append((work, "under 14 times", measured, ten_s < 14 * one_s))
        refusal_s = _refusal_s(path)
        rows.append(
            ("Refuse a table over 100 MB", "under 100 ms", f"{refusal_s * 1e3:.2f} ms", refusal_s < 0.1)
        )
    return rows


def _best_s(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(3):
        began_s = time.process_time()
        work()
        times_s.append(time.process_time() - began_s)
    return min(times_s)


def _history_s(path: Path, minutes: int, count: int) -> float:
    load_kw, pv_kw = np.random.default_rng(0).uniform(0, 9, (2, count)).round(4)
    write_table(path, TimeTable(START_S, minutes * 60, {"load_kw": load_kw, "pv_kw": pv_kw}))
    return _best_s(lambda: read_history(path, Slots(minutes, "Europe/Brussels")))


def _export_s(path: Path, count: int) -> float:
    """The slowest kind: local times in two columns, decimal commas, quotes, and two rows a slot."""
    lines = ["From (date);From (time);EAN code;Register;Volume;Unit"]
    for slot, wh in enumerate(np.random.default_rng(0).integers(0, 1000, count).tolist()):
        clock = (
            f"{datetime.fromtimestamp(START_S + 900 * slot, ZoneInfo('Europe/Brussels')):%d/%m/%Y;%H:%M:%S}"
        )
        lines += [f'{clock};="1";{register} Day;0,{wh:03};kWh' for register in ("Offtake", "Injection")]
    path.write_text("\n".join(lines), encoding="utf-8")
    return _best_s(lambda: read_meter(path, Options(), Roles()))


def _refusal_s(path: Path) -> float:
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)

    def refuse() -> None:
        with suppress(InputError):
            read_history(path, Slots(60, "UTC"))
            raise AssertionError("the file was not refused")

    return _best_s(refuse)


if __name__ == "__main__":
    for row in measure():
        print(*row, sep=" | ")
