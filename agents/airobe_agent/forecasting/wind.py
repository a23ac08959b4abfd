"""The forecaster of a wind turbine: its power's distribution for each forecast wind speed.

The distribution is counted from the site's history, on top of a generic power curve. The last measurement
shifts and narrows the next hours through a Gaussian copula: its normal score z carries over as

    z(lead) ~ N(rho(lead) z, 1 - rho(lead)^2)

with rho the autocorrelation of the past scores. Nothing is stored, as learning takes milliseconds.
"""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from airobe_agent.forecasting.cleaning import without_dead_stretches
from airobe_agent.forecasting.days import Ints
from airobe_agent.forecasting.sky import Sky
from airobe_agent.forecasting.statistics import decay
from airobe_core.bands import QUANTILES, Bands
from airobe_core.fields import LARGEST
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import Floats, TimeTable

_HISTORY_DAYS = 400
_HALF_LIFE_DAYS = 90
_SMOOTHING_HOURS = 3.0  # a forecast has the wind's changes some hours early or late
_SPEED_STEP_M_S = 0.25
_SPEEDS_M_S = np.arange(0, 35, _SPEED_STEP_M_S)
_ANY_SPEED = len(_SPEEDS_M_S)  # the row for slots without a wind forecast
_KERNEL_M_S = 0.5
# Edges of the power's bins, as shares of the highest. The outer two hold only standstill and full power.
_EDGES = np.array([0.0, *np.sin(np.linspace(0, np.pi / 2, 49)) ** 2, 1.0])
# The generic turbine, and the wind that it meets.
_CUT_IN_M_S, _RATED_M_S, _CUT_OUT_M_S = 3.0, 12.0, 25.0
_FORECAST_ERROR_M_S = 1.5
_HUB_GAIN, _HUB_DOUBT = 1.25, 0.35  # of the forecast speed, which is mostly for a lower height than the hub
_MEAN_SPEED_M_S = 6.0
_PRIOR_HOURS = 3.0  # the generic curve's weight at each speed
_PRIOR_ANY_SPEED_HOURS = 48.0
_LAGS_HOURS = np.array([0.25, 0.5, 1, 2, 3, 6, 12, 24, 48])
_USUAL_MEMORY_HOURS = 5.0
_PRIOR_MEMORY_DAYS = 5.0  # the weight of the usual memory against the site's own
_SCORES = np.linspace(-3.5, 3.5, 141)
_PROBABILITIES = np.array([NormalDist().cdf(score) for score in _SCORES])
_BAND_SCORES = np.interp(QUANTILES, _PROBABILITIES, _SCORES)[:, None]


@dataclass(frozen=True)
class _Distribution:
    """The share of slots below each edge of power, as (row of speed, edge)."""

    edges_kw: Floats
    cumulative: Floats

    def scores(self, power_kw: Floats, rows: Ints) -> Floats:
        """Each power's normal score among those of its row; NaN for a gap."""
        bins = _bins(power_kw, self.edges_kw)
        ranks = (self.cumulative[rows, bins] + self.cumulative[rows, bins + 1]) / 2
        return np.where(np.isnan(power_kw), np.nan, np.interp(ranks, _PROBABILITIES, _SCORES))

    def power_kw(self, scores: Floats, rows: Ints) -> Floats:
        """The inverse, for scores shaped (quantile, slot)."""
        ranks = np.interp(scores, _SCORES, _PROBABILITIES)
        bins = (self.cumulative[rows, 1:-1] < ranks[..., None]).sum(axis=-1)
        below, above = self.cumulative[rows, bins], self.cumulative[rows, bins + 1]
        inside = np.clip((ranks - below) / np.maximum(above - below, 1e-12), 0, 1)
        found_kw: Floats = self.edges_kw[bins] + inside * np.diff(self.edges_kw)[bins]
        return found_kw


@dataclass(frozen=True)
class _WindModel:
    """What the days before `today_s` teach."""

    today_s: int
    sky_revision: int
    distribution: _Distribution
    correlations: tuple[Floats, Floats]  # at `_LAGS_HOURS`: of the scores by speed, and of those without


class WindForecaster:
    """Bands of a turbine's power, from `wind_kw` in the history and the forecast wind speed."""

    def __init__(self, slots: Slots, peak_kw: float, sky: Sky) -> None:
        self._slots = slots
        self._peak_kw = peak_kw
        self._sky = sky
        self._model: _WindModel | None = None

    def forecast(self, history: TimeTable, start_s: int, count: int) -> Bands:
        """For `count` slots from `start_s`."""
        slots, model = self._slots, self._model
        today_s = slots.day_start(start_s)
        if not model or (model.today_s, model.sky_revision) != (today_s, self._sky.revision):
            model = self._model = self._learn(history, today_s)
        rows = self._rows(start_s - DAY_S, slots.per_day + count, today_s)
        lately_kw = history.values("wind_kw", start_s - DAY_S, slots.per_day)
        ahead = rows[slots.per_day :]
        score, carry = np.zeros(count), np.zeros(count)
        if len(known := np.flatnonzero(np.isfinite(lately_kw))):
            last = known[-1]
            leads_hours = (slots.per_day - last + np.arange(count)) * slots.hours
            blind = ahead == _ANY_SPEED
            by_speed, without = model.distribution.scores(lately_kw[[last, last]], np.array([rows[last], -1]))
            score = np.where(blind, without, by_speed)
            carries = [np.interp(leads_hours, _LAGS_HOURS, rho, right=0) for rho in model.correlations]
            carry = np.where(blind, carries[1], carries[0] * (rows[last] != _ANY_SPEED))
        scores = carry * score + np.sqrt(1 - carry**2) * _BAND_SCORES
        return Bands(*np.sort(model.distribution.power_kw(scores, ahead), axis=0))

    def hindcast(self, history: TimeTable, times_s: Ints) -> Floats:
        """The midnight bands of whole past days, each made again from what lay before it."""
        midnights_s = [time_s for time_s in times_s.tolist() if self._slots.day_start(time_s) == time_s]
        counts = np.diff(np.searchsorted(times_s, midnights_s), append=len(times_s)).tolist()
        days = [self.forecast(history, *day) for day in zip(midnights_s, counts, strict=True)]
        return np.hstack([[bands.low, bands.mid, bands.high] for bands in days])

    def _learn(self, history: TimeTable, today_s: int) -> _WindModel:
        slots = self._slots
        days = int(np.clip((today_s - history.start_s) // DAY_S + 1, 1, _HISTORY_DAYS)) if len(history) else 1
        first_s, count = today_s - days * DAY_S, days * slots.per_day
        power_kw = without_dead_stretches(history.values("wind_kw", first_s, count), slots.hours, solar=True)
        rows = self._rows(first_s, count, today_s)
        hours = slots.hours * decay(count, _HALF_LIFE_DAYS * slots.per_day)
        distribution = _count(power_kw, rows, hours, self._peak_kw)
        by_speed = distribution.scores(np.where(rows == _ANY_SPEED, np.nan, power_kw), rows)
        without = distribution.scores(power_kw, np.full(count, _ANY_SPEED))
        correlations = _autocorrelation(by_speed, slots), _autocorrelation(without, slots)
        return _WindModel(today_s, self._sky.revision, distribution, correlations)

    def _rows(self, start_s: int, count: int, today_s: int) -> Ints:
        """For each slot, the distribution's row for its smoothed wind forecast."""
        reach = round(2 * _SMOOTHING_HOURS / self._slots.hours)
        times_s = self._slots.times(start_s - reach * self._slots.seconds, count + 2 * reach)
        speed_m_s = self._sky.wind_m_s(times_s, today_s)
        known = ~np.isnan(speed_m_s)
        kernel = np.exp(-0.5 * np.linspace(-2, 2, 2 * reach + 1) ** 2)
        sums, weights = (np.convolve(x, kernel, "valid") for x in (np.where(known, speed_m_s, 0), known))
        rows = np.clip(np.rint(sums / np.maximum(weights, 1e-9) / _SPEED_STEP_M_S), 0, _ANY_SPEED - 1)
        return np.where(known[reach:-reach], rows, _ANY_SPEED).astype(np.int64)


def _count(power_kw: Floats, rows: Ints, hours: Floats, peak_kw: float) -> _Distribution:
    known = ~np.isnan(power_kw)
    power_kw, rows, hours = power_kw[known], rows[known], hours[known]
    # A turbine may exceed its stated peak, but one absurd reading must not coarsen every bin.
    highest_kw = float(np.quantile(power_kw, 0.99)) if len(power_kw) else 0.0
    edges_kw = min(max(peak_kw, highest_kw), LARGEST) * _EDGES
    size = len(_EDGES) - 1
    cells = rows * size + _bins(power_kw, edges_kw)
    counts = np.bincount(cells, hours, (_ANY_SPEED + 1) * size).reshape(-1, size)
    seen = np.vstack([_nearness() @ counts[:-1], counts.sum(axis=0)])
    cumulative = np.pad((seen + _generic_hours()).cumsum(axis=1), ((0, 0), (1, 0)))
    return _Distribution(edges_kw, cumulative / cumulative[:, -1:])


def _bins(power_kw: Floats, edges_kw: Floats) -> Ints:
    bins: Ints = np.searchsorted(edges_kw[1:-2], power_kw) + (power_kw >= edges_kw[-1])
    return bins


@cache
def _nearness() -> Floats:
    nearness: Floats = np.exp(-0.5 * ((_SPEEDS_M_S[:, None] - _SPEEDS_M_S) / _KERNEL_M_S) ** 2)
    return nearness


@cache
def _generic_hours() -> Floats:
    """The prior, as (row of speed, bin): a cubic power curve in a wind that its forecast misses."""
    rising = (_SPEEDS_M_S**3 - _CUT_IN_M_S**3) / (_RATED_M_S**3 - _CUT_IN_M_S**3)
    shares = np.clip(rising, 0, 1) * (_SPEEDS_M_S < _CUT_OUT_M_S)
    in_bin = np.eye(len(_EDGES) - 1)[_bins(shares, _EDGES)]
    rayleigh = _SPEEDS_M_S * np.exp(-np.pi / 4 * (_SPEEDS_M_S / _MEAN_SPEED_M_S) ** 2)
    forecast = _SPEEDS_M_S[:, None]
    missed = (_SPEEDS_M_S - _HUB_GAIN * forecast) / (_FORECAST_ERROR_M_S + _HUB_DOUBT * forecast)
    winds = np.vstack([np.exp(-0.5 * missed**2), rayleigh])
    hours = np.append(np.full(_ANY_SPEED, _PRIOR_HOURS), _PRIOR_ANY_SPEED_HOURS)
    prior: Floats = (winds * (hours / winds.sum(axis=1))[:, None]) @ in_bin
    return prior


def _autocorrelation(scores: Floats, slots: Slots) -> Floats:
    """At `_LAGS_HOURS`, drawn toward the usual while there are few days."""
    found = []
    for hours in _LAGS_HOURS:
        lag = max(1, round(hours / slots.hours))
        both = ~np.isnan(scores[lag:] + scores[:-lag])
        later, earlier = scores[lag:][both], scores[:-lag][both]
        prior = _PRIOR_MEMORY_DAYS * slots.per_day
        usual = np.exp(-lag * slots.hours / _USUAL_MEMORY_HOURS)
        found.append((later @ earlier + prior * usual) / (earlier @ earlier + prior))
    return np.array(found).clip(0.0, 0.99)
