"""The price estimate and the price readers: CPU time on synthetic prices, and the error on real ones."""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from airobe_coordinator.feeds.estimate import MEMORY_DAYS, PRICE_COLUMNS, prices_ahead
from airobe_coordinator.feeds.price_files import PriceChoices, parse_prices
from airobe_core.documents import load_toml
from airobe_core.slots import DAY_S, Slots, to_iso
from airobe_core.tables.standard import read_prices
from airobe_core.timetable import TimeTable
from airobe_testbed.scenario import ScenarioSpec

START_S = 1_420_070_400  # 2015
Row = tuple[str, str, str, bool]


def measure() -> list[Row]:
    rows = [_estimate_time(), _reading_time("A44 XML", _a44), _reading_time("JSON", _records)]
    if folder := os.environ.get("AIROBE_DATA"):
        rows += map(_estimate_error, sorted(Path(folder).glob("scenarios/*/scenario.toml")))
    return rows


def _estimate_time() -> Row:
    slots, prices = Slots(15, "Europe/Stockholm"), np.random.default_rng(0).normal(0.1, 0.03, 400 * 96)
    known = TimeTable(START_S, slots.seconds, dict.fromkeys(PRICE_COLUMNS, prices))
    began_s = time.process_time()
    for slot in range(96):
        prices_ahead(known, slots, known.end_s - (96 - slot) * slots.seconds, 192 - slot)
    each_ms = (time.process_time() - began_s) / 96 * 1e3
    return (
        "Estimate tomorrow's prices from 400 days of quarter-hours",
        "under 1 ms",
        f"{each_ms:.2f} ms",
        each_ms < 1,
    )


def _estimate_error(path: Path) -> Row:
    spec = load_toml(path, ScenarioSpec)
    slots = Slots(spec.slot_minutes, spec.timezone)
    truth = read_prices(spec.prices, slots)
    errors, start_s = [], slots.day_start(truth.start_s, MEMORY_DAYS)
    while start_s < slots.midnight(spec.test_start):
        count = slots.count(start_s, slots.day_start(start_s, 1))
        guesses = [
            prices_ahead(truth.between(truth.start_s, start_s), slots, start_s, count).columns["import_price"]
        ]
        guesses += [truth.values("import_price", start_s - days * DAY_S, count) for days in (1, 7)]
        errors.append(np.abs(np.array(guesses) - truth.values("import_price", start_s, count)).mean(axis=1))
        start_s += count * slots.seconds
    ours, yesterday, week = 1000 * np.mean(errors, axis=0)
    exact = np.count_nonzero(np.array(errors)[:, 0] < 1e-9)
    return (
        f"Mean error of tomorrow's estimated price, {spec.name}, {spec.currency}/MWh",
        f"under yesterday's {yesterday:.2f} and last week's {week:.2f}",
        f"{ours:.2f}; exact on {exact} of {len(errors)} days",
        bool(ours < min(yesterday, week)),
    )


def _reading_time(name: str, reply: Callable[[int], str]) -> Row:
    times_s = []
    for days in (365, 365, 3650):  # the first warms up
        content = reply(days).encode()
        began_s = time.process_time()
        parse_prices(content, name, PriceChoices())
        times_s.append(time.process_time() - began_s)
    _, one_s, ten_s = times_s
    measured = f"{one_s:.2f} s and {ten_s:.2f} s: {ten_s / one_s:.1f} times"
    return (
        f"Read one and ten years of 15-minute prices as {name}",
        "under 14 times",
        measured,
        ten_s < 14 * one_s,
    )


def _records(days: int) -> str:
    times = map(to_iso, range(START_S, START_S + days * DAY_S, 900))
    return json.dumps([{"time": text, "price (EUR/MWh)": row % 997 / 4} for row, text in enumerate(times)])


def _a44(days: int) -> str:
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{n}.5</price.amount></Point>" for n in range(1, 97)
    )
    series = "".join(
        "<TimeSeries><price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval>"
        f"<start>{to_iso(start_s)}</start><end>{to_iso(start_s + DAY_S)}</end></timeInterval>"
        f"<resolution>PT15M</resolution>{points}</Period></TimeSeries>"
        for start_s in range(START_S, START_S + days * DAY_S, DAY_S)
    )
    return f"<Publication_MarketDocument><type>A44</type>{series}</Publication_MarketDocument>"


if __name__ == "__main__":
    for row in measure():
        print(*row, sep=" | ")
