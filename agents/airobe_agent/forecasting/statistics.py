"""Weighted statistics along the last axis that skip gaps, and give NaN where there is nothing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airobe_core.bands import QUANTILES
from airobe_core.timetable import Floats


def mean(values: Floats, weights: Floats | NDArray[np.bool_] | float = 1.0) -> Floats:
    known = ~np.isnan(values)
    return ratio((np.where(known, values, 0.0) * weights).sum(axis=-1), (known * weights).sum(axis=-1))


def ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.nan)


def quantiles(values: Floats, weights: Floats, levels: Sequence[float] = QUANTILES) -> Floats:
    """As (level, ...), interpolated between the middles of the values' weights."""
    shape, size = values.shape[:-1], values.shape[-1]
    weights = np.where(np.isnan(values), 0.0, weights).reshape(-1, size)
    values = values.reshape(-1, size)
    rows = np.arange(len(values))
    order = np.argsort(values, axis=-1, kind="stable")
    values, weights = values[rows[:, None], order], weights[rows[:, None], order]
    reached = weights.cumsum(axis=-1)
    middles = reached - weights / 2
    wanted = np.array(levels)[:, None] * reached[:, -1]
    passed = (middles <= wanted[..., None]).sum(axis=-1)
    last = np.maximum((~np.isnan(values)).sum(axis=-1) - 1, 0)
    below, above = np.clip(passed - 1, 0, last), np.minimum(passed, last)
    span = middles[rows, above] - middles[rows, below]
    share = (wanted - middles[rows, below]) / np.where(span > 0, span, np.inf)
    found: Floats = values[rows, below] + share * (values[rows, above] - values[rows, below])
    return found.reshape(len(levels), *shape)


def pinball(actual: Floats, bands: Floats) -> Floats:
    """The loss of bands shaped (quantile, ...), summed over the quantiles."""
    levels = np.reshape(QUANTILES, (-1,) + (1,) * (bands.ndim - 1))
    error = actual - bands
    loss: Floats = np.maximum(levels * error, (levels - 1) * error).sum(axis=0)
    return loss


def decay(count: int, half_life: float) -> Floats:
    """Weights for `count` values, oldest first; the newest has 1."""
    return 0.5 ** (np.arange(count - 1, -1, -1) / half_life)


def median_regression(inputs: Floats, target: Floats, weights: Floats, ridge: float) -> Floats:
    """Coefficients (..., input) for inputs (..., input, sample), by reweighted least squares. No gaps.

    `ridge` pulls them toward zero as hard as so many samples of weight 1 would.
    """
    current = weights
    for _ in range(3):
        weighted = inputs * current[..., None, :]
        products = weighted @ inputs.swapaxes(-1, -2)
        strength = ridge / np.maximum(weights.sum(axis=-1), 1e-9)[..., None, None]
        products += np.eye(inputs.shape[-2]) * (strength * products + 1e-9)
        found = np.linalg.solve(products, weighted @ target[..., None]).swapaxes(-1, -2)
        errors = abs(target - (found @ inputs)[..., 0, :]).astype(np.float64)
        floor = 0.3 * np.nan_to_num(mean(errors, weights))[..., None] + 1e-9
        current = weights / np.maximum(errors, floor)
    coefficients: Floats = found[..., 0, :].astype(np.float64)
    return coefficients
