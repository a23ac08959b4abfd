"""Fill the model with a task's numbers, have it solved in time, and check the answer."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from airobe_coordinator.planning.exchange import Exchange
from airobe_coordinator.planning.program import Answer, Effort, Flags, Solver, SolverError
from airobe_coordinator.planning.stencil import Layout, lay_out
from airobe_coordinator.planning.storage import Storage
from airobe_coordinator.planning.task import Task
from airobe_core.timetable import Floats

# The solver sees the highest price as this, whatever the currency, so that the tie-break is not rounded away.
SOLVER_PRICE = 100.0


@dataclass(frozen=True)
class Proposals:
    """Whole schedules for groups of batteries, to be blended."""

    power_kw: Floats  # (slot, group, proposal)
    cost: Floats  # (group, proposal): wear less end value
    on_offer: Flags  # (group, proposal)


@dataclass(frozen=True)
class Question:
    """One use of the model. Arrays are (slot, battery), or broadcast to that."""

    storage: Storage
    exchange: Exchange
    switched: Flags | bool = False  # where charging and discharging share the slot or, with a binary, exclude
    direction: Floats | float = 0.0  # 1: may only charge. -1: may only discharge
    binaries: Collection[str] = ()
    proposals: Proposals | None = None
    nodes: int = 0
    gap: float = 0.0


@dataclass(frozen=True)
class Reply:
    layout: Layout
    answer: Answer
    merit: float  # as the model sees it
    bound: float  # on the model's optimum
    scale: float  # the solver's money for one of ours

    def values(self, variable: str) -> Floats:
        return self.layout.values(variable, self.answer.x)

    def duals(self, constraint: str) -> Floats:
        return self.layout.duals(constraint, self.answer.duals) / self.scale


class Session:
    """The solves of one plan, which share one deadline."""

    def __init__(self, task: Task, solver: Solver, deadline_s: float) -> None:
        self.task, self.solver, self._deadline_s = task, solver, deadline_s

    @property
    def left_s(self) -> float:
        return self._deadline_s - time.monotonic()

    def ask(self, question: Question) -> Reply:
        task = self.task
        layout = lay_out(*model_numbers(task, question), question.binaries)
        scale = SOLVER_PRICE / (task.price_scale * task.hours)
        program = replace(layout.program, cost=layout.program.cost * scale)
        if self.left_s <= 0:
            raise SolverError("the time for planning ran out")
        if len(program.cost):
            effort = Effort(self.left_s, question.nodes, max(question.gap, task.precision / 4) * scale)
            answer = self.solver.solve(program, effort)
        else:
            answer = Answer(np.zeros(0), np.zeros(0), 0.0)
        program.check(answer.x)
        value = float(program.cost @ answer.x)
        bound = answer.bound if program.integer.any() else program.dual_bound(answer.duals)
        if np.isnan(bound):
            raise SolverError("the solver's duals are not numbers")
        at_anchor = float(task.hourly_merit(question.exchange.anchor_kw).sum()) * task.hours
        return Reply(layout, answer, at_anchor + value / scale, at_anchor + min(bound, value) / scale, scale)


def model_numbers(task: Task, question: Question) -> tuple[dict[str, int], dict[str, Any]]:
    """The length of each of the model's axes, and the value of each of its parameters."""
    slots = task.slots
    proposals = question.proposals or Proposals(
        np.zeros((slots, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0), bool)
    )
    groups, rounds = proposals.cost.shape
    pieces, peaks = question.exchange.price.shape[1], len(task.problem.peak_charges)
    sizes = {"t": slots, "b": len(question.storage), "k": pieces, "p": peaks, "g": groups, "r": rounds}
    numbers = {
        "hours": task.hours,
        "net_kw": task.problem.net_kw,
        "curtailable_kw": task.curtailable_kw,
        "curtail_cost": task.curtail_cost,
        "end_value": np.where(np.arange(slots) == slots - 1, task.problem.end_value, 0),
        "proposed_kw": proposals.power_kw,
        "proposed_cost": proposals.cost,
        "proposed": proposals.on_offer,
    }
    return sizes, numbers | _battery_numbers(question) | _grid_numbers(task, question.exchange)


def _battery_numbers(question: Question) -> dict[str, Any]:
    storage, fleet = question.storage, question.storage.fleet
    opening_kwh = np.zeros_like(storage.floor_kwh)
    opening_kwh[0] = storage.start_kwh
    direction = np.broadcast_to(question.direction, opening_kwh.shape)
    lossy = fleet.charge_efficiency * fleet.discharge_efficiency < 1  # only these gain by doing both
    return {
        "max_charge_kw": fleet.max_charge_kw * (direction >= 0),
        "max_discharge_kw": fleet.max_discharge_kw * (direction <= 0),
        "charge_efficiency": fleet.charge_efficiency,
        "discharge_efficiency": fleet.discharge_efficiency,
        "wear_cost": fleet.wear_cost,
        "opening_kwh": opening_kwh,
        "floor_kwh": storage.floor_kwh,
        "ceiling_kwh": storage.ceiling_kwh,
        "battery_switched": question.switched & lossy & (direction == 0),
    }


def _grid_numbers(task: Task, exchange: Exchange) -> dict[str, Any]:
    import_kw, export_kw = exchange.widths_kw()
    peaks = task.problem.peak_charges
    paid_kw = np.array([peak.paid_kw for peak in peaks])
    return {
        "anchor_kw": exchange.anchor_kw,
        "import_width_kw": import_kw,
        "export_width_kw": export_kw,
        "most_import_kw": import_kw.sum(axis=1),
        "most_export_kw": export_kw.sum(axis=1),
        "price": exchange.price,
        "grid_switched": exchange.concave(),
        "peak_counts": np.array([peak.slots for peak in peaks]).reshape(len(peaks), task.slots).T,
        "peak_paid_kw": paid_kw,
        "peak_most_kw": np.maximum(task.highest_kw.max() - paid_kw, 0),
        "peak_price": np.array([peak.price_per_kw for peak in peaks]),
    }
