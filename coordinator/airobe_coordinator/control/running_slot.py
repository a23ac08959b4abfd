"""What has happened in the running slot: the energy exchanged, and each site's recent net demand."""

import math
from typing import NamedTuple

import numpy as np

from airobe_coordinator.control.layout import Layout
from airobe_coordinator.control.present import Present
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import Floats

RECENT_S = 120.0  # a plan for the rest of the slot should not rest on one kettle
LONGEST_GAP_S = 120.0  # between readings that are added up
SHORTEST_REST_S = 45.0  # making up for a slot any faster would oscillate behind late meters


class Exchanged(NamedTuple):
    """The community's net import so far in a slot, over the time for which it is known."""

    kwh: float = 0.0
    hours: float = 0.0
    left_hours: float = math.inf

    def rest_kw(self, mean_kw: float) -> float:
        """The exchange from now on that brings the slot to this mean."""
        return mean_kw + (mean_kw * self.hours - self.kwh) / max(self.left_hours, SHORTEST_REST_S / HOUR_S)


class RunningSlot:
    """A reading shows the time since the one before it."""

    def __init__(self, slots: Slots) -> None:
        self._slots = slots
        self._layout: Layout | None = None
        self._time_s = -math.inf
        self.exchanged = Exchanged()
        self.recent_kw: Floats = np.zeros(0)  # NaN where the net demand is not known now

    def add(self, layout: Layout, present: Present, now_s: float) -> None:
        """Take the readings in."""
        start_s, elapsed_s = self._slots.floor(now_s), now_s - self._time_s
        kwh, hours, _ = self.exchanged if start_s <= self._time_s <= now_s else Exchanged()
        grid_kw = float(present.grid_kw.sum())
        if grid_kw != grid_kw:  # a site that is not known counts as nothing while nine in ten are
            known = ~np.isnan(present.grid_kw)
            grid_kw = float(present.grid_kw[known].sum()) if known.mean() >= 0.9 else math.nan
        if 0 < elapsed_s <= LONGEST_GAP_S and grid_kw == grid_kw:
            span_hours = min(elapsed_s, now_s - start_s) / HOUR_S
            kwh, hours = kwh + grid_kw * span_hours, hours + span_hours
        self.exchanged = Exchanged(kwh, hours, (start_s + self._slots.seconds - now_s) / HOUR_S)
        if layout is self._layout and 0 <= elapsed_s <= LONGEST_GAP_S:
            lagging_kw = (self.recent_kw - present.net_kw) * math.exp(-elapsed_s / RECENT_S)
            self.recent_kw = present.net_kw + np.where(lagging_kw == lagging_kw, lagging_kw, 0)
        else:
            self.recent_kw = present.net_kw
        self._layout, self._time_s = layout, now_s
