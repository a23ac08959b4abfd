"""Have the model solved in time, and check the solver's answer."""

import time
from dataclasses import dataclass, replace

import numpy as np

from airobe_coordinator.planning.parameters import Parameters, Variant, model_parameters
from airobe_coordinator.planning.prepared import NOISE_KW, Outcome, PreparedProblem
from airobe_coordinator.planning.problem import ROOT, DualPrices, Flags
from airobe_coordinator.planning.program import Answer, Effort, Solver, SolverError
from airobe_coordinator.planning.stencil import Layout, lay_out
from airobe_core.timetable import Floats

# The solver sees the highest price as this, whatever the currency, so that the tie-break is not rounded away.
SOLVER_PRICE = 100.0
SOLVER_SHARE_OF_TIME = 0.8  # the rest is for doing without it
OUT_OF_TIME = "the time for planning ran out"


@dataclass(frozen=True)
class SolverResult:
    """A point of the laid-out model."""

    layout: Layout
    x: Floats
    bound: float  # on the objective
    duals: Floats | None = None

    def values(self, variable: str) -> Floats:
        """Of one of the model's variables."""
        return self.layout.values(variable, self.x)

    def schedule(self) -> tuple[Floats, Floats, Floats]:
        """The energy levels, the unmet drain and the curtailment."""
        level_kwh = self.values("energy_kwh") - self.values("shortfall_kwh")
        return level_kwh, self.values("unmet_kwh"), self.values("curtailed_kw")

    def prices(self, first_hours: float) -> DualPrices | None:
        """None for a program with binaries. A store that cannot move has NaN."""
        if self.duals is None:
            return None
        duals, rows = np.append(self.duals, np.nan), self.layout.rows
        root = duals[rows["power_balances"][ROOT, 0]] / first_hours
        return DualPrices(float(root), -duals[rows["energy_follows_power"][:, 0]])

    def outcome(self, prepared: PreparedProblem, method: str, steer_stores: bool = False) -> Outcome:
        """With the nearest schedule that every store can follow."""
        candidate = prepared.candidate(*self.schedule(), steer_stores=steer_stores)
        return Outcome(candidate, self.bound, method, self.prices(prepared.hours[0]))

    def wasting(self) -> Flags:
        """(store, slot): where it charges and discharges at once."""
        return np.asarray(np.minimum(self.values("charge_kw"), self.values("discharge_kw")) > NOISE_KW)


class Session:
    """The solves of one plan. They share one deadline, and a solver that has failed is not asked again."""

    def __init__(self, solver: Solver, started_s: float, time_limit_s: float) -> None:
        self._solver = solver
        self._deadline_s = started_s + time_limit_s
        self._solver_deadline_s = started_s + time_limit_s * SOLVER_SHARE_OF_TIME
        self.failure: str | None = None

    def out_of_time(self) -> bool:
        """Whether the deadline has passed, which counts as a failure."""
        if late := time.monotonic() > self._deadline_s:
            self.failure = self.failure or OUT_OF_TIME
        return late

    def solve(
        self,
        prepared: PreparedProblem,
        variant: Variant,
        nodes: int = 0,
        gap: float = 0.0,
        parameters: Parameters | None = None,
    ) -> SolverResult | None:
        """Branch and bound ends after so many `nodes`, or at that `gap`. `parameters` replace the problem's
        own. None if the solver gives no sound answer; `failure` then says why."""
        if self.failure is None:
            try:
                return self._solve(prepared, variant, nodes, gap, parameters)
            except SolverError as error:
                self.failure = str(error)
            except OSError as error:
                self.failure = f"{self._solver.name} could not be run: {error}"
        return None

    def _solve(
        self, prepared: PreparedProblem, variant: Variant, nodes: int, gap: float, given: Parameters | None
    ) -> SolverResult:
        variant = replace(variant, extra_peaks=prepared.flattening_peak())
        parameters = given or model_parameters(prepared, variant)
        layout = lay_out(parameters.sizes, parameters.numbers, variant.binaries)
        scale = SOLVER_PRICE / (prepared.price_scale * prepared.hours.min())
        program = replace(layout.program, cost=layout.program.cost * scale)
        left_s = self._solver_deadline_s - time.monotonic()
        if left_s <= 0:
            raise SolverError(OUT_OF_TIME)
        if len(program.rhs):
            answer = self._solver.solve(
                program, Effort(left_s, nodes, max(gap, prepared.precision / 4) * scale)
            )
        else:
            answer = Answer(np.where(program.cost < 0, program.upper, program.lower), np.zeros(0), 0.0)
        program.check(answer)
        bound = answer.bound if program.integer.any() else program.dual_bound(answer.duals)
        bound = (
            min(bound, float(program.cost @ answer.x)) / scale + parameters.constant + layout.constant_cost
        )
        return SolverResult(layout, answer.x, bound, None if program.integer.any() else answer.duals / scale)
