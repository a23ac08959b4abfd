"""Updates within the day: today's errors so far shift and narrow the bands of the next hours."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from airobe_agent.forecasting.statistics import mean, median_regression, quantiles
from airobe_core.timetable import Floats

_REACH_HOURS = 12  # learned for each lead up to here; beyond, the shift fades
_MEMORY_HOURS = np.array([0.01, 1.5, 8.0])  # half-lives of the running means of the error
_LARGEST_ERROR = 4.0  # in band widths
_RIDGE_HOURS = 30
_USUAL_CARRY = 0.6  # of an error into the next hour, until the site has shown its own


@dataclass(frozen=True)
class Persistence:
    """How errors carry over, for each lead in slots."""

    slot_hours: float
    coefficients: Floats  # (lead, running mean)
    narrowing: Floats  # (side, lead)

    def update(self, bands_kw: Floats, unit_kw: Floats, measured_kw: Floats) -> Floats:
        """Bands (quantile, slot) from the day's first slot, given what was measured in the first of them."""
        errors = _errors(measured_kw, bands_kw[1, : len(measured_kw)], unit_kw[: len(measured_kw)])
        known = np.flatnonzero(~np.isnan(errors))
        if not len(known):
            return bands_kw
        first = known[-1] + 1
        state = _memory(self.slot_hours)[:, first - 1, :first] @ np.nan_to_num(errors[:first])
        ahead = slice(first, first + len(self.coefficients))
        low_kw, mid_kw, high_kw = bands_kw[:, ahead]
        below, above = self.narrowing[:, : len(mid_kw)]
        shifted_kw = mid_kw + unit_kw[ahead] * (self.coefficients[: len(mid_kw)] @ state)
        shifted_kw = np.maximum(shifted_kw, 0.0)
        bands_kw = bands_kw.copy()
        bands_kw[0, ahead] = np.maximum(shifted_kw - below * (mid_kw - low_kw), 0.0)
        bands_kw[1, ahead] = shifted_kw
        bands_kw[2, ahead] = shifted_kw + above * (high_kw - mid_kw)
        return bands_kw


def error_unit(bands_kw: Floats) -> Floats:
    """What errors are measured in: the band's width, more where that is narrow, and nothing at night."""
    width_kw = bands_kw[2] - bands_kw[0]
    return np.where(bands_kw[2] > 0, width_kw + 0.3 * mean(width_kw)[..., None], 0.0)


def learn_persistence(bands_kw: Floats, actual_kw: Floats, slot_hours: float) -> Persistence:
    """From past days' bands (quantile, day, slot) and what happened. Without any, it assumes the usual."""
    per_day, reach = actual_kw.shape[1], round(_REACH_HOURS / slot_hours)
    unit_kw = error_unit(bands_kw)
    errors = _errors(actual_kw, bands_kw[1], unit_kw)
    origins = ~np.isnan(errors)
    states = (np.nan_to_num(errors) @ _memory(slot_hours)[:, :per_day, :per_day].swapaxes(1, 2))[:, origins]

    def later(table: Floats) -> Floats:
        """(day, slot) as (lead, origin), within each day."""
        padded = np.concatenate([table[:, 1:], np.full((len(table), reach), np.nan)], axis=1)
        return sliding_window_view(padded, reach, axis=1)[origins].T

    coefficients = np.zeros((reach, len(_MEMORY_HOURS)))
    coefficients[:, 0] = _USUAL_CARRY ** (np.arange(1, reach + 1) * slot_hours) ** 0.75
    narrowing = np.ones((2, reach))
    if origins.sum() >= per_day:
        targets = later(errors)
        weights = np.where(np.isnan(targets), 0.0, later(unit_kw) / unit_kw[origins].mean())
        left = np.nan_to_num(targets - coefficients @ states)
        coefficients += median_regression(states, left, weights, _RIDGE_HOURS / slot_hours)
        sides = np.array([later(side) for side in np.diff(bands_kw, axis=0) / np.maximum(unit_kw, 1e-9)])
        narrowing = _narrowing(targets - coefficients @ states, sides, 2 * per_day)
    fading = 0.5 ** (np.arange(1, 3 * reach + 1) / reach)
    return Persistence(
        slot_hours,
        np.concatenate([coefficients, fading[:, None] * coefficients[-1]]),
        np.concatenate([narrowing, np.ones((2, len(fading)))], axis=1),
    )


def _narrowing(errors: Floats, sides: Floats, prior_samples: int) -> Floats:
    """The factor on each side that leaves as many misses after the update as the band should have."""
    scores = np.array([-errors, errors]) / np.maximum(sides, 1e-6)
    found = np.clip(np.nan_to_num(quantiles(scores, np.ones(1), [0.9])[0], nan=1.0), 0.2, 1.5)
    samples = (~np.isnan(errors)).sum(axis=1)
    narrowing: Floats = found ** (samples / (samples + prior_samples))
    return narrowing


def _errors(actual_kw: Floats, mid_kw: Floats, unit_kw: Floats) -> Floats:
    errors = (actual_kw - mid_kw) / np.where(unit_kw > 0, unit_kw, np.nan)
    return np.clip(errors, -_LARGEST_ERROR, _LARGEST_ERROR)


@cache
def _memory(slot_hours: float) -> Floats:
    """(running mean, slot, earlier slot): the weights that turn a day's errors into running means."""
    slots = np.arange(round(26 / slot_hours))
    age = slots[:, None] - slots
    kept = 0.5 ** (slot_hours / _MEMORY_HOURS)[:, None, None]
    return np.where(age >= 0, (1 - kept) * kept ** np.maximum(age, 0), 0.0)
