"""Rounding money so that no cent is made or lost."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from airobe_core.timetable import Floats

Cents: TypeAlias = NDArray[np.int64]


def to_cents(money: Floats) -> Cents:
    return np.rint(100 * money).astype(np.int64)


def apportion(total_cents: int, weights: Floats) -> Cents:
    """Whole cents in proportion to the weights (equal if all are 0), by largest remainder.

    No part has the opposite sign of the total, and a weight of 0 gets nothing.
    """
    if not weights.sum() > 0:
        weights = np.ones(len(weights))
    exact = abs(total_cents) * (weights / weights.sum())
    parts: Cents = np.floor(exact).astype(np.int64)
    parts[np.argsort(parts - exact, kind="stable")[: abs(total_cents) - parts.sum()]] += 1
    return parts if total_cents >= 0 else -parts


def round_to_cover(money: Floats, total: float) -> Cents:
    """Each amount to its nearest cent, but some upward if rounding alone takes their sum below `total`."""
    cents = to_cents(money)
    if money.sum() >= total:
        missing = max(0, round(100 * total) - int(cents.sum()))
        cents[np.argsort(cents - 100 * money, kind="stable")[:missing]] += 1
    return cents
