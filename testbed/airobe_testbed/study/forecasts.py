"""Train the paper's forecaster once, before `test_start`, and forecast each test day at its midnight."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from airobe_agent.forecasting.paper_model import TYPE_COLUMN, Lesson, PaperModel
from airobe_agent.forecasting.paper_trees import FEWEST_DAYS, POOLED
from airobe_core.bands import Bands
from airobe_core.errors import InputError
from airobe_core.messages import WEATHER_TYPES, WeatherType
from airobe_core.timetable import Floats, TimeTable
from airobe_testbed.scenario import Scenario
from airobe_testbed.scores import baseline_bands
from airobe_testbed.study.days import Broadcasts, Day

# How a day's model is chosen. The first is what an agent does; the last is hindsight.
EXPECTED, OBSERVED = "expected type", "observed type"
LABELS = {"load": "load", "pv": "PV"}


@dataclass(frozen=True)
class Quantity:
    """Load or PV over the test period, as (site, slot). Sites without it hold zeros."""

    name: str
    rows: list[int]  # the sites that have it
    actual_kw: Floats
    variants: Mapping[str, Bands]
    baseline: Bands

    @property
    def bands(self) -> Bands:
        return next(iter(self.variants.values()))

    @property
    def label(self) -> str:
        return LABELS[self.name]

    @property
    def featured(self) -> int:
        """The site that the figures show: as in the paper, the last."""
        return self.rows[-1]


@dataclass(frozen=True)
class Trial:
    scenario: Scenario
    days: list[Day]
    broadcasts: Broadcasts
    load: Quantity
    pv: Quantity
    models: pd.DataFrame
    stand_in_slots: int  # over all sites: where the model lacked an input, and the baseline took its place

    @property
    def site_ids(self) -> list[str]:
        return self.scenario.site_ids

    @property
    def quantities(self) -> list[Quantity]:
        """Those that some site has, in the order of the paper's tables."""
        return [quantity for quantity in (self.pv, self.load) if quantity.rows]

    @cached_property
    def times_s(self) -> NDArray[np.int64]:
        return self.scenario.slots.times(self.days[0].start_s, self.days[-1].slots.stop)

    def slots_of(self, weather_type: str) -> NDArray[np.bool_]:
        """The slots of the days that turned out to be of this type."""
        return np.concatenate([np.full(day.count, day.observed == weather_type) for day in self.days])


@dataclass(frozen=True)
class _SiteResult:
    variants: dict[str, Floats]  # (quantile, slot)
    models: list[dict[str, Any]]


def part(bands: Bands, index: Any) -> Bands:
    return Bands(bands.low[index], bands.mid[index], bands.high[index])


def series_of(scenario: Scenario) -> list[tuple[int, str]]:
    """The (site, quantity) pairs to forecast."""
    sites = list(enumerate(scenario.spec.sites))
    return [(row, "load") for row, _ in sites] + [(row, "pv") for row, site in sites if scenario.has_pv(site)]


def run_trial(
    scenario: Scenario, days: list[Day], broadcasts: Broadcasts, advance: Callable[[], None]
) -> Trial:
    def work(series: tuple[int, str]) -> _SiteResult:
        result = _forecast_site(scenario, scenario.site_ids[series[0]], series[1], days, broadcasts)
        advance()
        return result

    def measured_slots(series: tuple[int, str]) -> int:
        history = scenario.known_history(scenario.site_ids[series[0]], scenario.start_s)
        return int(np.count_nonzero(history.columns[f"{series[1]}_kw"] > 0))

    series = sorted(series_of(scenario), key=measured_slots)  # too short a history is then refused at once
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))  # LightGBM releases the interpreter's lock
    try:
        results = dict(sorted(zip(series, pool.map(work, series), strict=True)))
    finally:
        pool.shutdown(cancel_futures=True)
    load, pv = (_quantity(scenario, name, days, results) for name in LABELS)
    models = pd.DataFrame([row for result in results.values() for row in result.models])
    stand_in_slots = sum(int(np.isnan(result.variants[POOLED][1]).sum()) for result in results.values())
    return Trial(scenario, days, broadcasts, load, pv, models, stand_in_slots)


def _forecast_site(
    scenario: Scenario, site: str, name: str, days: list[Day], broadcasts: Broadcasts
) -> _SiteResult:
    model = _train(scenario, site, name, broadcasts.behind)
    paths: dict[str, list[Floats]] = {EXPECTED: [], POOLED: [], OBSERVED: []}
    for day in days:
        history, weather = scenario.known_history(site, day.start_s), broadcasts.ahead[day.date]
        kinds = {EXPECTED: day.expected, POOLED: None, OBSERVED: day.observed}
        by_kind = {kind: model.forecast(history, _as_type(weather, kind)) for kind in set(kinds.values())}
        for variant, kind in kinds.items():
            paths[variant].append(by_kind[kind])
    kept = paths if set(model.trios) & set(WEATHER_TYPES) else {POOLED: paths[POOLED]}
    models = [
        {"site": site, "quantity": name, "model": kind, "days": trio.days, **vars(trio.choice)}
        for kind, trio in model.trios.items()
    ]
    return _SiteResult({variant: np.hstack(path) for variant, path in kept.items()}, models)


def _as_type(weather: TimeTable, kind: WeatherType | None) -> TimeTable:
    types = np.full(len(weather), WEATHER_TYPES.index(kind) if kind else np.nan)
    return replace(weather, columns={**weather.columns, TYPE_COLUMN: types})


def _train(scenario: Scenario, site: str, name: str, weather: TimeTable) -> PaperModel:
    history = scenario.known_history(site, scenario.start_s)
    model = Lesson.of(history, f"{name}_kw", scenario.slots, weather, scenario.start_s).learn()
    if model is None:
        path = scenario.spec.sites[scenario.site_ids.index(site)].history
        raise InputError(
            f"{path}: the forecaster needs {FEWEST_DAYS + 2} days of {name}_kw before test_start "
            f"({scenario.spec.test_start}); add history, or in {scenario.path} drop the site or start later"
        )
    return model


def _quantity(
    scenario: Scenario, name: str, days: list[Day], results: Mapping[tuple[int, str], _SiteResult]
) -> Quantity:
    own = {row: result.variants for (row, quantity), result in results.items() if quantity == name}
    start_s, count, column = days[0].start_s, days[-1].slots.stop, f"{name}_kw"
    typed = any(EXPECTED in variants for variants in own.values())
    shape = (3, len(scenario.site_ids), count)
    variants = {variant: np.zeros(shape) for variant in ([EXPECTED, POOLED, OBSERVED] if typed else [POOLED])}
    baseline_kw, actual_kw = np.zeros(shape), np.zeros(shape[1:])
    for row, found in own.items():
        history = scenario.histories[scenario.site_ids[row]]
        usual = baseline_bands(history, column, start_s, count)
        baseline_kw[:, row] = usual.low, usual.mid, usual.high
        for variant, bands_kw in variants.items():
            found_kw = found.get(variant, found[POOLED])
            bands_kw[:, row] = np.where(np.isnan(found_kw), np.nan_to_num(baseline_kw[:, row]), found_kw)
        actual_kw[row] = history.values(column, start_s, count)
    bands = {variant: Bands(*bands_kw) for variant, bands_kw in variants.items()}
    return Quantity(name, list(own), actual_kw, bands, Bands(*baseline_kw))
