"""The paper's preparation of training data: outliers, gaps and night."""

import numpy as np
from numpy.typing import NDArray

from airobe_agent.forecasting.statistics import quantiles
from airobe_core.timetable import Floats

FENCE_IQRS = 1.5  # Tukey's
LONGEST_BRIDGE_H = 3  # a straight line across more than this would teach a shape that never occurred
NIGHT_DAYS = 14
NIGHT_SHARE = 0.001  # of the highest output: what an inverter may report in the dark


def cleaned(power_kw: Floats, per_day: int, counted: NDArray[np.bool_]) -> Floats:
    """A copy in which outliers among the counted slots, and short gaps, are replaced from their neighbours.

    An outlier lies beyond the IQR fences of the whole series and also of its time of day. The first
    alone would remove every evening peak; the second alone, every cloudy day.
    """
    days_kw = _by_day(np.where(counted, power_kw, np.nan), per_day)
    outlier = _beyond_fences(days_kw, days_kw.ravel()) & _beyond_fences(days_kw, days_kw.T)
    kept_kw = np.where(outlier.ravel()[: len(power_kw)], np.nan, power_kw)
    return _bridged(kept_kw, LONGEST_BRIDGE_H * per_day // 24)


def night(pv_kw: Floats, per_day: int) -> NDArray[np.bool_]:
    """Slots whose time of day was dark on that day and on the two weeks before it."""
    days_kw = _by_day(np.r_[np.full(NIGHT_DAYS * per_day, np.nan), pv_kw], per_day)
    weeks_kw = np.lib.stride_tricks.sliding_window_view(days_kw, NIGHT_DAYS + 1, axis=0)
    return dark_times(weeks_kw.swapaxes(1, 2)).ravel()[: len(pv_kw)]


def dark_times(pv_kw: Floats) -> NDArray[np.bool_]:
    """From (case, day, time of day), the (case, time of day) that were measured and never gave power."""
    most_kw = np.fmax.reduce(pv_kw, axis=1)
    dark: NDArray[np.bool_] = most_kw <= NIGHT_SHARE * np.fmax.reduce(most_kw, axis=1, keepdims=True)
    return dark


def _by_day(power_kw: Floats, per_day: int) -> Floats:
    return np.append(power_kw, np.full(-len(power_kw) % per_day, np.nan)).reshape(-1, per_day)


def _beyond_fences(days_kw: Floats, among_kw: Floats) -> NDArray[np.bool_]:
    lower_kw, upper_kw = quantiles(among_kw, np.ones_like(among_kw), (0.25, 0.75))
    margin_kw = FENCE_IQRS * (upper_kw - lower_kw)
    beyond: NDArray[np.bool_] = (days_kw < lower_kw - margin_kw) | (days_kw > upper_kw + margin_kw)
    return beyond


def _bridged(power_kw: Floats, longest: int) -> Floats:
    known = np.flatnonzero(~np.isnan(power_kw))
    if len(known) < 2:
        return power_kw
    slots = np.arange(len(power_kw))
    line_kw = np.interp(slots, known, power_kw[known], left=np.nan, right=np.nan)
    following = np.searchsorted(known, slots).clip(1, len(known) - 1)
    short = known[following] - known[following - 1] - 1 <= longest
    return np.where(short, line_kw, power_kw)
