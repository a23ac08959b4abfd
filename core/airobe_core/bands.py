"""Quantile bands as arrays."""

from dataclasses import dataclass

import numpy as np

from airobe_core.messages import Band
from airobe_core.timetable import Floats

QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Bands:
    """The 0.1, 0.5 and 0.9 quantiles in kW. The last axis is the slot; one before it is the site."""

    low: Floats
    mid: Floats
    high: Floats

    def message(self) -> Band:
        """Rounded to the watt, which keeps the order. The forecast that takes it checks that."""
        low, mid, high = np.array([self.low, self.mid, self.high]).round(3).tolist()
        return Band.model_construct(low=low, mid=mid, high=high)
