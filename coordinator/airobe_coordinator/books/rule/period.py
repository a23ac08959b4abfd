"""What is billed: the sites' flows over a run or a month. Arrays are (slot,) or (site, slot)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from airobe_coordinator.books.rule.costs import PeakTariff, energy_cost, self_consumption_kw, shared_kw
from airobe_core.battery import Fleet
from airobe_core.slots import HOUR_S, Slots
from airobe_core.terms import Grid
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class BillingPeriod:
    """Only `committed_kw` may hold NaN: a slot that is not billed has zeros."""

    slots: Slots  # for the time zone
    start_s: int
    hours: Floats  # each slot's length
    fleets: Sequence[tuple[int, Fleet]]  # the batteries' ratings, with the slot from which they hold
    start_kwh: Floats  # (site,)
    load_kwh: Floats  # (site,) over the whole period
    net_kw: Floats  # (site, slot) net demand with no control
    grid_kw: Floats  # (site, slot) the exchange that happened
    import_price: Floats
    export_price: Floats
    committed_kw: Floats
    shortfall_penalty: Floats | float = 0.0
    surplus_penalty: Floats | float = 0.0
    sharing_fee: Floats | float = 0.0
    grid: Grid = field(default_factory=Grid)  # for the peak tariff
    crossed_kw: Floats | float = 0.0  # what a site's meter counted both ways within a slot
    community_crossed_kw: Floats | float = 0.0  # the same, if the community's meter counts them apart
    known_shared_kw: Floats | None = None  # if it is known more exactly than the flows give it
    invoiced: float | None = None  # the total to split, likewise

    @property
    def end_s(self) -> int:
        return int(self.start_s + round(self.hours.sum() * HOUR_S))

    @cached_property
    def peak(self) -> PeakTariff:
        seconds = np.rint(self.hours * HOUR_S).astype(np.int64)
        return PeakTariff(self.grid, self.slots, self.start_s + np.cumsum(seconds) - seconds, self.hours)

    @cached_property
    def alone_kw(self) -> Floats:
        """Each site's exchange if its battery served only itself."""
        return self.net_kw + self_consumption_kw(self.fleets, self.start_kwh, self.net_kw, self.hours)

    def alone_cost(self) -> Floats:
        """Of each site behind a meter of its own."""
        return np.asarray(
            self.energy_cost(self.alone_kw, self.crossed_kw).sum(axis=1) + self.peak.cost(self.alone_kw)
        )

    def energy_cost(self, grid_kw: Floats, crossed_kw: Floats | float = 0.0) -> Floats:
        """In each slot."""
        crossing = crossed_kw * (self.import_price - self.export_price) * self.hours
        return energy_cost(grid_kw, self.import_price, self.export_price, self.hours) + crossing

    def fees(self, sites_kw: Floats) -> Floats:
        """The sharing fee in each slot."""
        return shared_kw(sites_kw, self.crossed_kw) * self.sharing_fee * self.hours

    def sharing_cost(self) -> float:
        """The sharing fee that is paid."""
        if self.known_shared_kw is None:
            return float(self.fees(self.grid_kw).sum())
        return float((self.known_shared_kw * self.sharing_fee) @ self.hours)

    def penalties(self) -> float:
        """The price of missing the commitment."""
        off_kw = np.nan_to_num(self.grid_kw.sum(axis=0) - self.committed_kw)
        return float(
            (off_kw * np.where(off_kw > 0, self.shortfall_penalty, -self.surplus_penalty)) @ self.hours
        )

    def peak_cost(self) -> float:
        """The community's peak charges."""
        return float(self.peak.cost(self.grid_kw.sum(axis=0)))

    def cost(self) -> float:
        """What the community pays, by the flows."""
        energy = self.energy_cost(self.grid_kw.sum(axis=0), self.community_crossed_kw).sum()
        return float(energy + self.sharing_cost() + self.penalties() + self.peak_cost())
