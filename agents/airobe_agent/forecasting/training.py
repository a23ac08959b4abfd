"""When to train, on what, and the held-out forecasts that calibrate a new model from its first day."""

from dataclasses import dataclass, fields, replace

import numpy as np

from airobe_agent.forecasting.features import (
    IRRADIANCE,
    TEMPERATURE,
    WINDOW_DAYS,
    Description,
    Past,
    describe_load,
    describe_pv,
)
from airobe_agent.forecasting.journal import Entry
from airobe_agent.forecasting.trees import Trees, fit_trees
from airobe_core.fields import Model
from airobe_core.timetable import Floats

FEWEST_DAYS = 21
RETRAIN_DAYS = 21
_HELD_OUT_DAYS = 28
_WARM_UP_DAYS = 3  # the first days have too little before them to learn from
_BATCH_DAYS = 16  # describing a year at once would take 80 MB


class Trained(Model):
    day: int
    days_used: int
    with_weather: bool
    trees: Trees

    def predict(self, past: Past, solar: bool, described: Description) -> Floats:
        """Bands as (quantile, day, slot); NaN where PV depends on a weather forecast that is missing."""
        if not self.with_weather and not np.isnan(past.weather[: IRRADIANCE + 1]).all():
            described = describe(_without_forecasts(past), solar)
        bands_kw = self.trees.predict(described)
        if solar and self.with_weather:
            bands_kw[:, np.isnan(past.weather[IRRADIANCE, WINDOW_DAYS:])] = np.nan
        return bands_kw


@dataclass(frozen=True)
class Material:
    """The days before `day`, to learn from."""

    day: int
    past: Past
    solar: bool
    with_weather: bool
    power_kw: Floats  # of the described days; NaN where it is not to be learned

    @classmethod
    def of(cls, past: Past, solar: bool) -> "Material":
        """From days that end with today, whose weather says whether forecasts are to be had."""
        power_kw = past.power_kw[WINDOW_DAYS:-1].copy()
        foreseen = ~np.isnan(past.weather[IRRADIANCE if solar else TEMPERATURE, WINDOW_DAYS:])
        both_kw = np.where(foreseen[:-1], power_kw, np.nan)
        with_weather = bool(foreseen[-1].any()) and len(_good_days(both_kw, solar)) >= FEWEST_DAYS
        before = past.part(0, len(power_kw))
        before = before if with_weather else _without_forecasts(before)
        return cls(
            int(past.days[-1]), before, solar, with_weather, both_kw if solar and with_weather else power_kw
        )

    @property
    def good_days(self) -> list[int]:
        return _good_days(self.power_kw, self.solar)

    def calls_for_training(self, trained: Trained | None) -> bool:
        days = len(self.good_days)
        if days < FEWEST_DAYS or not trained:
            return days >= FEWEST_DAYS
        return (
            not 0 <= self.day - trained.day < RETRAIN_DAYS
            or days >= 1.3 * trained.days_used
            or (self.with_weather and not trained.with_weather)
        )


def describe(past: Past, solar: bool) -> Description:
    describe_days = describe_pv if solar else describe_load
    parts = [describe_days(past.part(first, _BATCH_DAYS)) for first in range(0, len(past.days), _BATCH_DAYS)]
    names = [field.name for field in fields(Description)]
    return Description(*(np.concatenate([getattr(part, name) for part in parts], axis=-2) for name in names))


def train(material: Material, hold_out: bool) -> tuple[Trained, list[Entry]]:
    """A model and, if asked, what one trained without the last days would have forecast for them."""
    days, good_days = describe(material.past, material.solar), material.good_days
    power_kw = material.power_kw.copy()
    power_kw[: good_days[_WARM_UP_DAYS]] = np.nan
    trees = fit_trees(days, power_kw)
    trained = Trained(
        day=material.day, days_used=len(good_days), with_weather=material.with_weather, trees=trees
    )
    if not hold_out:
        return trained, []
    held_out = good_days[-min(_HELD_OUT_DAYS, len(good_days) // 3) :]
    power_kw[held_out[0] :] = np.nan
    bands_kw = fit_trees(days, power_kw).predict(days)
    numbers = material.past.days.tolist()
    return trained, [Entry(numbers[row], days.profile_kw[:, row], bands_kw[:, row]) for row in held_out]


def _good_days(power_kw: Floats, solar: bool) -> list[int]:
    """The rows with some hours of data; for PV, of daylight."""
    telling = power_kw > 0 if solar else ~np.isnan(power_kw)
    return [int(row) for row in np.flatnonzero(telling.mean(axis=1) >= 1 / 8)]


def _without_forecasts(past: Past) -> Past:
    weather = past.weather.copy()
    weather[: IRRADIANCE + 1] = np.nan
    return replace(past, weather=weather)
