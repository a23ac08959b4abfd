"""The planner: picks a method, and replays its schedule against the physics before anyone sees it."""

import logging
import time

import numpy as np

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.commitment import best_commitment_kw
from airobe_coordinator.planning.exact import solve_exactly
from airobe_coordinator.planning.highs import Highs
from airobe_coordinator.planning.prepared import Outcome, PreparedProblem
from airobe_coordinator.planning.problem import Plan, Problem, SolverName
from airobe_coordinator.planning.program import Solver
from airobe_coordinator.planning.replay import to_plan, with_numbers_only
from airobe_coordinator.planning.safe import plan_safely
from airobe_coordinator.planning.session import Session
from airobe_core.terms import Market
from airobe_core.timetable import Floats

log = logging.getLogger(__name__)

PROMISED_SHARE_OF_SAVING = 0.01
# Branch and bound gets so many nodes times cells, a few seconds' worth; with `exact`, all the time there is.
SEARCH_EFFORT = 200_000
UNLIMITED_NODES = 2**31 - 1


class Planner:
    """Solves problems, one after another. Close it to end the solver's process."""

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
        """Always a plan that every store can follow. It depends on nothing but the problem, unless the
        time runs out."""
        started_s = time.monotonic()
        if not problem.slots:
            nodes, stores = np.zeros((len(problem.tree), 0)), np.zeros((len(problem.stores), 0))
            return Plan("optimal", 0.0, 0.0, nodes, nodes, stores, stores, stores, (), "LP", 0.0)
        problem, failure = with_numbers_only(problem)
        prepared, outcome = PreparedProblem(problem), None
        if failure is None:
            session = Session(self._solver, time.monotonic(), self._time_limit_s)
            try:
                with np.errstate(all="ignore"):  # a method checks its own results
                    outcome = self._solve(session, prepared)
                failure = session.failure
            except Exception as error:
                log.exception("planning failed")
                failure = f"planning failed: {error!r}"
        outcome = outcome or plan_safely(prepared)
        return to_plan(prepared, outcome, time.monotonic() - started_s, failure)

    def commit(self, problem: Problem, net_kw: Floats, count: int, market: Market) -> Floats | None:
        """See `best_commitment_kw`. None if the solver fails."""
        session = Session(self._solver, time.monotonic(), self._time_limit_s)
        committed_kw = best_commitment_kw(session, with_numbers_only(problem)[0], net_kw, count, market)
        if committed_kw is None:
            log.error("committing to the plain plan, as no better commitment was found: %s", session.failure)
        return committed_kw

    def close(self) -> None:
        """End the solver's process, if it has one."""
        self._solver.close()

    def _solve(self, session: Session, prepared: PreparedProblem) -> Outcome | None:
        cells = len(prepared.problem.stores) * prepared.slots
        nodes = UNLIMITED_NODES if self._exact else SEARCH_EFFORT // max(cells, 100)
        return solve_exactly(session, prepared, nodes, 0 if self._exact else self._tolerance)
