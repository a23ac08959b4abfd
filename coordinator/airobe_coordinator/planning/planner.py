"""The planner: picks a method, and replays its schedule against the physics before anyone sees it."""

import logging
import time

import numpy as np

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.exact import solve_exactly
from airobe_coordinator.planning.highs import Highs
from airobe_coordinator.planning.problem import Plan, PlanStatus, Problem, SolverName
from airobe_coordinator.planning.program import Solver, SolverError
from airobe_coordinator.planning.safe import plan_safely
from airobe_coordinator.planning.session import Session
from airobe_coordinator.planning.task import Outcome, Task
from airobe_core.battery import clamp_kw, energy_after

log = logging.getLogger(__name__)


class Planner:
    def __init__(self, solver: SolverName = "cbc", exact: bool = False, time_limit_s: float = 30) -> None:
        self._exact, self._time_limit_s = exact, time_limit_s
        self._highs = Highs()
        self._solver: Solver = (find_cbc() if solver == "cbc" else None) or self._highs
        if self._solver.name != solver:
            log.warning("no CBC runs on this machine; planning with HiGHS")

    def plan(self, problem: Problem) -> Plan:
        """Always a plan that every battery can follow."""
        started_s = time.monotonic()
        task = Task(problem)
        try:
            outcome = solve_exactly(Session(task, self._solver, started_s + self._time_limit_s), 200, 0)
        except (SolverError, OSError) as error:
            outcome = plan_safely(task, str(error))
        return _replay(task, outcome, started_s)

    def close(self) -> None:
        self._highs.close()


def _replay(task: Task, outcome: Outcome, started_s: float) -> Plan:
    problem, schedule = task.problem, outcome.schedule
    battery_kw, energy_kwh = np.zeros((2, task.slots, len(problem.fleet)))
    battery_kw[:, task.active] = schedule.battery_kw
    level_kwh = problem.energy_kwh
    for slot, wanted_kw in enumerate(battery_kw):
        battery_kw[slot] = clamp_kw(problem.fleet, level_kwh, wanted_kw, task.hours)
        level_kwh = energy_kwh[slot] = energy_after(problem.fleet, level_kwh, battery_kw[slot], task.hours)
    curtailed_kw = problem.curtailable_kw * schedule.curtailed_kw / np.maximum(task.curtailable_kw, 1e-300)
    grid_kw = problem.net_kw + battery_kw.sum(axis=1) + curtailed_kw.sum(axis=0)
    gap = schedule.merit - outcome.bound
    gap = 0.0 if gap <= task.precision else gap
    status: PlanStatus = "limits-exceeded" if schedule.excess_kwh else "feasible" if gap else "optimal"
    solve_s = time.monotonic() - started_s
    return Plan(
        status,
        schedule.cost,
        gap,
        grid_kw,
        battery_kw.T,
        curtailed_kw,
        energy_kwh.T,
        outcome.method,
        solve_s,
        outcome.failure,
    )
