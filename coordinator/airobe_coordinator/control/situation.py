"""All that one plan is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from airobe_coordinator.control.layout import Layout
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.control.periods import Periods
from airobe_coordinator.control.present import Present
from airobe_coordinator.control.running_slot import Exchanged
from airobe_coordinator.members.held_forecast import Needs
from airobe_coordinator.planning.problem import PeakCharge
from airobe_core.slots import DAY_S
from airobe_core.terms import Grid
from airobe_core.timetable import Floats, TimeTable


@dataclass(frozen=True)
class Situation:
    """The outlook, the prices and the reserve are by slot; the peak charges are by period."""

    layout: Layout
    present: Present
    needs: Sequence[Needs | None]
    orders: Sequence[Order]
    exchanged: Exchanged
    outlook: Outlook
    periods: Periods
    prices: TimeTable
    reserve_kw: Floats
    errors: Floats  # equally likely ones, in units of the outlook's spread
    risk: float  # of passing a fuse's or a feeder's limit, were nothing done in real time
    grid: Grid
    peak_charges: tuple[PeakCharge, ...]
    ends: bool = False  # only a scenario does; energy that is left then is worth nothing

    @cached_property
    def import_price(self) -> Floats:
        """By period."""
        return self.periods.mean(self.prices.columns["import_price"])

    @cached_property
    def export_price(self) -> Floats:
        """By period."""
        return self.periods.mean(self.prices.columns["export_price"])

    @cached_property
    def dearest_price(self) -> float:
        """The scale of the prices that stand for a need or a limit."""
        return float(max(np.abs(self.import_price).max(), np.abs(self.export_price).max(), 1e-3))

    @cached_property
    def refill_price(self) -> float:
        """What is left at the end saves buying it at the last day's cheapest price."""
        last_day = self.periods.edges_s[1:] > self.periods.edges_s[-1] - DAY_S
        return 0.0 if self.ends else 0.99 * max(float(self.import_price[last_day].min()), 0.0)
