"""The paper's trees: for each weather type, three recursive LightGBM models chosen by grid search."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from airobe_agent.forecasting.days import Ints
from airobe_agent.forecasting.paper_cleaning import NIGHT_DAYS, cleaned, dark_times, night
from airobe_core.bands import QUANTILES
from airobe_core.messages import WEATHER_TYPES
from airobe_core.timetable import Floats

if TYPE_CHECKING:
    from lightgbm import Booster, Dataset

POOLED = "pooled"
INPUT_HOURS = 48
FEWEST_DAYS = 14  # for any model
FEWEST_TYPE_DAYS = 20  # fewer leave under five days to validate on
VALIDATION_SHARE = 0.25
LEAVES = (7, 31)
LEAF_ROWS = (10, 40)
TREES = (50, 100, 200)
_FIXED = {
    "objective": "quantile",
    "feature_pre_filter": False,  # lets one binned dataset serve the whole grid
    "learning_rate": 0.08,
    "max_bin": 63,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}


@dataclass(frozen=True)
class Series:
    """One quantity, and what is known of each slot beforehand."""

    power_kw: Floats
    context: Floats  # (slot, feature): calendar and weather
    weather_type: Ints  # an index into WEATHER_TYPES, or -1
    day_starts: Ints  # the slots at which local days begin
    per_day: int
    is_pv: bool

    @cached_property
    def lags(self) -> Ints:
        """Every slot of the last hour, then every whole hour, so that short slots add few inputs."""
        per_hour = self.per_day // 24
        return np.append(np.arange(1, per_hour), per_hour * np.arange(1, INPUT_HOURS + 1))


@dataclass(frozen=True)
class Choice:
    """One point of the hyperparameter grid."""

    leaves: int
    leaf_rows: int
    trees: int


@dataclass(frozen=True)
class Trio:
    """The 0.1, 0.5 and 0.9 models, and how they came about."""

    boosters: tuple["Booster", ...]
    choice: Choice
    days: int


Trios = Mapping[str, Trio]  # by weather type, and POOLED for the types that have none


def fit(series: Series) -> dict[str, Trio]:
    """Empty if there are too few days. The series is left as it is."""
    counted = ~(night(series.power_kw, series.per_day) & series.is_pv)
    series = replace(series, power_kw=cleaned(series.power_kw, series.per_day, counted))
    usable = ~np.isnan(series.power_kw) & counted
    usable[: series.lags[-1]] = False
    groups = {POOLED: (usable, FEWEST_DAYS)}
    for index, kind in enumerate(WEATHER_TYPES):
        groups[kind] = (usable & (series.weather_type == index), FEWEST_TYPE_DAYS)
    trios = {}
    for name, (chosen, fewest) in groups.items():
        rows = np.flatnonzero(chosen)
        days = series.day_starts[np.unique(np.searchsorted(series.day_starts, rows, side="right")) - 1]
        if len(days) >= fewest:
            trios[name] = _fit_trio(series, rows, days)
    return trios


def predict(trios: Trios, series: Series, origin: int, count: int) -> Floats:
    """(quantile, slot), from the power before `origin`. Each quantile's model is fed its own predictions."""
    by_type = [trios.get(name, trios[POOLED]) for name in (*WEATHER_TYPES, POOLED)]
    low_kw, mid_kw, high_kw = (
        _recurse([trio.boosters[level] for trio in by_type], series, np.array([origin]), count)[0]
        for level in range(len(QUANTILES))
    )
    return np.array([np.minimum(low_kw, mid_kw), mid_kw, np.maximum(high_kw, mid_kw)])


def _fit_trio(series: Series, rows: Ints, days: Ints) -> Trio:
    choice = _search(series, rows, days)
    data = _dataset(series, rows)
    return Trio(tuple(_train(data, choice, level) for level in QUANTILES), choice, len(days))


def _search(series: Series, rows: Ints, days: Ints) -> Choice:
    """The grid point whose day-ahead forecast is best on the last days, having learned from the others."""
    origins = days[int(len(days) * (1 - VALIDATION_SHARE)) :]
    data = _dataset(series, rows[rows < origins[0]])
    actual_kw = _ahead(series.power_kw, origins, series.per_day)
    errors_kw = {}
    for leaves, leaf_rows in itertools.product(LEAVES, LEAF_ROWS):
        booster = _train(data, Choice(leaves, leaf_rows, max(TREES)), level=0.5)
        for trees in TREES:
            every_type = [booster] * (len(WEATHER_TYPES) + 1)
            path_kw = _recurse(every_type, series, origins, series.per_day, trees)
            errors_kw[Choice(leaves, leaf_rows, trees)] = float(np.nansum(np.abs(path_kw - actual_kw)))
    return min(errors_kw, key=errors_kw.__getitem__)


def _dataset(series: Series, rows: Ints) -> "Dataset":
    import lightgbm

    inputs = np.c_[series.power_kw[rows[:, None] - series.lags], series.context[rows]]
    return lightgbm.Dataset(inputs, series.power_kw[rows], params=_FIXED)


def _train(data: "Dataset", choice: Choice, level: float) -> "Booster":
    import lightgbm

    shape = {"num_leaves": choice.leaves, "min_data_in_leaf": choice.leaf_rows, "alpha": level}
    return lightgbm.train({**_FIXED, **shape}, data, choice.trees)


def _recurse(
    boosters: list["Booster"], series: Series, origins: Ints, count: int, trees: int | None = None
) -> Floats:
    """Predict one slot, append it to the inputs, and go on. `boosters` is indexed by weather type."""
    past_kw = _ahead(series.power_kw, origins - NIGHT_DAYS * series.per_day, NIGHT_DAYS * series.per_day)
    days_kw = past_kw.reshape(len(origins), NIGHT_DAYS, series.per_day)
    awake = ~(dark_times(days_kw) & series.is_pv)
    window = int(series.lags[-1])
    path_kw = np.c_[_filled(days_kw)[:, -window:], np.zeros((len(origins), count))]
    first_use = np.array([boosters.index(booster) for booster in boosters])
    for step in range(count):
        slots = np.minimum(origins + step, len(series.power_kw) - 1)
        inputs = np.hstack([path_kw[:, window + step - series.lags], series.context[slots]])
        models = np.where(awake[:, step % series.per_day], first_use[series.weather_type[slots]], -1)
        for model in set(models.tolist()) - {-1}:
            cases = models == model
            found_kw = boosters[model].predict(inputs[cases], num_iteration=trees, num_threads=1)
            path_kw[cases, window + step] = np.maximum(np.asarray(found_kw), 0)
    ahead_kw: Floats = path_kw[:, window:]
    return ahead_kw


def _ahead(power_kw: Floats, origins: Ints, count: int) -> Floats:
    """(origin, slot), with NaN outside the series."""
    slots = origins[:, None] + np.arange(count)
    found_kw: Floats = power_kw.take(slots, mode="clip")
    found_kw[(slots < 0) | (slots >= len(power_kw))] = np.nan
    return found_kw


def _filled(days_kw: Floats) -> Floats:
    """(case, day, time of day) as (case, slot). A gap takes the last value measured at its time of day."""
    filled_kw = days_kw.copy()
    for day in range(1, filled_kw.shape[1]):
        np.copyto(filled_kw[:, day], filled_kw[:, day - 1], where=np.isnan(filled_kw[:, day]))
    return filled_kw.reshape(len(filled_kw), -1)
