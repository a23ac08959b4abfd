"""A scenario: a community, its prices and weather, and what its sites used and made."""

import hashlib
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from difflib import get_close_matches
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from airobe_coordinator.config.sites import FeederSettings, SiteRatings, SiteSettings, check_network
from airobe_coordinator.feeds.cents import cents_doubt
from airobe_core.battery import ChargedBattery, Fleet
from airobe_core.documents import load_toml
from airobe_core.errors import InputError
from airobe_core.fields import Amount, LocalPath, Model, Name, SlotMinutes, Timezone
from airobe_core.messages import Text
from airobe_core.slots import HOUR_S, Slots, to_iso
from airobe_core.stores import MAX_STORES
from airobe_core.tables.sheet import listed
from airobe_core.tables.standard import read_history, read_weather
from airobe_core.terms import Grid, Market
from airobe_core.textfiles import no_such_file
from airobe_core.timetable import Floats, TimeTable
from airobe_testbed.arguments import as_path, keyed_by_text
from airobe_testbed.imperfections import Imperfections
from airobe_testbed.loads.appliance import ApplianceSpec
from airobe_testbed.loads.car import CarSpec
from airobe_testbed.loads.heater import HeaterSpec
from airobe_testbed.loads.simulated import LoadSpec
from airobe_testbed.scenario_prices import ScenarioPrices, open_prices, price_file

log = logging.getLogger(__name__)

_LOAD_FILES: Any = {"cars": {"__all__": {"sessions"}}, "heaters": {"__all__": {"demand"}}}
PUBLICATION_HOUR = 13  # local time at which tomorrow's prices and weather forecast become known


class SiteSpec(Model):
    """One of a scenario's `[[sites]]`."""

    id: Name
    history: LocalPath
    name: Text | None = None
    pv_peak_kw: Amount | None = None
    curtailable: bool = False
    battery: ChargedBattery | None = None
    wind_peak_kw: Amount | None = None
    curtail_price: Amount = 0.0
    grid_charging: bool = True
    battery_export: bool = True
    ac_limit_kw: Amount | None = None
    feeder: Name | None = None
    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None
    detail: LocalPath | None = None
    devices: Imperfections | None = None
    cars: list[CarSpec] = []
    heaters: list[HeaterSpec] = []
    appliances: list[ApplianceSpec] = []

    @property
    def loads(self) -> list[LoadSpec]:
        return [*self.cars, *self.heaters, *self.appliances]

    @model_validator(mode="after")
    def _few_distinct_loads(self) -> Self:
        if len({load.id for load in self.loads}) < len(self.loads) or len(self.loads) > MAX_STORES // 2:
            raise ValueError(
                f"give its cars, heaters and appliances, up to {MAX_STORES // 2}, each another id"
            )
        return self

    @model_validator(mode="after")
    def _energy_fits(self) -> Self:
        if self.battery and self.battery.start_kwh > self.battery.capacity_kwh:
            raise ValueError("battery.energy_kwh is above capacity_kwh; give it in kWh, not in percent")
        return self


class ScenarioSpec(Model):
    """A scenario's TOML file."""

    name: Name
    timezone: Timezone
    slot_minutes: SlotMinutes
    currency: Name
    test_start: date = Field(ge=date(1971, 1, 1), le=date(2199, 1, 1))
    prices: ScenarioPrices
    weather: LocalPath | None = None
    grid: Grid = Grid()
    market: Market | None = None
    step_seconds: int | None = Field(None, ge=1, le=3600)
    devices: Imperfections | None = None
    feeders: list[FeederSettings] = Field([], max_length=1000)
    sites: list[SiteSpec] = Field(min_length=1, max_length=10_000)

    @model_validator(mode="after")
    def _distinct_ids(self) -> Self:
        seen: set[str] = set()
        for site in self.sites:
            if site.id in seen:
                raise ValueError(f"two sites have the id {site.id!r}; rename one")
            seen.add(site.id)
        check_network(self.feeders, self.ratings, SiteRatings())
        if self.step_seconds and self.slot_minutes * 60 % self.step_seconds:
            raise ValueError(
                f"step_seconds must divide a slot of {self.slot_minutes} minutes; use 5, 10 or 60"
            )
        return self

    @model_validator(mode="after")
    def _windows_fit(self) -> Self:
        by_slots = self.step_seconds in (None, self.slot_minutes * 60)
        for site in self.sites if by_slots else ():
            for appliance in site.appliances:
                if not appliance.fits_slots(self.slot_minutes):
                    raise ValueError(
                        f"sites[{site.id!r}].appliances[{appliance.id!r}]: it can only start with a slot of "
                        f"{self.slot_minutes} minutes, and then its hours do not fit before end; "
                        "widen the window, or use shorter slots or step_seconds"
                    )
        return self

    @property
    def ratings(self) -> list[SiteSettings]:
        """What the operator knows of each site: its place in the grid."""
        keys = {"id", "feeder", "import_limit_kw", "export_limit_kw"}
        return [SiteSettings(**site.model_dump(include=keys)) for site in self.sites]

    def imperfections(self, site: SiteSpec) -> Imperfections:
        """The scenario's, with the site's own."""
        return Imperfections().with_changes(self.devices).with_changes(site.devices)


@dataclass(frozen=True)
class Scenario:
    """The whole truth. Controllers get only what the `known_*` methods return."""

    path: Path
    spec: ScenarioSpec
    slots: Slots
    histories: dict[str, TimeTable]
    prices: TimeTable
    weather: TimeTable | None  # hourly
    load_tables: dict[tuple[str, str], Any] = field(default_factory=dict)  # by site and load
    changes: Mapping[str, Any] = field(default_factory=dict)  # to its file's keys

    def __repr__(self) -> str:
        return f"<Scenario {self.spec.name!r}: {len(self.spec.sites)} sites, run from {self.spec.test_start}>"

    @property
    def step_s(self) -> int:
        """Of the world; a whole slot unless it runs in steps."""
        return self.spec.step_seconds or self.slots.seconds

    @property
    def in_steps(self) -> bool:
        return self.step_s < self.slots.seconds

    @property
    def site_ids(self) -> list[str]:
        return [site.id for site in self.spec.sites]

    @property
    def start_s(self) -> int:
        return self.slots.floor(self.slots.midnight(self.spec.test_start))

    @property
    def fleet(self) -> Fleet:
        return Fleet.of([site.battery for site in self.spec.sites])

    @property
    def start_kwh(self) -> Floats:
        return np.array([site.battery.start_kwh if site.battery else 0.0 for site in self.spec.sites])

    @property
    def fingerprint(self) -> str:
        """The same on two machines only if they would run the same scenario with the same code."""
        digest = hashlib.sha256(f"{version('airobe')} {self.spec.name} {self.start_s} {self.step_s}".encode())
        for site in self.spec.sites:
            digest.update(
                site.model_dump_json(exclude={"history": True, "detail": True, **_LOAD_FILES}).encode()
            )
            digest.update(np.nan_to_num(self.histories[site.id].columns["load_kw"]).tobytes())
        return digest.hexdigest()

    def truth(self, column: str, start_s: int, count: int) -> Floats:
        """`load_kw`, `pv_kw` or `wind_kw` as (site, slot)."""
        tables = self.histories.values()
        return np.array(
            [t.values(column, start_s, count) if column in t.columns else np.zeros(count) for t in tables]
        )

    def has_pv(self, site: SiteSpec) -> bool:
        if site.pv_peak_kw is not None:
            return site.pv_peak_kw > 0
        return bool(np.nansum(self.histories[site.id].columns["pv_kw"]) > 0)

    def has_wind(self, site: SiteSpec) -> bool:
        if site.wind_peak_kw is not None:
            return site.wind_peak_kw > 0
        return bool(np.nansum(self.histories[site.id].columns.get("wind_kw", 0)) > 0)

    def slots_to_run(self, days: int | None) -> int:
        """Slots from `test_start` for so many local days, or to the end of the data. Refuses gaps in them."""
        tables = {site.history: self.histories[site.id] for site in self.spec.sites}
        tables[price_file(self.spec.prices) or self.path] = self.prices
        shortest = min(tables, key=lambda path: tables[path].end_s)
        last_s = tables[shortest].end_s
        end_s = last_s if days is None else self.slots.day_start(self.start_s, days)
        if last_s <= self.start_s:
            raise InputError(
                f"{shortest}: ends at {to_iso(last_s)}; set an earlier test_start in {self.path}"
            )
        if end_s > last_s:
            raise InputError(f"{shortest}: ends at {to_iso(last_s)}, before day {days} does; lower --days")
        count = self.slots.count(self.start_s, end_s)
        for path, table in tables.items():
            if table.start_s > self.start_s:
                raise InputError(
                    f"{path}: starts at {to_iso(table.start_s)}; set a later test_start in {self.path}"
                )
            for column in table.columns:
                gaps = np.flatnonzero(np.isnan(table.values(column, self.start_s, count)))
                if len(gaps):
                    first = to_iso(self.start_s + int(gaps[0]) * self.slots.seconds)
                    hint = "" if table is self.prices else " with `airobe import meter --fill-gaps`"
                    raise InputError(
                        f"{path}: {column} is missing in {len(gaps)} slots of the run, first at {first}; "
                        f"fill them in{hint}, or avoid them with test_start and --days"
                    )
        return count

    def published_until_s(self, now_s: float) -> int:
        return self.slots.day_start(now_s, 2 if self.slots.local(now_s).hour >= PUBLICATION_HOUR else 1)

    def known_history(self, site: str, now_s: float) -> TimeTable:
        table = self.histories[site]
        return table.between(table.start_s, self.slots.floor(now_s))

    def known_prices(self, now_s: float) -> TimeTable:
        return self.prices.between(self.prices.start_s, self.published_until_s(now_s))

    def known_weather(self, now_s: float) -> TimeTable | None:
        if self.weather is None:
            return None
        known = self.weather.between(self.weather.start_s, self.published_until_s(now_s))
        unfinished = known.times_s + HOUR_S > now_s
        for name, values in known.columns.items():
            if not name.endswith("_forecast"):
                values[unfinished] = np.nan
        return known


def no_such_site(site: str, known: list[str]) -> str:
    return f"the scenario has no site {site!r}; did you mean {get_close_matches(site, known, 1, 0)[0]!r}?"


def load_scenario(path: Path | str, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario and its tables. `changes` take the place of the file's keys, which dots may nest."""
    path = as_path("path", path, "the path of a scenario's file")
    if changes is not None and not keyed_by_text(changes):
        raise InputError('changes: give a dict of keys and values, as {"grid.import_limit_kw": 11}')
    return replace(open_scenario(path, load_toml(path, ScenarioSpec, changes)), changes=changes or {})


def as_scenario(given: Scenario | Path | str) -> Scenario:
    """A path is loaded."""
    if isinstance(given, Scenario):
        return given
    return load_scenario(as_path("scenario", given, "a path, or what load_scenario or make_scenario returns"))


def with_paths(keys: Any, change: Callable[[Path], Path]) -> Any:
    """A copy of a scenario's keys in which each path is changed."""
    if isinstance(keys, dict):
        return {key: with_paths(item, change) for key, item in keys.items()}
    if isinstance(keys, list):
        return [with_paths(item, change) for item in keys]
    return change(keys) if isinstance(keys, Path) else keys


def open_scenario(path: Path, spec: ScenarioSpec) -> Scenario:
    """Read the tables that a scenario's file names."""
    slots = Slots(spec.slot_minutes, spec.timezone)
    named = {site.history: f"sites[{site.id!r}].history" for site in spec.sites}
    others = {site.detail: f"sites[{site.id!r}].detail" for site in spec.sites if spec.step_seconds}
    others |= {
        load.file: f"sites[{site.id!r}], {load.kind} {load.id!r}"
        for site in spec.sites
        for load in site.loads
    }
    for file, key in [
        *named.items(),
        *others.items(),
        (price_file(spec.prices), "prices"),
        (spec.weather, "weather"),
    ]:
        if file is not None and not os.path.exists(file):  # noqa: PTH110 - Path.exists raises on absurd names
            raise InputError(f"{path}: {key}: {no_such_file(file)}")
    if (spec.step_seconds or slots.seconds) == slots.seconds:
        steps = "a run in steps shorter than a slot; give --step-seconds 10, or step_seconds in the file"
        if spec.devices or any(site.devices for site in spec.sites):
            raise InputError(f"{path}: devices: imperfect devices need {steps}")
        if spec.grid.netting == "instant":
            log.warning("%s: grid.netting: counting import and export apart needs %s", path, steps)
    histories = {file: read_history(file, slots) for file in named}
    for site in spec.sites:
        wind_kw = histories[site.history].columns.get("wind_kw")
        if bool(site.wind_peak_kw) and wind_kw is None:
            raise InputError(f"{site.history}: has no wind_kw, which wind_peak_kw in {path} asks for; add it")
    span_s = min(t.start_s for t in histories.values()), max(t.end_s for t in histories.values())
    scenario = Scenario(
        path,
        spec,
        slots,
        histories={site.id: histories[site.history] for site in spec.sites},
        prices=open_prices(spec.prices, slots, spec.currency, *span_s),
        weather=read_weather(spec.weather, spec.timezone) if spec.weather else None,
        load_tables={(site.id, load.id): load.read(slots) for site in spec.sites for load in site.loads},
    )
    fees = None if isinstance(spec.prices, Path) else spec.prices
    if doubt := cents_doubt(fees, scenario.prices, spec.currency):
        log.warning("%s: prices: %s", path, doubt)
    _warn_of_unforecast_wind(scenario)
    return scenario


def _warn_of_unforecast_wind(scenario: Scenario) -> None:
    turbines = [site.id for site in scenario.spec.sites if scenario.has_wind(site)]
    if not turbines:
        return
    if weather := scenario.weather:
        speeds = weather.columns.get("wind_m_s_forecast")
        if speeds is not None and not np.isnan(speeds[weather.times_s >= scenario.start_s]).all():
            return
    log.warning(
        "%s: the wind forecast of %s will be poor; give a weather table with wind_m_s_forecast for the days "
        "that are run",
        scenario.path,
        listed(turbines, 3),
    )
