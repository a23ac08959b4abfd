"""Updates within the day: today's errors so far shift and narrow the bands of the next hours."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from airobe_agent.forecasting.statistics import mean, median_regression
from airobe_core.timetable import Floats

_REACH_HOURS = 12  # learned for each lead up to here; beyond, the shift fades
_LEADS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])  # in slots; the reach is one of them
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
        count = len(measured_kw)
        errors = _errors(measured_kw, bands_kw[1, :count], unit_kw[:count])
        (known,) = (errors == errors).nonzero()
        if not len(known):
            return bands_kw
        first = int(known[-1]) + 1
        state = _memory(self.slot_hours)[:, first - 1].take(known, axis=1) @ errors.take(known)
        bands_kw = bands_kw.copy()
        ahead_kw = bands_kw[:, first : first + len(self.coefficients)]
        leads = ahead_kw.shape[1]
        shifted_kw = ahead_kw[1] + unit_kw[first : first + leads] * (self.coefficients[:leads] @ state)
        ahead_kw[::2] = (ahead_kw[::2] - ahead_kw[1]) * self.narrowing[:, :leads]
        ahead_kw[1] = 0.0
        np.maximum(ahead_kw + np.maximum(shifted_kw, 0.0), 0.0, out=ahead_kw)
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

    # Neighbouring leads learn much the same, so those in between are interpolated.
    every_lead = np.arange(1, reach + 1)
    leads = _LEADS[reach >= _LEADS]
    days, slots = np.nonzero(origins)
    later_slots = slots + leads[:, None]
    places = np.where(later_slots < per_day, days * per_day + later_slots, -1)

    def later(table: Floats) -> Floats:
        """(day, slot) as (lead, origin), within each day."""
        return np.append(table, np.nan)[places]

    def for_every_lead(rows: Floats) -> Floats:
        return np.array([np.interp(every_lead, leads, row) for row in rows])

    coefficients = np.zeros((len(leads), len(_MEMORY_HOURS)))
    coefficients[:, 0] = _USUAL_CARRY ** (leads * slot_hours) ** 0.75
    narrowing = np.ones((2, len(leads)))
    if len(days) >= per_day:
        targets = later(errors)
        weights = np.where(np.isnan(targets), 0.0, later(unit_kw / unit_kw[origins].mean()))
        left = np.where(np.isnan(targets), 0.0, targets - coefficients @ states)
        coefficients += median_regression(states, left, weights, _RIDGE_HOURS / slot_hours)
        sides = np.array([later(side) for side in np.diff(bands_kw, axis=0) / np.maximum(unit_kw, 1e-9)])
        narrowing = _narrowing(targets - coefficients @ states, sides, 2 * per_day)
    coefficients, narrowing = for_every_lead(coefficients.T).T, for_every_lead(narrowing)
    fading = 0.5 ** (np.arange(1, 3 * reach + 1) / reach)
    return Persistence(
        slot_hours,
        np.concatenate([coefficients, fading[:, None] * coefficients[-1]]),
        np.concatenate([narrowing, np.ones((2, len(fading)))], axis=1),
    )


def _narrowing(errors: Floats, sides: Floats, prior_samples: int) -> Floats:
    """The factor on each side that leaves as many misses after the update as the band should have."""
    scores = np.sort(np.array([-errors, errors]) / np.maximum(sides, 1e-6))  # NaN comes last
    samples = (~np.isnan(errors)).sum(axis=1)
    found = scores[:, np.arange(len(samples)), (0.9 * samples).astype(int)]
    found = np.clip(np.nan_to_num(found, nan=1.0), 0.2, 1.5)
    narrowing: Floats = found ** (samples / (samples + prior_samples))
    return narrowing


def _errors(actual_kw: Floats, mid_kw: Floats, unit_kw: Floats) -> Floats:
    errors = (actual_kw - mid_kw) / np.where(unit_kw > 0, unit_kw, np.nan)
    return np.minimum(np.maximum(errors, -_LARGEST_ERROR), _LARGEST_ERROR)


@cache
def _memory(slot_hours: float) -> Floats:
    """(running mean, slot, earlier slot): the weights that turn a day's errors into running means."""
    slots = np.arange(round(26 / slot_hours))
    age = slots[:, None] - slots
    kept = 0.5 ** (slot_hours / _MEMORY_HOURS)[:, None, None]
    return np.where(age >= 0, (1 - kept) * kept ** np.maximum(age, 0), 0.0)
