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
SOLVER_SHARE_OF_TIME = 0.8  # the rest is for doing without it
OUT_OF_TIME = "the time for planning ran out"


@dataclass(frozen=True)
class Question:
    """One use of the model. Arrays are (slot, battery), or broadcast to that."""

    storage: Storage
    exchange: Exchange
    switched: Flags | bool = False  # where charging and discharging share the slot or, with a binary, exclude
    direction: Floats | float = 0.0  # 1: may only charge. -1: may only discharge
    binaries: Collection[str] = ()
    nodes: int = 0
    gap: float = 0.0


@dataclass(frozen=True)
class Reply:
    layout: Layout
    x: Floats
    bound: float  # on the merit, as the model sees it

    def values(self, variable: str) -> Floats:
        return self.layout.values(variable, self.x)


class Session:
    """The solves of one plan. They share one deadline, and a solver that has failed is not asked again."""

    def __init__(self, task: Task, solver: Solver, started_s: float, time_limit_s: float) -> None:
        self.task, self._solver = task, solver
        self._deadline_s = started_s + time_limit_s
        self._solver_deadline_s = started_s + time_limit_s * SOLVER_SHARE_OF_TIME
        self.failure: str | None = None

    def out_of_time(self) -> bool:
        if late := time.monotonic() > self._deadline_s:
            self.failure = self.failure or OUT_OF_TIME
        return late

    def ask(self, question: Question) -> Reply | None:
        """None if the solver gives no sound answer; `failure` then says why."""
        if self.failure is None:
            try:
                return self._solve(question)
            except SolverError as error:
                self.failure = str(error)
            except OSError as error:
                self.failure = f"{self._solver.name} could not be run: {error}"
        return None

    def _solve(self, question: Question) -> Reply:
        task = self.task
        layout = lay_out(*model_numbers(task, question), question.binaries)
        scale = SOLVER_PRICE / (task.price_scale * task.hours)
        program = replace(layout.program, cost=layout.program.cost * scale)
        left_s = self._solver_deadline_s - time.monotonic()
        if left_s <= 0:
            raise SolverError(OUT_OF_TIME)
        if len(program.cost):
            effort = Effort(left_s, question.nodes, max(question.gap, task.precision / 4) * scale)
            answer = self._solver.solve(program, effort)
        else:
            answer = Answer(np.zeros(0), np.zeros(0), 0.0)
        program.check(answer)
        bound = answer.bound if program.integer.any() else program.dual_bound(answer.duals)
        at_anchor = float(task.hourly_merit(question.exchange.anchor_kw).sum()) * task.hours
        return Reply(layout, answer.x, at_anchor + min(bound, float(program.cost @ answer.x)) / scale)


def model_numbers(task: Task, question: Question) -> tuple[dict[str, int], dict[str, Any]]:
    """The length of each of the model's axes, and the value of each of its parameters."""
    problem, slots = task.problem, task.slots
    pieces = question.exchange.price.shape[1]
    sizes = {"t": slots, "b": len(question.storage), "k": pieces, "p": len(problem.peak_charges)}
    numbers = {
        "hours": task.hours,
        "net_kw": problem.net_kw,
        "curtailable_kw": task.curtailable_kw,
        "curtail_cost": task.curtail_cost,
        "end_value": np.where(np.arange(slots) == slots - 1, problem.end_value, 0),
    }
    return sizes, numbers | _battery_numbers(question) | _grid_numbers(task, question.exchange)


def _battery_numbers(question: Question) -> dict[str, Any]:
    storage, fleet = question.storage, question.storage.fleet
    opening_kwh = np.zeros_like(storage.floor_kwh)
    opening_kwh[0] = storage.start_kwh
    direction = question.direction + np.zeros_like(opening_kwh)
    first_kwh = (
        np.minimum(storage.start_kwh, storage.floor_kwh[0]),
        np.maximum(storage.start_kwh, storage.ceiling_kwh[0]),
    )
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
        "floor_before_kwh": np.vstack([first_kwh[0], storage.floor_kwh[:-1]]),
        "ceiling_before_kwh": np.vstack([first_kwh[1], storage.ceiling_kwh[:-1]]),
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
