"""The demo from the command line, and how a backtest grows with its sites and days."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.scenario import load_scenario
from support.programs import run

DAYS = 2


def measure():
    with TemporaryDirectory() as folder:
        started_s = time.perf_counter()
        run("airobe", "demo", "--out", folder, timeout_s=1800).check_returncode()
        took_s = time.perf_counter() - started_s
    rows = [("`airobe demo`", "60 s", f"{took_s:.0f} s", took_s <= 60)]
    if data := os.environ.get("AIROBE_DATA"):
        return rows + growth(Path(data) / "scenarios/street/scenario.toml")
    print("set AIROBE_DATA to measure backtests of `street`", file=sys.stderr)
    return rows


def growth(path):
    rows, base = [], None
    for copies, days in ((1, DAYS), (10, DAYS), (1, 10 * DAYS)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            sites, seconds, peak_mb = pool.submit(_play, path, copies, days).result()
        base = base or (seconds, peak_mb)
        met = seconds <= 11 * base[0] and peak_mb <= 11 * base[1]
        rows.append(
            (f"backtest, {sites} sites, {days} days", "in step", f"{seconds:.0f} s, {peak_mb:.0f} MB", met)
        )
    return rows


def _play(path, copies, days):
    scenario = load_scenario(path)
    copied = [(f"{site.id}-{copy}", site) for site in scenario.spec.sites for copy in range(copies)]
    sites = [site.model_copy(update={"id": name}) for name, site in copied]
    histories = {name: scenario.histories[site.id] for name, site in copied}
    scenario = replace(scenario, spec=scenario.spec.model_copy(update={"sites": sites}), histories=histories)
    started_s = time.process_time()
    backtest(scenario, Strategy(), days * scenario.slots.per_day)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return len(sites), time.process_time() - started_s, peak_mb
