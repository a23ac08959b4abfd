"""How good forecasts were. Arrays share any one shape; slots without a measurement are left out.

A score that is undefined, such as WAPE when nothing was used, is NaN.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from airobe_core.bands import QUANTILES, Bands
from airobe_core.slots import DAY_S
from airobe_core.timetable import Floats, TimeTable

BASELINE_DAYS = 28


@dataclass(frozen=True)
class Scores:
    """Fractions, except for the pinball loss."""

    wape: float
    mape: float
    pinball_kw: float
    coverage: float
    baseline_wape: float
    pinball_vs_baseline: float  # below 1 beats the baseline


def score(actual_kw: Floats, bands: Bands, baseline: Bands) -> Scores:
    """The baseline is compared over the slots that have one."""
    compared_kw = np.where(np.isnan(baseline.mid + bands.mid), np.nan, actual_kw)
    return Scores(
        wape=wape(actual_kw, bands.mid),
        mape=mape(actual_kw, bands.mid),
        pinball_kw=pinball_kw(actual_kw, bands),
        coverage=coverage(actual_kw, bands),
        baseline_wape=wape(compared_kw, baseline.mid),
        pinball_vs_baseline=ratio(pinball_kw(compared_kw, bands), pinball_kw(compared_kw, baseline)),
    )


def baseline_bands(history: TimeTable, column: str, start_s: int, count: int) -> Bands:
    """The forecast to beat: for each slot, quantiles of the same slot on the 28 days before it."""
    earlier_kw = [history.values(column, start_s - day * DAY_S, count) for day in range(1, BASELINE_DAYS + 1)]
    # nanquantile loops in Python, so it is kept for histories with gaps.
    quantile = np.nanquantile if np.isnan(earlier_kw).any() else np.quantile
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return Bands(*quantile(earlier_kw, QUANTILES, axis=0))


def wape(actual_kw: Floats, forecast_kw: Floats) -> float:
    """sum |actual - forecast| / sum actual."""
    error_kw = np.abs(actual_kw - forecast_kw)
    return ratio(np.nansum(error_kw), actual_kw[~np.isnan(error_kw)].sum())


def mape(actual_kw: Floats, forecast_kw: Floats) -> float:
    """The mean of |actual - forecast| / actual, over the slots where actual is above zero."""
    return known_mean(np.abs(relative_errors(actual_kw, forecast_kw)))


def relative_errors(actual_kw: Floats, forecast_kw: Floats) -> Floats:
    """(forecast - actual) / actual: positive is over-prediction. NaN where actual is zero."""
    return (forecast_kw - actual_kw) / np.where(actual_kw > 0, actual_kw, np.nan)


def pinball_kw(actual_kw: Floats, bands: Bands) -> float:
    """The mean, over slots and the three quantiles q, of max(q e, (q - 1) e) with e = actual - quantile."""
    errors_kw = (actual_kw - quantile_kw for quantile_kw in (bands.low, bands.mid, bands.high))
    losses_kw = [np.maximum(q * e, (q - 1) * e) for q, e in zip(QUANTILES, errors_kw, strict=True)]
    return known_mean(np.array(losses_kw))


def coverage(actual_kw: Floats, bands: Bands) -> float:
    """The share of slots inside the band, 0.8 at best. Zeros, such as PV at night, would flatter it."""
    counted = (actual_kw > 0) & ~np.isnan(bands.mid)
    inside = (bands.low <= actual_kw) & (actual_kw <= bands.high)
    return ratio(inside[counted].sum(), counted.sum())


def known_mean(values: Floats) -> float:
    return ratio(np.nansum(values), np.count_nonzero(~np.isnan(values)))


def ratio(part: float | np.number, whole: float | np.number) -> float:
    return float(part) / float(whole) if float(whole) > 0 else float("nan")
