"""The planner: picks a method, and replays its schedule against the physics before anyone sees it."""

import logging
import time
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.exact import solve_exactly, solve_merged
from airobe_coordinator.planning.highs import Highs
from airobe_coordinator.planning.large import solve_large
from airobe_coordinator.planning.problem import Plan, PlanStatus, Problem, SolverName
from airobe_coordinator.planning.program import Solver, SolverError
from airobe_coordinator.planning.safe import plan_safely
from airobe_coordinator.planning.session import Session
from airobe_coordinator.planning.task import Outcome, Task
from airobe_core.battery import clamp_kw, energy_after
from airobe_core.terms import Market
from airobe_core.timetable import Floats

log = logging.getLogger(__name__)

PROMISED_SHARE_OF_SAVING = 0.01
# Sizes are in cells: batteries times slots. CBC takes about 0.1 s for a linear program of the first size.
SMALL_CELLS = 2_500
# The large method gains on many batteries, but its work grows with the square of the slots.
FEW_BATTERIES = 20
MANY_SLOTS = 1_000
SEARCHABLE_CELLS = 10_000  # up to here, branch and bound may close a gap that the large method leaves
# Branch and bound gets so many nodes times cells, a few seconds' worth; with `exact`, all the time there is.
SEARCH_EFFORT = 200_000
UNLIMITED_NODES = 2**31 - 1


class Planner:
    def __init__(
        self,
        solver: SolverName = "cbc",
        exact: bool = False,
        time_limit_s: float = 30,
        tolerance: float = PROMISED_SHARE_OF_SAVING,
    ) -> None:
        """`tolerance` is the gap, as a share of the saving, at which a small problem that needs binaries is
        left unproven. `exact` makes it 0 and keeps large problems from the interior-point method."""
        self._exact, self._time_limit_s, self._tolerance = exact, time_limit_s, tolerance
        self._solver: Solver = (find_cbc() if solver == "cbc" else None) or Highs()
        if self._solver.name != solver:
            log.warning("no CBC runs on this machine; planning with HiGHS")

    def plan(self, problem: Problem) -> Plan:
        """Always a plan that every battery can follow. It depends on nothing but the problem, unless the
        time runs out."""
        started_s = time.monotonic()
        if not len(problem.net_kw):
            nothing = np.zeros((len(problem.fleet), 0))
            return Plan("optimal", 0.0, 0.0, np.zeros(0), nothing, nothing, nothing, "LP", 0.0)
        problem, fault = _with_numbers_only(problem)
        task = Task(problem)
        if fault:
            return _replay(task, plan_safely(task), started_s, fault)
        session = Session(task, self._solver, started_s, self._time_limit_s)
        try:
            with np.errstate(all="ignore"):  # a method checks its own results
                outcome = self._solve(session)
        except Exception as error:
            log.exception("planning failed")
            return _replay(task, plan_safely(task), started_s, f"planning failed: {error!r}")
        return _replay(task, outcome, started_s, session.failure)

    def commit(self, problem: Problem, net_kw: Floats, count: int, market: Market) -> Floats | None:
        """See `best_commitment_kw`. None if the solver fails."""
        from airobe_coordinator.planning.commitment import best_commitment_kw  # only a market needs scipy

        try:
            return best_commitment_kw(problem, net_kw, count, market, self._solver, self._time_limit_s)
        except (SolverError, OSError) as error:
            log.error("committing to the plain plan, as no better commitment was found: %s", error)
            return None

    def close(self) -> None:
        self._solver.close()

    def _solve(self, session: Session) -> Outcome:
        """The first method that proves its plan good enough ends the search; else the best of all counts."""
        task, outcome = session.task, None
        for found in filter(None, self._attempts(session)):
            outcome = outcome.with_other(found) if outcome else found
            if task.near_enough(outcome.schedule, outcome.bound, PROMISED_SHARE_OF_SAVING):
                return outcome
        safe = plan_safely(task)
        return outcome.with_other(safe) if outcome else safe

    def _attempts(self, session: Session) -> Iterator[Outcome | None]:
        task = session.task
        cells = len(task.storage) * task.slots
        nodes = UNLIMITED_NODES if self._exact else SEARCH_EFFORT // max(cells, 100)
        if (
            self._exact
            or cells <= SMALL_CELLS
            or len(task.storage) <= FEW_BATTERIES
            or task.slots > MANY_SLOTS
        ):
            yield solve_exactly(session, nodes, 0 if self._exact else self._tolerance)
            if session.failure and cells and task.slots <= MANY_SLOTS:
                yield solve_large(session)  # it needs no solver
            return
        if (task.storage.copies().max() + 1) * task.slots <= SMALL_CELLS:
            yield solve_merged(session, SEARCH_EFFORT // SMALL_CELLS)
        yield solve_large(session)
        if cells <= SEARCHABLE_CELLS:
            yield solve_exactly(session, nodes, PROMISED_SHARE_OF_SAVING)


def _with_numbers_only(problem: Problem) -> tuple[Problem, str | None]:
    """NaN counts as 0, or as no limit. A battery whose level is unknown rests."""

    def cleaned(record: Any) -> Any:
        changes = {}
        for field in fields(record):
            value = getattr(record, field.name)
            if isinstance(value, float | np.ndarray):
                unknown = np.isnan(value) if "limit" in field.name else ~np.isfinite(value)
                if unknown.any():
                    changes[field.name] = np.where(unknown, np.inf if "limit" in field.name else 0.0, value)
        faulty.extend(changes)
        return replace(record, **changes) if changes else record

    faulty: list[str] = []
    clean, fleet = cleaned(problem), cleaned(problem.fleet)
    surcharges, peaks = (tuple(map(cleaned, part)) for part in (problem.surcharges, problem.peak_charges))
    if not faulty:
        return problem, None
    known = np.isfinite(problem.energy_kwh)
    fleet = replace(
        fleet, max_charge_kw=fleet.max_charge_kw * known, max_discharge_kw=fleet.max_discharge_kw * known
    )
    clean = replace(clean, fleet=fleet, surcharges=surcharges, peak_charges=peaks)
    return clean, f"not a number in {', '.join(faulty)}"


def _replay(task: Task, outcome: Outcome, started_s: float, failure: str | None) -> Plan:
    """Everything that is reported comes from the battery model, and nothing from a solver."""
    problem, schedule = task.problem, outcome.schedule
    battery_kw, energy_kwh = _run_batteries(task, schedule.battery_kw)
    curtailed_kw = problem.curtailable_kw * (schedule.curtailed_kw / np.maximum(task.curtailable_kw, 1e-300))
    grid_kw = problem.net_kw + battery_kw.sum(axis=1) + curtailed_kw.sum(axis=0)
    wear = np.maximum(-battery_kw, 0).sum(axis=0) @ problem.fleet.wear_cost * task.hours
    cost = task.exchange_cost(grid_kw) + float(wear - problem.end_value * energy_kwh[-1].sum())

    gap = schedule.merit - outcome.bound
    gap = 0.0 if gap <= task.precision else gap + task.tie_break * task.span_kwh
    status: PlanStatus = "feasible" if gap else "optimal"
    if schedule.excess_kwh or len(task.ending_short(energy_kwh[-1])):
        status = "limits-exceeded"
    solve_s = time.monotonic() - started_s
    return Plan(
        status, cost, gap, grid_kw, battery_kw.T, curtailed_kw, energy_kwh.T, outcome.method, solve_s, failure
    )


def _run_batteries(task: Task, wanted_kw: Floats) -> tuple[Floats, Floats]:
    """Power and energy, each (slot, site)."""
    fleet, level_kwh = task.problem.fleet, task.problem.energy_kwh
    battery_kw, energy_kwh = np.zeros((2, task.slots, len(fleet)))
    battery_kw[:, task.active] = np.where(np.abs(wanted_kw) > 1e-10, wanted_kw, 0)
    for slot, power_kw in enumerate(battery_kw):
        power_kw[:] = clamp_kw(fleet, level_kwh, power_kw, task.hours)
        level_kwh = energy_kwh[slot] = energy_after(fleet, level_kwh, power_kw, task.hours)
    return battery_kw, energy_kwh
