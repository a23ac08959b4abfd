"""A plan together with what it was made from, and what it means for each site in each slot."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airobe_coordinator.control.assets import Assets
from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.control.present import STEERED
from airobe_coordinator.control.situation import Situation
from airobe_coordinator.planning.problem import Plan, Problem
from airobe_core.timetable import Floats

CURTAILED_KW = 2e-3  # less is the interior-point method's distance from a corner


class Knee(NamedTuple):
    """A breakpoint of the running slot's cost: at this exchange, the price of a kWh rises by `step`."""

    kw: float
    step: float
    on_slot_mean: bool  # what has been exchanged so far counts


@dataclass(frozen=True)
class Schedule:
    """Its tables are (site, period) or (load, period); `situation.periods.of_slot` spreads them over
    slots."""

    made_s: float
    situation: Situation
    problem: Problem
    assets: Assets
    plan: Plan
    knees: tuple[Knee, ...]  # in rising order
    lowest_price: float  # below all of them
    advice: "Schedule | None" = None  # as it would be if the sites in shadow followed

    @property
    def outlook(self) -> Outlook:
        return self.situation.outlook

    @property
    def end_s(self) -> float:
        return float(self.situation.periods.edges_s[-1])

    @cached_property
    def steered(self) -> frozenset[str]:
        """The sites whose devices it counts on."""
        flags = self.situation.present.batteries(STEERED).tolist()
        return frozenset(site for site, flag in zip(self.outlook.sites, flags, strict=True) if flag)

    @cached_property
    def battery_kw(self) -> Floats:
        return self._by_site(self.plan.power_kw)

    @cached_property
    def energy_kwh(self) -> Floats:
        return self._by_site(self.plan.energy_kwh)

    @cached_property
    def curtailed_kw(self) -> Floats:
        curtailed_kw = self.plan.curtailed_kw[self.situation.layout.inverter]
        return np.asarray(curtailed_kw * (curtailed_kw > CURTAILED_KW))

    @cached_property
    def generation_kw(self) -> Floats:
        """Of the sites that can curtail."""
        return np.asarray(self.problem.tree.curtailable_kw)[self.situation.layout.inverter]

    @cached_property
    def load_kw(self) -> Floats:
        """NaN for a load that is not planned."""
        load_kw, rows = (
            np.full((len(self.situation.layout.loads), self.problem.slots), np.nan),
            self.assets.load,
        )
        load_kw[rows[rows >= 0]] = self.plan.power_kw[len(self.assets.battery_site) :][rows >= 0]
        return load_kw

    @cached_property
    def steered_kw(self) -> Floats:
        """Each site's steered loads together, those that are only expected included."""
        first, layout = len(self.assets.battery_site), self.situation.layout
        total_kw = np.zeros((len(layout.ids), self.problem.slots))
        np.add.at(total_kw, self.problem.stores.node[first:] - layout.meter[0], self.plan.power_kw[first:])
        return total_kw

    def troubles(self) -> list[str]:
        """Each limit that it cannot hold, in plain words."""
        return [
            f"the {violation.bound.split('_')[0]} limit of {self.situation.layout.node_name(violation.row)} "
            "cannot be held; the plan is the best effort"
            for violation in self.plan.violations
            if violation.bound.endswith("limit_kw") and violation.amount > 0.01
        ]

    def _by_site(self, by_store: Floats) -> Floats:
        table = np.zeros((len(self.outlook.sites), self.problem.slots))
        table[self.assets.battery_site] = by_store[: len(self.assets.battery_site)]
        return table


def limit_kw(generation_kw: Floats, curtailed_kw: Floats) -> Floats:
    """The limit that curtails so much; NaN where generation runs free."""
    return np.where(curtailed_kw > 1e-6, np.maximum(generation_kw - curtailed_kw, 0), np.nan)
