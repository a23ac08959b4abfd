"""From meter exports and a tariff or a price file to a scenario that runs."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from airobe_coordinator.feeds.price_files import PriceChoices, read_price_file, refuse_unpriced_export
from airobe_coordinator.feeds.settings import TimeOfUsePrices
from airobe_coordinator.feeds.tariff import time_of_use
from airobe_coordinator.feeds.weather_files import WeatherChoices, read_weather_file
from airobe_core.documents import load_mapping
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, Slots, to_iso
from airobe_core.tables.formats import Options
from airobe_core.tables.standard import write_table
from airobe_core.textfiles import write_text
from airobe_core.timetable import TimeTable
from airobe_testbed.scenario import ScenarioSpec
from airobe_testbed.scenario_prices import longest_slot_minutes
from airobe_testbed.scenario_writer import toml_text

HISTORY_DAYS = 28  # enough for the forecasts to be trained, and for the risk to be learnt
EFFICIENCY = 0.95  # each way: a round trip of 90%
KW_PER_KWH = 0.5

COMMENTS = {
    "slot_minutes": "15, 30 or 60; longer slots run faster, but hide what happens within them",
    "test_start": "the first day that is run; the forecasts learn from the days before it",
    "prices.source": "the same table as a coordinator's; prices are per kWh",
    "prices.import_price": "outside the periods",
    "prices.export_price": "what a kWh that is sold earns",
    "prices.import_fee": "added to each kWh bought, before VAT",
    "sites.history": "time,load_kw,pv_kw; paths are relative to this file",
    "sites.battery.max_charge_kw": "on the AC side",
    "sites.battery.charge_efficiency": "assumed; see the data sheet",
    "sites.battery.wear_cost": "per kWh discharged; cycles that earn less are not made",
}
FOOTER = """
# A limit or a peak charge at the connection:
# [grid]
# import_limit_kw = 17
# export_limit_kw = 10
# peak_price_per_kw = 5
"""


@dataclass(frozen=True)
class Wanted:
    """What `airobe new` was told, apart from the meters."""

    timezone: str
    prices: Mapping[str, Any]  # keys of `[prices]`; with a file, only the fees
    price_file: Path | None
    area: str | None
    weather_file: Path | None
    currency: str | None
    slot_minutes: int | None
    battery_kwh: float
    battery_kw: float | None


def write_new(folder: Path, histories: Mapping[str, TimeTable], wanted: Wanted) -> tuple[Path, list[str]]:
    """Write the scenario, and return its file and what was chosen or assumed."""
    files, notices = history_files(list(histories)), list[str]()
    prices, currency, hours = dict(wanted.prices), wanted.currency, Slots(60, wanted.timezone)
    others: dict[str, TimeTable] = {}
    if path := wanted.price_file:
        choices = PriceChoices(wanted.area, currency, options=Options(wanted.timezone))
        with _imported_first("prices", path):
            imported = read_price_file(path, choices)
        if "export_price" not in prices:
            refuse_unpriced_export(imported, path, "--export-price")
        if currency and imported.currency not in (None, currency):
            raise InputError(
                f"{path}: has prices in {imported.currency}, not {currency}; leave out --currency"
            )
        notices += [f"{path}: {notice}" for notice in imported.notices]
        others["prices.csv"] = priced = imported.table
        prices, currency = {"source": "file", "path": "prices.csv", **prices}, currency or imported.currency
    else:
        prices = {"source": "time-of-use", **prices}
        start_s = hours.day_start(min(table.start_s for table in histories.values()))
        tariff = load_mapping("--tariff", prices, TimeOfUsePrices)
        priced = time_of_use(tariff, hours, start_s, start_s + 8 * DAY_S)
    if path := wanted.weather_file:
        with _imported_first("weather", path):
            imported = read_weather_file(path, WeatherChoices(options=Options(wanted.timezone)))
        notices += [f"{path}: {notice}" for notice in imported.notices]
        others["weather.csv"] = imported.table
    meter_minutes = min(max(table.step_s for table in histories.values()) // 60, 60)
    slots = Slots(
        wanted.slot_minutes or min(meter_minutes, longest_slot_minutes(priced, hours)), wanted.timezone
    )
    needed = {f"site {site}": table for site, table in histories.items()}
    if wanted.price_file:
        needed["the prices"] = replace(priced, columns={"import_price": priced.columns["import_price"]})
    first_s, start_s, end_s = _longest_whole_span(needed, slots)
    test_start = first_test_day(slots, first_s, start_s, end_s)
    test_s = slots.midnight(test_start)
    learn_days = round((test_s - first_s) / DAY_S)
    notices.append(
        f"test_start is {test_start}: {learn_days} day{'s' * (learn_days != 1)} to learn from, and "
        f"{(end_s - test_s) / DAY_S:.0f} to run, in slots of {slots.minutes} minutes"
    )
    if (last_s := max(table.end_s for table in histories.values())) - end_s >= DAY_S:
        notices.append(
            f"the readings from {to_iso(end_s)} to {to_iso(last_s)} are left out, as a file has a long gap "
            "or ends there; --fill-gaps HOURS bridges a gap in the readings"
        )
    content = {
        "name": re.sub(r"^[\W_]+|[^\w .-]", "", folder.resolve().name)[:64].strip() or "scenario",
        "timezone": wanted.timezone,
        "slot_minutes": slots.minutes,
        "currency": currency or "EUR",
        "test_start": test_start,
        "weather": "weather.csv" if wanted.weather_file else None,
        "prices": prices,
        "sites": [{"id": site, "history": files[site], "battery": _battery(wanted)} for site in histories],
    }
    load_mapping("the new scenario", content, ScenarioSpec)
    for site, table in histories.items():
        write_table(
            folder / files[site], table.between(table.start_s, end_s + (table.start_s - end_s) % table.step_s)
        )
    for name, table in others.items():
        write_table(folder / name, table)
    write_text(folder / "scenario.toml", toml_text(content, COMMENTS) + FOOTER)
    return folder / "scenario.toml", notices


@contextmanager
def _imported_first(kind: str, path: Path) -> Iterator[None]:
    """A reader's refusal may name flags that `airobe new` gives only to meters."""
    try:
        yield
    except InputError as error:
        if not re.search(r"--(?!area)\w", str(error)):
            raise
        raise InputError(
            f"{error}\nGive such flags to `airobe import {kind} {path}`, and its --out to --{kind}"
        ) from None


def history_files(sites: Sequence[str]) -> dict[str, str]:
    """A plain and distinct file name for each site, whatever its id."""
    files: dict[str, str] = {}
    taken: set[str] = set()
    for site in sites:
        stem = re.sub(r"[^\w-]+", "-", site.lower())[:64]
        while stem in taken:
            stem += "_"
        taken.add(stem)
        files[site] = f"sites/{stem}.csv"
    return files


def first_test_day(slots: Slots, first_s: int, start_s: int, end_s: int) -> date:
    """Run the last whole year if there is one; else keep a third, up to four weeks, as history.

    The data begins at `first_s`, and has no gap between the other two times.
    """
    history_days = max(min(HISTORY_DAYS, (end_s - first_s) // DAY_S // 3), 1)
    day_s = max(
        slots.day_start(first_s, history_days), slots.day_start(start_s - 1, 1), slots.day_start(end_s, -365)
    )
    if day_s >= end_s:
        raise InputError(
            f"the longest time without a gap is from {to_iso(start_s)} to {to_iso(end_s)}; give two days"
        )
    return slots.local(day_s).date()


def _longest_whole_span(tables: Mapping[str, TimeTable], slots: Slots) -> tuple[int, int, int]:
    """When all tables have begun, and the start and the end of the longest time in which none has a gap."""
    on_slots = [table.resampled(slots.seconds, slots.floor(table.start_s)) for table in tables.values()]
    first_s = max(table.start_s for table in on_slots)
    count = max(slots.count(first_s, min(table.end_s for table in on_slots)), 0)
    values = [table.values(name, first_s, count) for table in on_slots for name in table.columns]
    edges = np.flatnonzero(np.diff(~np.isnan(values).any(axis=0), prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        spans = [
            f"{name}: {to_iso(t.start_s)} to {to_iso(t.end_s)}" for name, t in list(tables.items())[-10:]
        ]
        raise InputError("\n  ".join(["the files share no time; give files of the same period", *spans]))
    start, end = edges[np.diff(edges).argmax()].tolist()
    return first_s, first_s + start * slots.seconds, first_s + end * slots.seconds


def _battery(wanted: Wanted) -> dict[str, float] | None:
    if not wanted.battery_kwh:
        return None
    power_kw = wanted.battery_kw or KW_PER_KWH * wanted.battery_kwh
    return {
        "capacity_kwh": wanted.battery_kwh,
        "max_charge_kw": power_kw,
        "max_discharge_kw": power_kw,
        "charge_efficiency": EFFICIENCY,
        "discharge_efficiency": EFFICIENCY,
        "wear_cost": 0.0,
    }
