"""A CityLearn data set, which has no dates and no spot prices, laid on a year of a price file."""

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

from airobe_core.battery import ChargedBattery
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S, Slots, to_iso
from airobe_core.timetable import Floats, TimeTable
from airobe_testbed.importers.citylearn_files import Building, Device, read_buildings, read_columns
from airobe_testbed.scenario import ScenarioSpec, SiteSpec

FEWEST_WEEKS = 4
TEST_SHARE = 0.25  # the paper's
_DEFAULT_EFFICIENCY = 0.9
_CALENDAR = ["month", "hour", "day_type"]
_WEATHER = {
    "temperature_c": ["outdoor_dry_bulb_temperature"],
    "humidity_pct": ["outdoor_relative_humidity"],
    "irradiance_w_m2": ["direct_solar_irradiance", "diffuse_solar_irradiance"],
}
_DAY_AHEAD = "_predicted_3"  # on each row, the prediction for 24 hours later


@dataclass(frozen=True)
class Placement:
    """Which rows are kept, and when they are taken to have happened."""

    first_row: int
    first_day: date
    start_s: int
    days: int

    def table(self, path: Path, columns: dict[str, Floats]) -> TimeTable:
        end_row = self.first_row + 24 * self.days
        if (rows := len(next(iter(columns.values())))) < end_row:
            raise InputError(f"{path}: has {rows:,} rows, fewer than the first building; fetch it again")
        kept = {name: values[self.first_row : end_row] for name, values in columns.items()}
        return TimeTable(self.start_s, HOUR_S, kept)


@dataclass(frozen=True)
class Converted:
    spec: ScenarioSpec
    histories: dict[str, TimeTable]
    prices: TimeTable
    weather: TimeTable | None
    notices: list[str]


def convert(folder: Path, prices_path: Path, prices: TimeTable, currency: str, timezone: str) -> Converted:
    buildings, slots = read_buildings(folder), Slots(60, timezone)
    first = next(iter(buildings.values()))
    prices = prices.resampled(HOUR_S, slots.floor(0))
    placement = _place(first.energy_simulation, prices_path, prices, slots)
    notices = [
        f"laid on {placement.days} days from {placement.first_day}, on the standard time of {timezone}",
        "load is appliances and electric water heaters; cooling, heating and vehicles are left out",
    ]
    sites = [_site(name, building, notices) for name, building in buildings.items()]
    if len({site.id for site in sites}) < len(sites):
        raise InputError(f"{folder / 'schema.json'}: two buildings' names differ too little; rename one")
    weather = _weather(first.weather, placement, notices) if first.weather else None
    spec = ScenarioSpec(
        name=_slug(folder.resolve().name),
        timezone=timezone,
        slot_minutes=60,
        currency=currency,
        test_start=placement.first_day + timedelta(days=round(placement.days * (1 - TEST_SHARE))),
        prices=Path("prices.csv"),
        weather=Path("weather.csv") if first.weather else None,
        sites=sites,
    )
    histories = {
        site.id: _history(b, site, placement) for site, b in zip(sites, buildings.values(), strict=True)
    }
    kept_prices = prices.between(placement.start_s, placement.start_s + placement.days * DAY_S)
    return Converted(spec, histories, kept_prices, weather, list(dict.fromkeys(notices)))


def _place(path: Path, prices_path: Path, prices: TimeTable, slots: Slots) -> Placement:
    """The latest year with prices for the most whole weeks, moved up to three days to keep the weekdays."""
    first_row, days, month, day_of_month, weekday = _calendar(path)
    placements = []
    for year in range(slots.local(prices.start_s).year - 1, slots.local(prices.end_s).year + 1):
        nominal = date(year, month, 1) + timedelta(days=day_of_month - 1)
        first_day = nominal + timedelta(days=(weekday - nominal.weekday() + 3) % 7 - 3)
        start_s = _standard_midnight_s(first_day, slots)
        gaps = np.isnan([prices.values(name, start_s, 24 * days) for name in prices.columns]).any(axis=0)
        edges = np.flatnonzero(np.diff(~gaps.reshape(days, 24).any(axis=1), prepend=False, append=False))
        for begin, end in edges.reshape(-1, 2).tolist():
            day, weeks = first_day + timedelta(days=begin), (end - begin) // 7
            placements.append(Placement(first_row + 24 * begin, day, start_s + begin * DAY_S, 7 * weeks))
    best = max(placements, key=lambda placement: (placement.days, placement.start_s), default=None)
    if best is None or best.days < 7 * FEWEST_WEEKS:
        raise InputError(
            f"{prices_path}: the prices ({to_iso(prices.start_s)} to {to_iso(prices.end_s)}) do not cover "
            f"{FEWEST_WEEKS} weeks of the data set's season without a gap; export a whole year"
        )
    return best


def _calendar(path: Path) -> tuple[int, int, int, int, int]:
    """The row of the first midnight, the whole days from it, and its month, day of the month and weekday."""
    month, hour, day_type = read_columns(path, _CALENDAR, []).values()
    first_row = int(np.argmax(hour == 1))  # `hour` names the hour's end
    days = (len(hour) - first_row) // 24
    month, day_type = (values[first_row::24][:days] for values in (month, day_type))
    ordinary = np.flatnonzero(np.isin(day_type, range(1, 8)))  # 1 is Monday, and 8 a holiday
    if days < 7 * FEWEST_WEEKS:
        raise InputError(f"{path}: has {days} whole days; choose a data set of {FEWEST_WEEKS} weeks or more")
    if hour[first_row] != 1 or not len(ordinary) or not np.isin(month, range(1, 13)).all():
        raise InputError(f"{path}: month, hour and day_type must run from 1 to 12, 24 and 8; fetch it again")
    weekday = int(np.bincount((day_type[ordinary].astype(int) - 1 - ordinary) % 7).argmax())
    days_left = int(np.append(month != month[0], True).argmax())
    return first_row, days, int(month[0]), max(monthrange(2001, int(month[0]))[1] - days_left, 0) + 1, weekday


def _standard_midnight_s(day: date, slots: Slots) -> int:
    """CityLearn's rows never skip or repeat an hour."""
    noon = datetime(day.year, day.month, day.day, 12, tzinfo=slots.zone)
    offset = (noon.utcoffset() or timedelta()) - (noon.dst() or timedelta())
    return slots.floor((datetime(day.year, day.month, day.day, tzinfo=UTC) - offset).timestamp())


def _site(name: str, building: Building, notices: list[str]) -> SiteSpec:
    peak_kw = building.pv.attributes.nominal_power if building.pv else None
    battery = _battery(building.electrical_storage) if building.electrical_storage else None
    if (building.pv and peak_kw is None) or (building.electrical_storage and battery is None):
        notices.append(f"{name}: PV or a battery that has no size in the schema is left out")
    site_id = _slug(name)
    return SiteSpec(
        id=site_id,
        history=Path("sites", f"{site_id}.csv"),
        pv_peak_kw=peak_kw or None,
        curtailable=bool(peak_kw),
        battery=battery,
    )


def _battery(device: Device) -> ChargedBattery | None:
    """CityLearn's efficiency is that of a round trip."""
    rating = device.attributes
    if rating.capacity is None or rating.nominal_power is None:
        return None
    one_way = round((rating.efficiency or _DEFAULT_EFFICIENCY) ** 0.5, 4)
    return ChargedBattery(
        capacity_kwh=rating.capacity,
        min_kwh=round(rating.capacity * (1 - rating.depth_of_discharge), 6),
        max_charge_kw=rating.nominal_power,
        max_discharge_kw=rating.nominal_power,
        charge_efficiency=one_way,
        discharge_efficiency=one_way,
    )


def _history(building: Building, site: SiteSpec, placement: Placement) -> TimeTable:
    path, heater = building.energy_simulation, building.dhw_device
    columns = read_columns(path, ["non_shiftable_load", "solar_generation"], ["dhw_demand"])
    load_kw = columns["non_shiftable_load"]
    if heater and heater.type.endswith("ElectricHeater"):
        load_kw = load_kw + columns.get("dhw_demand", 0) / (
            heater.attributes.efficiency or _DEFAULT_EFFICIENCY
        )
    pv_kw = columns["solar_generation"] * (site.pv_peak_kw or 0) / 1000  # given in W per installed kW
    return placement.table(path, {"load_kw": load_kw.round(3), "pv_kw": pv_kw.round(3)})


def _weather(path: Path, placement: Placement, notices: list[str]) -> TimeTable:
    sources = [source for group in _WEATHER.values() for source in group]
    read = read_columns(path, sources, [source + _DAY_AHEAD for source in sources])
    columns = {name: np.sum([read[source] for source in group], axis=0) for name, group in _WEATHER.items()}
    for name, group in _WEATHER.items():
        if all(source + _DAY_AHEAD in read for source in group):
            predicted = np.sum([read[source + _DAY_AHEAD] for source in group], axis=0)[:-24]
            if np.isclose(predicted, columns[name][24:]).mean() > 0.99:
                notices.append("weather predictions that are copies of the future are left out")
            else:
                columns[f"{name}_forecast"] = np.r_[np.full(24, np.nan), predicted]
    return placement.table(path, {name: values.round(2) for name, values in columns.items()})


def _slug(name: str) -> str:
    """Safe as a file's name."""
    return re.sub(r"[\W_]+", "-", name.lower())[:64].strip("-") or "citylearn"
