"""Simple, wide bands for slots that have little or no history."""

import numpy as np

from airobe_agent.forecasting.features import IRRADIANCE, WINDOW_DAYS, Past
from airobe_agent.forecasting.statistics import mean
from airobe_core.timetable import Floats

_HOUSEHOLD_KW = 0.5  # assumed until the first measurement
_LOAD_BAND: Floats = np.array([0.2, 1.0, 3.0])[:, None, None]
_CLOUD_BAND = np.array([0.0, 0.4, 0.9])[:, None, None]  # of the peak, with no weather forecast
_FORECAST_BAND = np.array([0.3, 0.75, 1.1])[:, None, None]  # of the peak, at 1,000 W/m2
_SOLAR_NOON_HOUR = 12.5
_HALF_DAY_HOURS = 6.5
_TILT_GAIN = 1.6  # a pitched roof catches more of a low sun than level ground does
_ENOUGH_DAYS = 7


def widened(profile_kw: Floats, past: Past, guess_kw: Floats) -> Floats:
    """The profile (quantile, day, slot), wider where few days lie behind it; the guess where none do."""
    days = (~np.isnan(past.power_kw[:WINDOW_DAYS])).sum(axis=0)
    doubt = np.where(days < _ENOUGH_DAYS, 1 / np.maximum(days, 1), 0.0)
    factors = np.array([1 - 0.7 * doubt, np.ones_like(doubt), 1 + doubt])[:, None]
    return np.where(np.isnan(profile_kw) | (days == 0), guess_kw, profile_kw * factors)


def guess_load(known_kw: Floats) -> Floats:
    """From whatever has been measured, at any time of day."""
    level_kw = float(mean(known_kw))
    return _LOAD_BAND * (_HOUSEHOLD_KW if np.isnan(level_kw) else level_kw)


def guess_pv(past: Past, peak_kw: float, sun_height: Floats | None) -> Floats:
    """From the forecast irradiance, or else the sun's height (day, slot), or else an arch around noon."""
    sun = past.weather[IRRADIANCE, WINDOW_DAYS:]
    if sun_height is None:
        hours = (np.arange(sun.shape[1]) + 0.5) * 24 / sun.shape[1]
        from_noon = (hours - _SOLAR_NOON_HOUR) / _HALF_DAY_HOURS
        clear = np.where(abs(from_noon) < 1, np.cos(from_noon * np.pi / 2), 0.0)
    else:
        clear = np.minimum(_TILT_GAIN * sun_height, 1.0)
    shares: Floats = np.where(np.isnan(sun), _CLOUD_BAND * clear, _FORECAST_BAND * np.clip(sun / 1000, 0, 1))
    return peak_kw * shares
