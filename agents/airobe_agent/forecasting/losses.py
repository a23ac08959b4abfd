"""Sudden lasting losses of PV yield, as under snow or after a string fails.

The models learn and forecast the healthy array. A loss that still goes on scales their forecast, so the
forecast follows it after two days, and recovers after one.
"""

from dataclasses import dataclass
from statistics import median

import numpy as np

from airobe_core.timetable import Floats

_REFERENCE_DAYS = 28
_FEWEST_DAYS = 5  # of a reference
_MILDEST_LOSS = 0.7  # of the usual yield
_SCATTER_POWER = 2.5  # a day is low if it is this many times as far below the median as the 0.1 quantile is
_DARKEST_CLOUDS = 0.05  # of the usual yield
_LONGEST_STORM_DAYS = 3
# The irradiance accounts for the clouds if it leaves this share of the energy's scatter, or hardly any.
_EXPLAINED_SCATTER, _STEADY_SCATTER = 0.8, 0.04
_NEW_LEVEL = 0.25  # a change of the remaining share by this much starts another stretch
_REPAIRABLE = 0.3  # a smaller share says too little about the healthy array
_THAW_DAYS = 7  # for so long a loss may well end on any day
_MEASURED_SHARE = 0.6  # of a day's light, for the day to count


@dataclass(frozen=True)
class Losses:
    """What the past days show of losses, and what that means for the next."""

    shares: Floats  # of the healthy yield that each day's stretch left; 1 outside a loss
    expected: Floats  # the share that each day's midnight forecast counted on
    low: float = 1.0  # the share to fear
    mid: float = 1.0  # the share to expect
    may_end: bool = False

    def repaired(self, power_kw: Floats) -> Floats:
        """(day, slot) as the healthy array would have given it; NaN where that cannot be told."""
        return power_kw / np.where(self.shares < _REPAIRABLE, np.nan, self.shares)[:, None]

    def derated(self, bands_kw: Floats) -> Floats:
        """The healthy array's bands (quantile, ...) under the loss that goes on."""
        low_kw, mid_kw, high_kw = bands_kw
        high_kw = np.maximum(self.mid * high_kw, self.may_end * mid_kw)
        return np.array([self.low * low_kw, self.mid * mid_kw, high_kw])


def find_losses(power_kw: Floats, irradiance_w_m2: Floats) -> Losses:
    """From tables of (day, slot). A loss is two or more days in a row of a yield far below the usual.

    Where the irradiance does not tell of the site's clouds, it takes four days or a yield of nearly nothing.
    """
    yields, clouds_known = _daily_yields(power_kw, irradiance_w_m2)
    shares, expected = np.ones((2, len(power_kw)))
    reference: list[float] = []
    stretch: dict[int, float] = {}  # the low days in a row that are alike, with their shares
    level, low_days, lasting = 1.0, 0, False
    for day, found in yields.items():
        share, threshold = _against(found, sorted(reference[-_REFERENCE_DAYS:]))
        if share >= (max(threshold, level**0.5) if lasting else threshold):
            reference += [found] * (found > 0)
            if lasting:
                expected[day + 1 :] = 1.0
            stretch, level, low_days, lasting = {}, 1.0, 0, False
            continue
        stretch = stretch if abs(share - level) <= _NEW_LEVEL else {}
        stretch[day] = share
        level, low_days = median(stretch.values()), low_days + 1
        certain = clouds_known or (len(stretch) > 1 and max(stretch.values()) < _DARKEST_CLOUDS)
        lasting = lasting or low_days >= (2 if certain else _LONGEST_STORM_DAYS + 1)
        if lasting:
            shares[min(stretch) : day + 1] = expected[day + 1 :] = level
            if level >= _REPAIRABLE:  # the reference must follow the seasons through a loss that stays
                reference.append(found / level)
    if not lasting:
        return Losses(shares, expected, low=level if clouds_known else 1.0)
    shares[min(stretch) :] = level
    return Losses(shares, expected, level, level, may_end=low_days < _THAW_DAYS)


def _against(found: float, ranked: list[float]) -> tuple[float, float]:
    """A yield's share of the usual one, and the share below which a day is low."""
    if len(ranked) < _FEWEST_DAYS:
        return 1.0, 0.0
    usual = ranked[len(ranked) // 2]
    threshold = (ranked[len(ranked) // 10] / usual) ** _SCATTER_POWER
    return found / usual, min(max(threshold, _DARKEST_CLOUDS), _MILDEST_LOSS)


def _daily_yields(power_kw: Floats, irradiance_w_m2: Floats) -> tuple[dict[int, float], bool]:
    """Each day's energy for a unit of light, and whether that light accounts for the clouds.

    The light is the irradiance or, where little of that is known, the site's mean arch.
    """
    measured = ~np.isnan(power_kw)
    light = np.maximum(irradiance_w_m2, 0.0)
    lately = np.flatnonzero(measured.any(axis=1))[-_REFERENCE_DAYS:]
    has_irradiance = bool(len(lately)) and np.isnan(light[lately]).mean() < 0.5
    if not has_irradiance:
        light = np.broadcast_to(np.nansum(power_kw, axis=0), power_kw.shape)
    known = measured & ~np.isnan(light)
    energy, seen = (np.where(known, table, 0.0).sum(axis=1) for table in (power_kw, light))
    enough = (seen > _MEASURED_SHARE * np.nansum(light, axis=1)) & (np.isnan(light).mean(axis=1) < 0.25)
    yields = energy[enough] / seen[enough]
    steadier = _scatter(yields) < max(_EXPLAINED_SCATTER * _scatter(energy[enough]), _STEADY_SCATTER)
    by_day = dict(zip(np.flatnonzero(enough).tolist(), yields.tolist(), strict=True))
    return by_day, bool(has_irradiance and steadier)


def _scatter(values: Floats) -> float:
    """The mean relative change from one value to the next, with a jump counted as at most a half."""
    changes = np.minimum(abs(np.diff(np.log(values[values > 0]))), 0.5)
    return float(changes.mean()) if len(changes) else 0.0
