"""Weighted statistics along the last axis that skip gaps, and give NaN where there is nothing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airobe_core.bands import QUANTILES
from airobe_core.timetable import Floats


def mean(values: Floats, weights: Floats | NDArray[np.bool_] | float = 1.0) -> Floats:
    """The weighted mean."""
    gaps = np.isnan(values)
    weights = np.ones(values.shape[-1]) * weights
    if not gaps.any():
        return ratio(_dot(values, weights), weights.sum(axis=-1))
    return ratio(_dot(np.where(gaps, 0.0, values), weights), _dot(1.0 - gaps, weights))


def _dot(values: Floats, weights: Floats) -> Floats:
    total: Floats = np.einsum("...i,...i->...", values, weights)
    return total


def ratio(above: Floats, below: Floats) -> Floats:
    """NaN where `below` is not positive."""
    return above / np.where(below > 0, below, np.nan)


def quantiles(values: Floats, weights: Floats, levels: Sequence[float] = QUANTILES) -> Floats:
    """As (level, ...), interpolated between the middles of the values' weights."""
    shape, size = values.shape[:-1], values.shape[-1]
    gaps = np.isnan(values)
    weights = np.where(gaps, 0.0, weights).ravel()
    values = np.where(gaps, np.inf, values).reshape(-1, size)  # with NaN, sorting takes 3 times as long
    firsts = size * np.arange(len(values))
    lasts = firsts + np.maximum(size - 1 - np.count_nonzero(gaps, axis=-1).ravel(), 0)
    # The sorted rows are laid end to end, so that one running sum and one search serve them all.
    order = (np.argsort(values, axis=-1) + firsts[:, None]).ravel()
    weights = weights[order]
    reached = weights.cumsum()
    middles = reached - weights / 2
    before = reached[firsts] - weights[firsts]
    wanted = before + np.array(levels)[:, None] * (reached[lasts] - before)
    passed = np.searchsorted(middles, wanted, side="right")
    below, above = np.clip(passed - 1, firsts, lasts), np.clip(passed, firsts, lasts)
    span = middles[above] - middles[below]
    share = (wanted - middles[below]) / np.where(span > 0, span, np.inf)
    low, high = (values.ravel()[order[places]] for places in (below, above))
    low[np.isinf(low)] = np.nan
    found: Floats = low + np.clip(share, 0, 1) * (high - low)
    return found.reshape(len(levels), *shape)


def pinball(actual: Floats, bands: Floats) -> Floats:
    """The loss of bands shaped (quantile, ...), summed over the quantiles."""
    error = actual - bands
    loss: Floats = np.einsum("q,q...->...", QUANTILES, error) - np.minimum(error, 0).sum(axis=0)
    return loss


def decay(count: int, half_life: float) -> Floats:
    """Weights for `count` values, oldest first; the newest has 1."""
    return 0.5 ** (np.arange(count - 1, -1, -1) / half_life)


def median_regression(inputs: Floats, target: Floats, weights: Floats, ridge: float) -> Floats:
    """Coefficients (..., input) for inputs (..., input, sample), by reweighted least squares. No gaps.

    `ridge` pulls them toward zero as hard as so many samples of weight 1 would.
    """
    current = weights
    for remaining in (2, 1, 0):
        weighted = inputs * current[..., None, :]
        products = weighted @ inputs.swapaxes(-1, -2)
        strength = ridge / np.maximum(weights.sum(axis=-1), 1e-9)[..., None, None]
        products += np.eye(inputs.shape[-2]) * (strength * products + 1e-9)
        found = np.linalg.solve(products, weighted @ target[..., None]).swapaxes(-1, -2)
        if not remaining:
            break
        errors = abs(target - (found @ inputs)[..., 0, :])
        floor = 0.3 * np.nan_to_num(mean(errors, weights))[..., None] + 1e-9
        current = weights / np.maximum(errors, floor)
    coefficients: Floats = found[..., 0, :].astype(np.float64)
    return coefficients
