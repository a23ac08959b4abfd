"""What is known of a day before it begins: recent history as bands, and the features for the trees."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from airobe_agent.forecasting.days import Ints, weekday
from airobe_agent.forecasting.statistics import decay, mean, quantiles, ratio
from airobe_core.timetable import Floats

WINDOW_DAYS = 42
TEMPERATURE, HUMIDITY, IRRADIANCE, WEATHER_TYPE = range(4)  # the rows of `Past.weather`

_CLEAR_DAYS = 14  # a slot's highest PV in so many days stands for a clear sky
_NIGHT_SHARE = 0.0003  # of the peak; below it is an inverter's noise
_NEIGHBOUR_WEIGHT = 0.2


@dataclass(frozen=True)
class Past:
    """Days from `first_day`. The first `WINDOW_DAYS` only lead up to those that are described."""

    first_day: int
    power_kw: Floats  # (day, slot)
    weather: Floats  # (row, day, slot), as forecast
    habits_kw: Floats  # (2, day, slot): long-run means of the earlier days of its kind, and of its weekday

    @classmethod
    def of(cls, first_day: int, power_kw: Floats, weather: Floats, solar: bool = False) -> "Past":
        if solar:  # the sun has no habits
            return cls(first_day, power_kw, weather, np.empty((0, *power_kw.shape)))
        weekdays = weekday(first_day + np.arange(len(power_kw)))
        habits_kw = [_long_run(power_kw, weekdays // 5, 60), _long_run(power_kw, weekdays, 90)]
        return cls(first_day, power_kw, weather, np.array(habits_kw))

    @property
    def days(self) -> Ints:
        return self.first_day + np.arange(WINDOW_DAYS, len(self.power_kw))

    def copy(self) -> "Past":
        """So that a part does not keep the whole in memory."""
        return Past(self.first_day, self.power_kw.copy(), self.weather.copy(), self.habits_kw.copy())

    def part(self, first: int, count: int) -> "Past":
        """So many of the described days, with their lead-up."""
        rows = slice(first, first + WINDOW_DAYS + count)
        return Past(
            self.first_day + first, self.power_kw[rows], self.weather[:, rows], self.habits_kw[:, rows]
        )


@dataclass(frozen=True)
class Description:
    """Each array ends in (day, slot). The model learns (power - anchor) / scale."""

    profile_kw: Floats  # (quantile, ...): recent history alone
    anchor_kw: Floats  # (quantile, ...): where the model starts from
    scale_kw: Floats  # zero at night
    trends: Floats  # (feature, ...): those that act in proportion
    conditions: Floats  # (feature, ...): the others


def describe_load(past: Past) -> Description:
    before = _before(past.power_kw)
    hour = before.shape[1] // 24
    today = weekday(past.days)[:, None, None]
    then = (today + np.arange(-WINDOW_DAYS, 0)) % 7
    weekend = then >= 5
    same_day, same_kind = then == today, weekend == (today >= 5)
    recent = _pooled_quantiles(before, _fading(7))
    alike = quantiles(before, _fading(10) * (0.02 + same_kind + 2 * same_day))
    profile = (recent + alike) / 2
    daily = mean(before.swapaxes(1, 2))
    scale = np.maximum(mean(daily, _fading(7)), 1e-3)[:, None]
    last, usual = _latest(before), mean(before, _fading(7))
    # How the last day compared with earlier days of its kind, and with the same day a week before.
    surprise = last - mean(before[..., :-1], (_fading(10) * (weekend == weekend[..., -1:]))[..., :-1])
    unlike_last_week = abs(last - before[..., -8])
    levels = [
        *(*recent[::2], *alike, usual, last),
        *past.habits_kw[:, WINDOW_DAYS:],
        *(_latest(before, same_kind), mean(before, _fading(2) * same_kind)),
        *(_latest(before, same_day), mean(before, _fading(10) * same_day)),
    ]
    changes = [
        *(mean(surprise[:, -hours * hour :])[:, None] for hours in (1, 5, 24)),
        _smoothed(mean(before, _fading(2)) - usual, 2 * hour),
        mean(daily, _fading(3))[:, None] - scale,
    ]
    temperature, sun = (_or_latest(past.weather[row]) for row in (TEMPERATURE, IRRADIANCE))
    conditions = [
        np.arange(before.shape[1]),
        today[..., 0],
        profile[1] / scale,
        ratio(mean(unlike_last_week), mean(abs(surprise)))[:, None],
        mean(unlike_last_week[:, -6 * hour :])[:, None] / scale,
        abs(before[..., -7] - before[..., -14]) / scale,
        temperature,
        mean(temperature - mean(_before(past.weather[TEMPERATURE]), _fading(5)))[:, None],
        sun,
        past.weather[WEATHER_TYPE, WINDOW_DAYS:],
    ]
    trends = _stack([*(level - profile[1] for level in levels), *changes], last) / scale
    anchor = (profile + profile[1]) / 2
    return Description(profile, anchor, np.broadcast_to(scale, last.shape), trends, _stack(conditions, last))


def describe_pv(past: Past) -> Description:
    before = _before(past.power_kw)
    hour = before.shape[1] // 24
    clear = _highest(before)
    peak = np.fmax.reduce(clear, axis=-1, keepdims=True)
    scale = np.where(clear <= _NIGHT_SHARE * peak, 0.0, clear + 0.05 * peak)
    recent, fresh = quantiles(before, _fading(8)), quantiles(before, _fading(4))
    profile = (recent + fresh) / 2
    weather = past.weather[:, WINDOW_DAYS:]
    sun, sun_before = weather[IRRADIANCE], _before(past.weather[IRRADIANCE])
    # What each slot has lately made of its irradiance takes in the panels' size, direction and shade.
    both = ~np.isnan(before + sun_before) * _fading(7)
    converted = np.minimum(
        sun * np.nan_to_num(ratio(mean(before, both), mean(sun_before, both))), 1.2 * scale
    )
    anchor = np.where(np.isnan(sun), profile, converted)
    clearness = ratio(mean(before.swapaxes(1, 2)), mean(clear)[:, None])
    last, sun_clear = _latest(before), _highest(sun_before)
    evening = np.nancumsum(clear, axis=-1) > 0.75 * np.nansum(clear, axis=-1, keepdims=True)
    brightness = ratio(sun, sun_clear)
    trends = [
        *(ratio(level - anchor[1], scale) for level in (*recent, fresh[1], last, clear)),
        *(np.roll(brightness, shift, axis=-1) - brightness for shift in (hour, -hour)),
    ]
    conditions = [
        np.arange(before.shape[1]),
        ratio(anchor[1], scale),
        ratio(clear, peak),
        _latest(clearness)[:, None],
        mean(clearness, _fading(3))[:, None],
        ratio(mean(last, evening), mean(clear, evening))[:, None],
        brightness,
        ratio(mean(sun), mean(sun_clear))[:, None],
        *weather,
    ]
    return Description(profile, anchor, scale, _stack(trends, last), _stack(conditions, last))


def _fading(half_life_days: float) -> Floats:
    return decay(WINDOW_DAYS, half_life_days)


def _stack(features: Sequence[ArrayLike], like: Floats) -> Floats:
    table = np.empty((len(features), *like.shape))
    for row, feature in zip(table, features, strict=True):
        row[:] = feature
    return table


def _before(table: Floats) -> Floats:
    """(day, slot) as (described day, slot, the days before it, oldest first)."""
    return sliding_window_view(table[:-1], WINDOW_DAYS, axis=0)


def _latest(before: Floats, among: NDArray[np.bool_] | bool = True) -> Floats:
    """The newest known value."""
    return mean(before, _fading(0.1) * among)


def _or_latest(table: Floats) -> Floats:
    return np.where(np.isnan(table[WINDOW_DAYS:]), _latest(_before(table)), table[WINDOW_DAYS:])


def _long_run(table: Floats, groups: Ints, half_life_days: float) -> Floats:
    """For each day, the fading mean of all earlier days in its group."""
    weights = ~np.isnan(table) * decay(len(table), half_life_days)[:, None]
    weighted = np.where(weights > 0, table, 0.0) * weights
    means = np.full_like(table, np.nan)
    for group in range(groups.max() + 1):
        rows = np.flatnonzero(groups == group)
        means[rows[1:]] = ratio(weighted[rows[:-1]].cumsum(axis=0), weights[rows[:-1]].cumsum(axis=0))
    return means


def _highest(before: Floats) -> Floats:
    lately: Floats = np.fmax.reduce(before[..., -_CLEAR_DAYS:], axis=-1)
    ever: Floats = np.fmax.reduce(before, axis=-1)
    return np.where(np.isnan(lately), ever, lately)


def _pooled_quantiles(before: Floats, weights: Floats) -> Floats:
    """The neighbouring slots count a little too, as habits are not punctual."""
    pooled = np.concatenate([before, np.roll(before, 1, axis=1), np.roll(before, -1, axis=1)], axis=-1)
    return quantiles(pooled, np.concatenate([weights, *[_NEIGHBOUR_WEIGHT * weights] * 2]))


def _smoothed(table: Floats, reach: int) -> Floats:
    around = (np.arange(table.shape[1])[:, None] + np.arange(-reach, reach + 1)) % table.shape[1]
    return mean(table[:, around])
