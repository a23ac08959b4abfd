"""A problem made ready to solve, and the one measure by which all schedules are compared.

A schedule's merit is its cost, plus a penalty for passing a grid limit that outweighs any price, plus
a trace of cost on discharging and curtailing, so that of equally cheap plans the calmest wins.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from airobe_coordinator.planning.exchange import Exchange, hinge_cost
from airobe_coordinator.planning.problem import Problem, Surcharge
from airobe_coordinator.planning.program import Indices
from airobe_coordinator.planning.storage import Storage
from airobe_core.timetable import Floats

# Both relative to the highest price. They lie a billion apart, which the solvers' tolerances still resolve.
TIE_BREAK = 1e-6
PENALTY = 1e3
NOISE_KW = 1e-6


@dataclass(frozen=True)
class Schedule:
    """Feasible for every battery. Arrays are (slot, battery) or (slot,)."""

    energy_kwh: Floats
    battery_kw: Floats
    curtailed_kw: Floats
    grid_kw: Floats
    cost: float
    excess_kwh: float  # beyond the grid limits
    merit: float


@dataclass(frozen=True)
class Outcome:
    schedule: Schedule
    bound: float  # no schedule has a lower merit
    method: str

    def with_other(self, other: "Outcome") -> "Outcome":
        """The better schedule and the better bound."""
        winner = other if other.schedule.merit < self.schedule.merit else self
        return Outcome(winner.schedule, max(self.bound, other.bound), winner.method)


class Task:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.hours, self.slots, fleet = problem.slot_hours, len(problem.net_kw), problem.fleet
        self.active = np.flatnonzero(fleet.max_charge_kw + fleet.max_discharge_kw > 0)
        self.curtailable_kw: Floats = problem.curtailable_kw.sum(axis=0)
        self.lowest_kw = problem.net_kw - fleet.max_discharge_kw.sum()
        self.highest_kw = problem.net_kw + fleet.max_charge_kw.sum() + self.curtailable_kw
        unlimited = np.full(self.slots, np.inf)
        self.import_limit_kw = unlimited if problem.import_limit_kw is None else problem.import_limit_kw
        self.export_limit_kw = unlimited if problem.export_limit_kw is None else problem.export_limit_kw
        self.least_grid_kw = np.minimum(-self.export_limit_kw, self.import_limit_kw)  # the limits may cross
        bill = Surcharge(np.zeros(self.slots), problem.import_price, -problem.export_price)
        self.hinges = [bill, *problem.surcharges]

        self.price_scale = self._highest_price()
        self.tie_break = TIE_BREAK * self.price_scale
        self.curtail_cost = self.tie_break / 2  # below that of cycling the same energy
        round_trip = (fleet.charge_efficiency * fleet.discharge_efficiency).min(initial=1)
        peak_price = sum(peak.price_per_kw for peak in problem.peak_charges) / self.hours
        wear = fleet.wear_cost.max(initial=0)
        self.penalty = float((PENALTY * self.price_scale + 10 * (peak_price + wear)) / round_trip)
        self.exchange = Exchange.of(self.hinges + self._limit_hinges(), self.lowest_kw, self.highest_kw)

        fleet = replace(fleet, wear_cost=fleet.wear_cost + self.tie_break).take(self.active)
        start_kwh, final_kwh = problem.energy_kwh[self.active], problem.final_kwh[self.active]
        self.storage = Storage.of(fleet, self.hours, self.slots, start_kwh, final_kwh)
        self.span_kwh = float((self.highest_kw - self.lowest_kw).sum() * self.hours)
        # Merits this near one another are equal, as far as the solvers can tell.
        self.precision = 1e-7 * self.price_scale * (1 + self.span_kwh)

    def schedule(self, energy_kwh: Floats, curtailed_kw: Floats) -> Schedule:
        """What follows from feasible energy levels. Curtailment grows if the export limit needs it."""
        problem, storage = self.problem, self.storage
        battery_kw = storage.power_kw(storage.steps_kwh(energy_kwh))
        before_kw = problem.net_kw + battery_kw.sum(axis=1)
        curtailed_kw = np.clip(
            np.maximum(curtailed_kw, self.least_grid_kw - before_kw), 0, self.curtailable_kw
        )
        grid_kw = before_kw + curtailed_kw

        discharged_kwh = np.maximum(-battery_kw, 0).sum(axis=0) * self.hours
        cost = self.exchange_cost(grid_kw) + discharged_kwh @ problem.fleet.wear_cost[self.active]
        cost -= problem.end_value * energy_kwh[-1].sum()
        excess_kw = np.maximum(grid_kw - self.import_limit_kw, 0) + np.maximum(
            -grid_kw - self.export_limit_kw, 0
        )
        excess_kwh = excess_kw.sum(where=excess_kw > NOISE_KW) * self.hours
        ties = self.tie_break * discharged_kwh.sum() + self.curtail_cost * curtailed_kw.sum() * self.hours
        merit = cost + self.penalty * excess_kwh + ties
        return Schedule(
            energy_kwh, battery_kw, curtailed_kw, grid_kw, float(cost), float(excess_kwh), float(merit)
        )

    def exchange_cost(self, grid_kw: Floats) -> float:
        """Energy, surcharges and peak charges."""
        cost = hinge_cost(self.hinges, grid_kw).sum() * self.hours
        for peak in self.problem.peak_charges:
            cost += peak.price_per_kw * (grid_kw - peak.paid_kw).max(where=peak.slots, initial=0)
        return float(cost)

    def hourly_merit(self, grid_kw: Floats) -> Floats:
        """Of the exchange in each slot, without peak charges."""
        return hinge_cost(self.hinges + self._limit_hinges(), grid_kw)

    @cached_property
    def idle(self) -> Schedule:
        """The batteries move only where they must."""
        storage = self.storage
        level_kwh = np.clip(storage.start_kwh, storage.floor_kwh, storage.ceiling_kwh)
        return self.schedule(storage.follow(level_kwh), np.zeros(self.slots))

    def near_enough(self, schedule: Schedule, bound: float, share_of_saving: float) -> bool:
        gap = schedule.merit - bound
        return gap <= self.precision or gap <= share_of_saving * self.saving(schedule)

    def saving(self, schedule: Schedule) -> float:
        """Against idle batteries. Keeping a limit may cost money instead; that counts as well."""
        return abs(self.idle.cost - schedule.cost)

    def ending_short(self, last_kwh: Floats) -> Indices:
        """The sites whose battery ends below its final level."""
        wanted_kwh = np.minimum(self.problem.final_kwh, self.problem.fleet.capacity_kwh)
        return np.flatnonzero(last_kwh < wanted_kwh - 1e-6)

    def _limit_hinges(self) -> list[Surcharge]:
        penalty, free = np.full(self.slots, self.penalty), np.zeros(self.slots)
        return [
            Surcharge(np.minimum(self.import_limit_kw, self.highest_kw), penalty, free),
            Surcharge(np.maximum(-self.export_limit_kw, self.lowest_kw), free, penalty),
        ]

    def _highest_price(self) -> float:
        steepest = sum(
            np.maximum(np.abs(hinge.above_price), np.abs(hinge.below_price)) for hinge in self.hinges
        )
        return max(float(np.max(steepest)), abs(self.problem.end_value)) or 1.0


def best(*schedules: Schedule) -> Schedule:
    return min(schedules, key=lambda schedule: schedule.merit)
