"""A problem made ready to solve, and the objective by which all candidate schedules are compared.

The objective is the cost, plus a penalty for passing a limit that outweighs any price, plus tie-breaks:
traces of cost on discharging, on curtailing and, if asked, on high import.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from airobe_coordinator.planning.exchange import Exchange, Hinges
from airobe_coordinator.planning.network import Network, inherited, reduce_tree, sum_rows, sum_up
from airobe_coordinator.planning.peaks import PeakPeriods
from airobe_coordinator.planning.problem import (
    ROOT,
    BySlot,
    DualPrices,
    Flags,
    PeakCharge,
    Problem,
    Surcharge,
    by_slot,
)
from airobe_coordinator.planning.steering import follow
from airobe_coordinator.planning.storage import Storage
from airobe_core.timetable import Floats

# Both relative to the highest price. They lie a billion apart, which the solvers' tolerances still resolve.
TIE_BREAK = 1e-6
PENALTY = 1e3
COARSE_TIE_BREAK = 1e-4  # what the interior-point method resolves
NOISE_KW = 1e-6
# To flatten, the price of import rises by a tie-break at each of these shares of the highest possible import.
FLATTENING_SHARES = np.array([0.08, 0.18, 0.35])


@dataclass(frozen=True)
class Candidate:
    """A schedule that every store can follow. Arrays are (store, slot), (source, slot) or (node, slot)."""

    power_kw: Floats
    energy_kwh: Floats
    unmet_kwh: Floats
    curtailed_kw: Floats
    exchange_kw: Floats
    cost: float
    excess_kwh: float  # beyond the limits
    objective: float


@dataclass(frozen=True)
class Outcome:
    """What a method found."""

    candidate: Candidate
    bound: float  # no schedule has a lower objective
    method: str
    prices: DualPrices | None = None

    def with_other(self, other: "Outcome") -> "Outcome":
        """The better candidate and the better bound."""
        winner = other if other.candidate.objective < self.candidate.objective else self
        return replace(winner, bound=max(self.bound, other.bound))


class PreparedProblem:
    """The reduced network, the stores' reachable levels, and every node's cost as linear pieces."""

    def __init__(self, problem: Problem, tie_break: float = TIE_BREAK) -> None:
        """`tie_break` is relative to the highest price."""
        self.problem, self.hours, self.slots = problem, problem.hours, problem.slots
        self.storage = Storage.of(problem.stores, self.hours)
        self.shortfall_price = np.where(np.isinf(price := problem.stores.shortfall_price), 0.0, price)
        lowest_kw, highest_kw = self._possible_exchange_kw()
        tree = problem.tree
        over, under = highest_kw > tree.import_limit_kw, -lowest_kw > tree.export_limit_kw
        kept = np.asarray((over | under).any(axis=1))
        kept[[ROOT, *(peak.node for peak in problem.peak_charges)]] = True
        for surcharge in problem.surcharges:
            kept[surcharge.nodes] = True
        self.reduction = reduce_tree(tree, kept, problem.stores.node)
        self.network, renumbered = self.reduction.network, self.reduction.node
        self.lowest_kw, self.highest_kw = lowest_kw[kept], highest_kw[kept]
        self.span_kwh = float((highest_kw[ROOT] - lowest_kw[ROOT]) @ self.hours)

        priced = [Surcharge(0.0, problem.import_price, -problem.export_price), *problem.surcharges]
        self.price_scale = self._highest_price(priced)
        self.tie_break = tie_break * self.price_scale
        self.exact_ties = tie_break <= TIE_BREAK  # too small to count in a gap
        self.curtail_tie_break = self.tie_break / 2  # below that of cycling the same energy
        self.penalty = self._penalty()
        # Objectives this near one another are equal, as far as the solvers can tell.
        self.precision = 1e-7 * self.price_scale * (1 + self.span_kwh)

        def limit(values: BySlot, passable: Flags, sign: int) -> Surcharge:
            nodes = np.flatnonzero(passable.any(axis=1))
            at_kw = np.where(passable[nodes], sign * np.broadcast_to(values, passable.shape)[nodes], 0.0)
            penalty = self.penalty * passable[nodes]
            return Surcharge(at_kw, penalty * (sign > 0), penalty * (sign < 0), nodes)

        flattening = [self._flattening()] if problem.flatten else []
        limits = limit(tree.import_limit_kw, over, 1), limit(tree.export_limit_kw, under, -1)
        self.hinges = Hinges.of([*priced, *flattening, *limits], renumbered, self.slots)
        ends = np.cumsum([sum(len(s.nodes) for s in part) for part in (priced, flattening)]).tolist()
        self._priced, self._flattened, self._limits = np.s_[: ends[0], ends[0] : ends[1], ends[1] :]
        self.exchange = Exchange.of(self.hinges, self.lowest_kw, self.highest_kw)
        self.peaks = [PeakPeriods.of(p, int(renumbered[p.node]), self.hours) for p in problem.peak_charges]

    def candidate(
        self,
        wanted_kwh: Floats,
        unmet_kwh: Floats | float = 0.0,
        curtailed_kw: Floats | float = 0.0,
        steer_stores: bool = False,
        steer_by: Network | None = None,
    ) -> Candidate:
        """The schedule nearest to these levels; see `follow`. `steer_by` has other limits to aim for."""
        network, stores, hours = self.network, self.problem.stores, self.hours
        unmet_kwh = by_slot(unmet_kwh, len(stores), self.slots)
        curtailed_kw = by_slot(curtailed_kw, len(network.source_node), self.slots)
        wanted_kwh = by_slot(wanted_kwh, len(stores), self.slots)
        power_kw, energy_kwh = follow(
            self.storage, steer_by or network, wanted_kwh, unmet_kwh, curtailed_kw, steer_stores
        )
        nodes = len(network.parent)
        own_kw = sum_rows(power_kw, network.store_node, nodes) + network.net_kw
        exchange_kw = sum_up(own_kw + sum_rows(curtailed_kw, network.source_node, nodes), network.parent)

        discharge_kw = np.maximum(-power_kw, 0)
        hourly = self.hinges.hourly_cost(exchange_kw, self._priced)
        hourly += (discharge_kw * stores.wear_cost).sum(axis=0)
        hourly += (curtailed_kw * network.curtail_price).sum(axis=0)
        if np.any(stores.charge_price):
            hourly += ((power_kw + discharge_kw) * stores.charge_price).sum(axis=0)
        cost = hourly @ hours - (stores.end_value * energy_kwh[:, -1]).sum()
        cost += sum(peak.cost(exchange_kw) for peak in self.peaks)
        if self.shortfall_price.any():
            cost += ((np.maximum(stores.min_kwh - energy_kwh, 0) + unmet_kwh) * self.shortfall_price).sum()

        ties = self.tie_break * discharge_kw.sum(axis=0) + self.curtail_tie_break * curtailed_kw.sum(axis=0)
        ties += self.hinges.hourly_cost(exchange_kw, self._flattened)
        excess_kwh = self._excess_kwh(exchange_kw)
        objective = float(cost + self.penalty * excess_kwh + ties @ hours)
        return Candidate(
            power_kw, energy_kwh, unmet_kwh, curtailed_kw, exchange_kw, float(cost), excess_kwh, objective
        )

    @cached_property
    def idle(self) -> Candidate:
        """The stores hold their level, and move only where they must."""
        storage = self.storage
        return self.candidate(np.clip(storage.start_kwh[:, None], storage.floor_kwh, storage.ceiling_kwh))

    def saving(self, candidate: Candidate) -> float:
        """Against idle stores. Keeping a limit may cost money instead; that counts as well."""
        return abs(self.idle.cost - candidate.cost)

    def near_enough(self, outcome: Outcome, share_of_saving: float) -> bool:
        """Whether the gap is proven to be at most that share of the saving."""
        gap = outcome.candidate.objective - outcome.bound
        return gap <= self.precision or gap <= self.allowed_gap(outcome.candidate, share_of_saving)

    def allowed_gap(self, candidate: Candidate, share_of_saving: float) -> float:
        """That share of the saving, and also of the cost unless that is near zero."""
        saving = self.saving(candidate)
        return max(share_of_saving * min(saving, max(abs(candidate.cost), saving / 10)), self.precision)

    def most_tie_breaks(self) -> float:
        """The most that tie-breaks can add to any schedule's objective."""
        flattening = self.hinges.hourly_cost(self.highest_kw, self._flattened) @ self.hours
        return self.tie_break * self.span_kwh + float(flattening)

    def flattening_peak(self) -> list[PeakPeriods]:
        """If flattening, a tie-break on the highest import. A simplex method needs it, as it would else stop
        at either end of a flattening piece."""
        if not self.problem.flatten:
            return []
        return [PeakPeriods.of(PeakCharge(np.arange(self.slots), self.tie_break), ROOT, self.hours)]

    @cached_property
    def rewards_waste(self) -> Flags:
        """(store, slot): where charging and discharging at once is likely to pay. That is at a negative
        price, behind an export limit that curtailment alone cannot keep, or at a round trip above 1."""
        network, exchange, nodes = self.network, self.exchange, len(self.network.parent)
        within = exchange.end_kw > np.maximum(exchange.start_kw, network.least_kw[exchange.node])
        paid = sum_rows(((exchange.price < 0) & within).astype(float), exchange.node, nodes) > 0
        curtailed_kw = network.net_kw + sum_rows(network.curtailable_kw, network.source_node, nodes)
        cornered = sum_up(curtailed_kw, network.parent) < network.least_kw
        wasteful = inherited(paid | cornered, network.parent)[network.store_node]
        return np.asarray(wasteful | (self.storage.round_trip() > 1 + 1e-9))

    def _excess_kwh(self, exchange_kw: Floats) -> float:
        hinges, rows = self.hinges, self._limits
        over_kw = exchange_kw[hinges.node[rows]] - hinges.breakpoint_kw[rows]
        counts = np.where(over_kw > 0, hinges.above_price[rows], hinges.below_price[rows]) > 0
        excess_kw = np.abs(over_kw)
        return float(excess_kw.sum(axis=0, where=counts & (excess_kw > NOISE_KW)) @ self.hours)

    def _possible_exchange_kw(self) -> tuple[Floats, Floats]:
        tree, node, storage = self.problem.tree, self.problem.stores.node, self.storage
        lowest_kw = tree.net_kw - sum_rows(storage.max_discharge_kw, node, len(tree))
        highest_kw = tree.net_kw + sum_rows(storage.max_charge_kw, node, len(tree)) + tree.curtailable_kw
        return sum_up(lowest_kw, tree.parent), sum_up(highest_kw, tree.parent)

    def _flattening(self) -> Surcharge:
        breakpoints_kw = FLATTENING_SHARES[:, None] * max(self.highest_kw[ROOT].max(), 0)
        return Surcharge(breakpoints_kw, self.tie_break, 0.0, np.full(len(breakpoints_kw), ROOT))

    def _highest_price(self, surcharges: list[Surcharge]) -> float:
        steepest = sum(np.maximum(np.abs(s.above_price), np.abs(s.below_price)).max() for s in surcharges[1:])
        bill = max(np.abs(self.problem.import_price).max(), np.abs(self.problem.export_price).max())
        return float(max(bill + steepest, np.abs(self.problem.stores.end_value).max(initial=0))) or 1.0

    def _penalty(self) -> float:
        """Per kWh beyond a limit: more than that kWh could earn or save in any way."""
        problem, stores = self.problem, self.problem.stores
        peak_price = sum(peak.price_per_kw for peak in problem.peak_charges) / self.hours.min()
        shortfall = (self.shortfall_price * np.ones(self.slots)).sum(axis=-1).max(initial=0)
        shortfall *= np.max(stores.charge_efficiency, initial=1)
        prices = (stores.wear_cost, stores.charge_price, problem.tree.curtail_price)
        others = peak_price + sum(np.max(price, initial=0) for price in prices)
        round_trip = np.min(stores.charge_efficiency * stores.discharge_efficiency, initial=1)
        return float((PENALTY * self.price_scale + 10 * others + 2 * shortfall) / round_trip)


def best(*candidates: Candidate) -> Candidate:
    """The one with the lowest objective."""
    return min(candidates, key=lambda candidate: candidate.objective)
