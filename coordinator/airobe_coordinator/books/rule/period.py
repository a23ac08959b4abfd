"""What is billed: the sites' flows over a run or a month. Arrays are (slot,) or (site, slot)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from airobe_core.battery import Fleet
from airobe_core.slots import Slots
from airobe_core.tariff import energy_cost, peak_cost, penalties, self_consumption_kw
from airobe_core.terms import Market
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class Period:
    """Only `committed_kw` may hold NaN: a slot that is not billed has zeros."""

    slots: Slots
    start_s: int
    fleet: Fleet
    start_kwh: Floats  # (site,)
    load_kwh: Floats  # (site,) over the whole period
    net_kw: Floats  # (site, slot) load less PV before curtailment
    grid_kw: Floats  # (site, slot) with the battery and curtailment
    import_price: Floats
    export_price: Floats
    committed_kw: Floats
    market: Market | None = None
    peak_price_per_kw: float = 0.0
    invoiced: float | None = None  # the total to split, if it is known more exactly than the flows

    @cached_property
    def months(self) -> list[str]:
        times_s = self.slots.times(self.start_s, len(self.import_price))
        return [self.slots.month(time_s) for time_s in times_s.tolist()]

    @cached_property
    def alone_kw(self) -> Floats:
        """Each site's exchange if its battery served only itself."""
        return self.net_kw + self_consumption_kw(self.fleet, self.start_kwh, self.net_kw, self.slots.hours)

    def energy_cost(self, grid_kw: Floats) -> Floats:
        """In each slot."""
        return energy_cost(grid_kw, self.import_price, self.export_price, self.slots.hours)

    def peak_cost(self, grid_kw: Floats) -> Floats:
        """Over the whole period."""
        return np.asarray(peak_cost(grid_kw, self.months, self.peak_price_per_kw).sum(axis=-1))

    def penalties(self) -> float:
        if self.market is None:
            return 0.0
        return float(
            penalties(self.grid_kw.sum(axis=0), self.committed_kw, self.market, self.slots.hours).sum()
        )

    def cost(self) -> float:
        """What the community pays, by the flows."""
        community_kw = self.grid_kw.sum(axis=0)
        return float(self.energy_cost(community_kw).sum() + self.penalties() + self.peak_cost(community_kw))
