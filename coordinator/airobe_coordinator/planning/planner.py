"""The planner: picks a method, and replays its schedule against the physics before anyone sees it."""

import logging
import time
from collections.abc import Iterator

import numpy as np

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.commitment import best_commitment_kw
from airobe_coordinator.planning.exact import solve_exactly
from airobe_coordinator.planning.highs import Highs
from airobe_coordinator.planning.large import solve_large
from airobe_coordinator.planning.prepared import COARSE_TIE_BREAK, TIE_BREAK, Outcome, PreparedProblem
from airobe_coordinator.planning.problem import Plan, Problem, SolverName
from airobe_coordinator.planning.program import Solver
from airobe_coordinator.planning.replay import to_plan, with_numbers_only
from airobe_coordinator.planning.safe import plan_safely
from airobe_coordinator.planning.session import Session
from airobe_core.terms import Market
from airobe_core.timetable import Floats

log = logging.getLogger(__name__)

PROMISED_SHARE_OF_SAVING = 0.01
# Sizes are in cells: stores times slots. The solver gives a proven corner, in 10 ms at the first size and in
# about a second at the second, which is worth the wait where the optimum is asked for.
SOLVER_CELLS = 200
OPTIMUM_CELLS = 5_000
SEARCHABLE_CELLS = 10_000  # up to here, branch and bound may close a gap that the interior point leaves
FINE_CELLS = 50_000  # up to here, a few more steps of the interior-point method cost next to nothing
FINE_SHARE_OF_SAVING = 1e-5
MANY_SLOTS = 1_000  # the interior-point method's work grows with the square of the slots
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
        self._solver_cells = SOLVER_CELLS if tolerance else OPTIMUM_CELLS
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
        coarse = problem.flatten and self._solver_cells < len(problem.stores) * problem.slots <= FINE_CELLS
        prepared, outcome = (
            PreparedProblem(problem, COARSE_TIE_BREAK if coarse and not self._exact else TIE_BREAK),
            None,
        )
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
        """The first method that proves its plan good enough ends the search; else the best of all counts."""
        outcome = None
        for found in filter(None, self._attempts(session, prepared)):
            outcome = outcome.with_other(found) if outcome else found
            if prepared.near_enough(outcome, PROMISED_SHARE_OF_SAVING):
                return outcome
        return outcome and outcome.with_other(plan_safely(prepared))

    def _attempts(self, session: Session, prepared: PreparedProblem) -> Iterator[Outcome | None]:
        cells = len(prepared.problem.stores) * prepared.slots
        nodes = UNLIMITED_NODES if self._exact else SEARCH_EFFORT // max(cells, 100)
        closeness = FINE_SHARE_OF_SAVING if cells <= FINE_CELLS else PROMISED_SHARE_OF_SAVING / 2
        enough = PROMISED_SHARE_OF_SAVING / 2
        possible = cells and prepared.slots <= MANY_SLOTS and not any(peak.node for peak in prepared.peaks)
        if self._exact or not possible or cells <= self._solver_cells:
            yield solve_exactly(session, prepared, nodes, 0 if self._exact else self._tolerance)
            if session.failure and possible:
                yield solve_large(session, prepared, closeness, enough)  # it needs no solver
            return
        yield solve_large(session, prepared, closeness, enough)
        if cells <= SEARCHABLE_CELLS:
            yield solve_exactly(session, prepared, nodes, PROMISED_SHARE_OF_SAVING)
