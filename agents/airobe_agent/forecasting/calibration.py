"""Blending the trees with recent history, and adaptive conformal calibration of the blend."""

from dataclasses import dataclass

import numpy as np

from airobe_agent.forecasting.journal import NOMINAL_MISSES, Entry
from airobe_agent.forecasting.statistics import mean, pinball, quantiles
from airobe_core.timetable import Floats

_HALF_LIFE_DAYS = 14
_SHARES = np.linspace(0, 1, 11)
_EVIDENCE = 10.0  # how fast a day's lead in relative loss moves the blend
_STEP = 0.04  # of the aimed-at share of misses, for each day's excess of misses
_MISSES_RANGE = (0.01, 0.35)
_STRETCH_RANGE = (0.2, 5.0)
_PRIOR_DAYS = 2.0  # so much evidence counts as much as leaving the band alone


@dataclass(frozen=True)
class Calibration:
    trees_share: float = 0.5
    stretch: tuple[float, float] = (1.0, 1.0)  # of the band below and above the median
    misses: tuple[float, float] = NOMINAL_MISSES
    has_trees: bool = False

    def apply(self, profile_kw: Floats, trees_kw: Floats) -> Floats:
        """Bands as (quantile, day, slot)."""
        bands_kw = _blend(profile_kw, trees_kw, self.trees_share)
        below_kw, above_kw = _sides(bands_kw) * np.reshape(self.stretch, (2, 1, 1))
        mid_kw = bands_kw[1]
        stretched_kw = np.array([np.maximum(mid_kw - below_kw, 0.0), mid_kw, mid_kw + above_kw])
        # The errors of the blend say nothing about recent history on its own.
        return np.where(np.isnan(trees_kw) & self.has_trees, profile_kw, stretched_kw)

    def hindcast(self, entries: list[Entry]) -> Floats:
        return self.apply(*_stacked(entries))


def calibrate(entries: list[Entry], actual_kw: Floats, day: int) -> Calibration:
    """From the journal and what then happened, as (entry, slot), with NaN for what does not count."""
    if not entries:
        return Calibration()
    profile_kw, trees_kw = _stacked(entries)
    misses = _next_misses(entries[-1], actual_kw[-1])
    if has_trees := not np.isnan(trees_kw).all():
        actual_kw = np.where(np.isnan(trees_kw[1]), np.nan, actual_kw)
    fading = 0.5 ** (np.array([day - 1 - entry.day for entry in entries]) / _HALF_LIFE_DAYS)
    known = ~np.isnan(actual_kw + profile_kw[1])
    days = float(fading @ known.any(axis=1))
    if not days:
        return Calibration(misses=misses)
    weights = (fading[:, None] * known)[known]
    share = _trees_share(profile_kw[:, known], trees_kw[:, known], actual_kw[known], weights, days)
    bands_kw = _blend(profile_kw, trees_kw, share)
    errors_kw = actual_kw - bands_kw[1]
    scores = (np.array([-errors_kw, errors_kw]) / np.maximum(_sides(bands_kw), 1e-6))[:, known]
    found = np.clip(quantiles(scores, weights, 1 - np.array(misses)).diagonal(), *_STRETCH_RANGE)
    below, above = found ** (days / (days + _PRIOR_DAYS))
    return Calibration(share, (below, above), misses, has_trees)


def _trees_share(
    profile_kw: Floats, trees_kw: Floats, actual_kw: Floats, weights: Floats, days: float
) -> float:
    """The mean of the candidate shares, each weighted by how well it would have done."""
    # One share at a time, in rows that stay in the processor's cache.
    profile_kw, trees_kw = np.ascontiguousarray([profile_kw, _blend(profile_kw, trees_kw, 1.0)])
    moves_kw = trees_kw - profile_kw
    losses = np.array([pinball(actual_kw, profile_kw + share * moves_kw) @ weights for share in _SHARES])
    return float(mean(_SHARES, np.exp(-_EVIDENCE * days * (losses / (losses.min() + 1e-9) - 1))))


def _next_misses(last: Entry, actual_kw: Floats) -> tuple[float, float]:
    """Aim at fewer misses after a day with too many, so that in the long run each side has its 10%."""
    if last.issued_kw is None or np.isnan(actual_kw).all():
        return last.misses
    missed = np.array([actual_kw < last.issued_kw[0], actual_kw > last.issued_kw[2]])
    excess = missed[:, ~np.isnan(actual_kw)].mean(axis=1) - NOMINAL_MISSES
    below, above = np.clip(last.misses - _STEP * excess, *_MISSES_RANGE).tolist()
    return below, above


def _stacked(entries: list[Entry]) -> tuple[Floats, Floats]:
    bands_kw = np.array([(entry.profile_kw, entry.trees_kw) for entry in entries]).transpose(1, 2, 0, 3)
    return bands_kw[0], bands_kw[1]


def _blend(profile_kw: Floats, trees_kw: Floats, share: float) -> Floats:
    return profile_kw + share * np.where(np.isnan(trees_kw), 0.0, trees_kw - profile_kw)


def _sides(bands_kw: Floats) -> Floats:
    """The widths below and above the median, with a floor so that a band of no width can be stretched."""
    sides_kw: Floats = np.diff(bands_kw, axis=0) + 0.01 * bands_kw[2]
    return sides_kw
