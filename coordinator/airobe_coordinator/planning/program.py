"""A linear program as arrays, a solver's answer to it, and the checks that need no trust in the solver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from airobe_coordinator.planning.problem import Flags, Indices
from airobe_core.timetable import Floats

# A hundred times the solvers' own tolerance, relative to the size of a row's terms.
SLOPPINESS = 1e-5
ENTRIES_AT_ONCE = 2**16  # of the matrix, so that no large temporary array is made

# A solver checks its own time limit only now and then, so it is asked to stop well before it is killed.
OWN_SHARE_OF_TIME = 0.8


class SolverError(Exception):
    """The solver hung, died or returned nonsense."""


@dataclass(frozen=True)
class Program:
    """Minimise cost @ x, with lower <= x <= upper and each row of the matrix equal to or at most `rhs`."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Flags
    rhs: Floats
    equality: Flags
    row: Indices  # the matrix's entries
    column: Indices
    value: Floats

    def check(self, answer: "Answer") -> None:
        """Raise unless the answer is a feasible point."""
        x = answer.x
        has_duals = answer.duals.shape == self.rhs.shape and np.isfinite(answer.duals).all()
        if x.shape != self.cost.shape or not np.isfinite(x).all() or not (has_duals or self.integer.any()):
            raise SolverError("the solver's answer is incomplete")
        terms = self.value * x[self.column]
        over = np.bincount(self.row, terms, len(self.rhs)) - self.rhs
        size = np.bincount(self.row, np.abs(terms), len(self.rhs))
        if (
            (np.where(self.equality, np.abs(over), over) > SLOPPINESS * (1 + size)).any()
            or (np.abs(x - np.clip(x, self.lower, self.upper)) > SLOPPINESS * (1 + np.abs(x))).any()
            or (np.abs(x - np.round(x))[self.integer] > SLOPPINESS).any()
        ):
            raise SolverError("the solver's answer breaks the model's constraints")

    def dual_bound(self, duals: Floats) -> float:
        """A lower bound on the optimum from any duals at all, by weak duality."""
        duals = np.where(self.equality, duals, np.minimum(duals, 0))
        reduced = self.cost.copy()
        for first in range(0, len(self.row), ENTRIES_AT_ONCE):
            part = np.s_[first : first + ENTRIES_AT_ONCE]
            np.subtract.at(reduced, self.column[part], self.value[part] * duals[self.row[part]])
        return float(duals @ self.rhs + reduced @ np.where(reduced > 0, self.lower, self.upper))


@dataclass(frozen=True)
class Effort:
    seconds: float
    nodes: int  # of branch and bound: unlike a time limit, this gives the same answer on a busy machine
    gap: float  # stop when the answer is proven to be this near the optimum


@dataclass(frozen=True)
class Answer:
    x: Floats
    duals: Floats  # without meaning when there are integers
    bound: float  # what branch and bound proved; -inf without integers


class Solver(Protocol):
    name: str

    def solve(self, program: Program, effort: Effort) -> Answer: ...

    def close(self) -> None: ...
