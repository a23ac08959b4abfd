"""The exact method: the LP relaxation first, and binaries only in the slots that need them.

The relaxation is optimal unless a store charges and discharges in one slot. That wastes energy, which pays
only at a negative price or against an export limit.
"""

from dataclasses import replace

import numpy as np

from airobe_coordinator.planning.directions import fix_directions
from airobe_coordinator.planning.model import BINARIES
from airobe_coordinator.planning.parameters import Variant
from airobe_coordinator.planning.prepared import Outcome, PreparedProblem
from airobe_coordinator.planning.session import Session, SolverResult


def solve_relaxed(session: Session, prepared: PreparedProblem, nodes: int) -> SolverResult | None:
    """With binaries only for the root's direction, where export pays more than import costs."""
    variant = Variant(prepared.exchange, switched=prepared.rewards_waste, binaries=["exporting"])
    return session.solve(prepared, variant, nodes)


def solve_exactly(
    session: Session, prepared: PreparedProblem, nodes: int, share_of_saving: float
) -> Outcome | None:
    """The search among the binaries ends after so many nodes, or at a gap of that share of the saving."""
    if (relaxed := solve_relaxed(session, prepared, nodes)) is None:
        return None
    method = "MILP" if relaxed.layout.program.integer.any() else "LP"
    outcome, wasting = relaxed.outcome(prepared, method), relaxed.wasting()
    if not wasting.any() or prepared.near_enough(outcome, share_of_saving / 10):
        return outcome
    direction = fix_directions(prepared, outcome.candidate, wasting, np.zeros(wasting.shape))
    one_way = prepared.exchange.one_way(relaxed.values("exporting") > 0.5)
    if rounded := session.solve(prepared, Variant(one_way, direction=direction)):
        outcome = outcome.with_other(replace(rounded.outcome(prepared, "rounded LP"), bound=-np.inf))

    switched = np.asarray(wasting.any(axis=0))
    gap = share_of_saving * prepared.saving(outcome.candidate) * 0.9
    variant = Variant(prepared.exchange, binaries=BINARIES)
    while not prepared.near_enough(outcome, share_of_saving):
        if (result := session.solve(prepared, replace(variant, switched=switched), nodes, gap)) is None:
            break
        outcome = result.outcome(prepared, "MILP").with_other(outcome)
        more = result.wasting().any(axis=0) & ~switched
        if not more.any():
            break
        switched = switched | more
    return outcome
