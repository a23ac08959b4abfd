"""A seeded, synthetic community of nine mixed sites in southern Sweden, in spring."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from airobe_core.battery import ChargedBattery
from airobe_core.slots import DAY_S, HOUR_S, Slots, to_iso
from airobe_core.tables.standard import write_table
from airobe_core.terms import Grid
from airobe_core.textfiles import write_text
from airobe_core.timetable import Floats, TimeTable
from airobe_testbed.loads.car import CarSpec
from airobe_testbed.loads.heater import HeaterSpec
from airobe_testbed.scenario import ScenarioSpec, SiteSpec
from airobe_testbed.scenario_writer import write_scenario

TIMEZONE = "Europe/Stockholm"
LATITUDE, LONGITUDE = np.radians(55.7), 13.2
TEST_START = date(2025, 5, 12)
IMPORT_FEE = 0.09
Humps = tuple[tuple[float, float, float], ...]  # each a local hour, a width in hours and a height in kW


@dataclass(frozen=True)
class _Site:
    id: str
    name: str
    base_kw: float
    humps: Humps
    weekend_share: float  # of the humps
    noise: float
    pv_peak_kw: float | None
    capacity_kwh: float | None
    curtailable: bool = False


SITES = (
    _Site("house-1", "Family house", 0.4, ((7, 1, 1.3), (18.5, 2, 2.4)), 1.2, 0.3, 7, 10),
    _Site(
        "house-2", "House with a car", 0.35, ((7, 1, 0.9), (19, 1.5, 1.6), (22.5, 1.3, 4)), 0.8, 0.4, 5, 13.5
    ),
    _Site("house-3", "House without a battery", 0.3, ((8, 1.5, 0.7), (18, 2, 1.5)), 1.1, 0.3, 9, None),
    _Site("cottage", "Cottage", 0.2, ((9, 2, 0.4), (19, 2, 0.8)), 1.6, 0.35, None, None),
    _Site("flats", "Block of flats", 3.5, ((7, 1.2, 4), (18.5, 2.2, 8)), 1.1, 0.1, 15, 30),
    _Site("school", "School", 2, ((9.5, 1.8, 9), (13, 2, 8)), 0.05, 0.1, 40, 40, curtailable=True),
    _Site("grocery", "Grocery", 5, ((11, 3, 3), (17, 2.5, 4)), 0.9, 0.06, None, 20),
    _Site("workshop", "Workshop", 0.8, ((9, 1.7, 5), (14, 1.7, 5)), 0.1, 0.2, 12, 15),
    _Site("dairy", "Dairy farm", 2, ((5.5, 1, 7), (17, 1, 7)), 1, 0.12, 35, 40, curtailable=True),
)
# A car's site, the local hours at which it comes and leaves next day, and a day's energy in kWh.
CARS = (("house-1", 17.5, 7.3, 11.0), ("house-2", 18.3, 7.0, 15.0), ("workshop", 16.0, 6.8, 20.0))
HOT_WATER: Humps = ((7, 0.8, 1.6), (20, 1.3, 1.3))  # of heat


def write_synthetic(
    folder: Path,
    history_days: int = 56,
    test_days: int = 7,
    seed: int = 3,
    slot_minutes: int = 60,
    with_loads: bool = False,
    import_limit_kw: float | None = None,
) -> Path:
    """Returns the scenario's TOML file. `with_loads` adds three cars, two water heaters and a heat pump."""
    random = np.random.default_rng(seed)
    slots = Slots(slot_minutes, TIMEZONE)
    start_s = slots.midnight(TEST_START - timedelta(days=history_days))
    count = slots.count(start_s, slots.midnight(TEST_START + timedelta(days=test_days)))
    middles_s = slots.times(start_s, count).astype(np.float64) + slots.seconds / 2
    local = [slots.local(time_s) for time_s in middles_s.tolist()]
    hour = np.array([moment.hour + moment.minute / 60 for moment in local])
    weekend = np.array([moment.weekday() >= 5 for moment in local])

    def wander(hours: float) -> Floats:
        """Noise of unit size that forgets itself in so many hours."""
        kernel = np.exp(-np.arange(int(5 * hours / slots.hours)) * slots.hours / hours)
        noise = random.standard_normal(count + len(kernel) - 1)
        return np.convolve(noise, kernel / np.linalg.norm(kernel), "valid").astype(np.float64)

    def table(**columns: Floats) -> TimeTable:
        return TimeTable(start_s, slots.seconds, {name: values.round(4) for name, values in columns.items()})

    cloud = wander(20)
    observed = _weather(middles_s, cloud + 0.25 * wander(1.5), wander(60))
    expected = _weather(middles_s, cloud + 0.35 * wander(12), 0)
    expected["temperature_c"] = observed["temperature_c"] + 0.8 * wander(8)
    sun, cold = observed["irradiance_w_m2"] / 1000, np.maximum(12 - observed["temperature_c"], 0)
    spot = 0.055 + _humps(hour, ((8, 1.5, 0.07), (20, 2, 0.14))) * np.where(weekend, 0.5, 1) * np.exp(
        0.3 * wander(24)
    )
    spot += 0.012 * wander(10) - 0.085 * expected["irradiance_w_m2"] / 1000
    histories = {}
    for site in SITES:
        habit_kw = _humps(hour, site.humps) * np.where(weekend, site.weekend_share, 1)
        load_kw = (site.base_kw * (1 + 0.03 * cold) + habit_kw) * np.exp(site.noise * wander(1.5))
        pv_kw = (site.pv_peak_kw or 0) * np.clip(0.95 * sun * (1 + 0.06 * wander(1)), 0, 1)
        histories[site.id] = table(load_kw=load_kw, pv_kw=pv_kw)
    weather = table(**observed, **{f"{name}_forecast": values for name, values in expected.items()})
    prices = table(import_price=spot + IMPORT_FEE, export_price=spot)
    loads = defaultdict[str, dict[str, Any]](dict)
    if with_loads:
        midnights_s = [slots.day_start(start_s, day) for day in range(history_days + test_days)]
        for site_id, *habit in CARS:
            write_text(
                folder / (path := Path("loads", f"{site_id}-car.csv")), _sessions(random, midnights_s, *habit)
            )
            car = CarSpec(id="car", sessions=path, max_charge_kw=7.4, min_charge_kw=1.4, driver_tells=True)
            loads[site_id]["cars"] = [car]
        tank = {"id": "hot-water", "power_kw": 3, "capacity_kwh": 12, "usual_kwh": 9, "loss_per_hour": 0.005}
        pump = {
            "id": "heat-pump",
            "power_kw": 8,
            "cop": 3.5,
            "capacity_kwh": 60,
            "usual_kwh": 30,
            "loss_per_hour": 0.005,
        }
        water_kw = _humps(hour, HOT_WATER) + 0.05
        heaters = (
            ("house-1", tank, water_kw),
            ("house-3", tank, water_kw),
            ("flats", pump, 4 * water_kw + 0.9 * cold),
        )
        for site_id, keys, heat_kw in heaters:
            path = Path("loads", f"{site_id}-heat.csv")
            write_table(folder / path, table(heat_kw=heat_kw * np.exp(0.2 * wander(2))))
            loads[site_id]["heaters"] = [HeaterSpec.model_validate({"demand": path, **keys})]
    spec = _spec(slot_minutes, loads, Grid(import_limit_kw=import_limit_kw))
    return write_scenario(folder, spec, histories, prices, weather.resampled(HOUR_S))


def _sessions(
    random: np.random.Generator, midnights_s: list[int], comes_h: float, leaves_h: float, kwh: float
) -> str:
    """A commuter's car, as CSV: one session each night, on whole hours."""
    lines = ["plug_in,plug_out,energy_kwh"]
    for midnight_s in midnights_s[:-1]:
        hours = np.round([comes_h + random.normal(0, 0.8), 24 + leaves_h + random.normal(0, 0.4)])
        times = [to_iso(midnight_s + HOUR_S * hour) for hour in hours]
        lines.append(",".join([*times, f"{kwh * random.lognormal(0, 0.25):.1f}"]))
    return "\n".join(lines) + "\n"


def _humps(hour: Floats, humps: Humps) -> Floats:
    total = np.zeros_like(hour)
    for centre, width, height in humps:
        total += height * np.exp(-0.5 * (((hour - centre + 12) % 24 - 12) / width) ** 2)
    return total


def _weather(times_s: Floats, cloud: Floats, warmth: Floats | float) -> dict[str, Floats]:
    day_of_year = times_s / DAY_S % 365.25
    declination = np.radians(23.44) * np.sin(2 * np.pi * (day_of_year - 79) / 365.25)
    angle = np.radians(times_s % DAY_S / 240 - 180 + LONGITUDE)
    height = np.sin(LATITUDE) * np.sin(declination) + np.cos(LATITUDE) * np.cos(declination) * np.cos(angle)
    clear = 0.15 + 0.85 / (1 + np.exp(1.8 * cloud - 1))
    warm_afternoon = clear * np.cos(angle - np.radians(35))
    return {
        "temperature_c": 8.5
        + 9 * np.sin(2 * np.pi * (day_of_year - 110) / 365.25)
        + 5 * warm_afternoon
        + 2 * warmth,
        "humidity_pct": np.clip(92 - 28 * clear - 16 * warm_afternoon, 20, 100),
        "irradiance_w_m2": 1050 * np.maximum(height, 0) ** 1.15 * clear,
    }


def _spec(slot_minutes: int, loads: Mapping[str, dict[str, Any]], grid: Grid) -> ScenarioSpec:
    sites = [
        SiteSpec(
            id=site.id,
            name=site.name,
            history=Path("sites") / f"{site.id}.csv",
            pv_peak_kw=site.pv_peak_kw,
            curtailable=site.curtailable,
            battery=_battery(site.capacity_kwh) if site.capacity_kwh else None,
            **loads.get(site.id, {}),
        )
        for site in SITES
    ]
    place = {"timezone": TIMEZONE, "slot_minutes": slot_minutes, "currency": "EUR", "test_start": TEST_START}
    files = {"prices": "prices.csv", "weather": "weather.csv", "sites": sites}
    return ScenarioSpec.model_validate({"name": "synthetic-village", "grid": grid, **place, **files})


def _battery(capacity_kwh: float) -> ChargedBattery:
    return ChargedBattery(
        capacity_kwh=capacity_kwh,
        min_kwh=capacity_kwh / 10,
        energy_kwh=capacity_kwh / 10,
        max_charge_kw=capacity_kwh / 2,
        max_discharge_kw=capacity_kwh / 2,
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
    )
