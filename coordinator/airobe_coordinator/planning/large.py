"""Planning by the interior-point method: approach the optimum until the gap is proven small.

The binaries are relaxed, which gives the bound. Where the relaxed schedule charges and discharges at once, or
imports and exports, each direction is then fixed and the problem is solved again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airobe_coordinator.planning.directions import fix_directions
from airobe_coordinator.planning.exact import solve_relaxed
from airobe_coordinator.planning.interior import InteriorPoint
from airobe_coordinator.planning.parameters import Variant, model_parameters
from airobe_coordinator.planning.pooling import pooled_at_root
from airobe_coordinator.planning.prepared import Outcome, PreparedProblem
from airobe_coordinator.planning.problem import ROOT, Flags
from airobe_coordinator.planning.safe import likely_duals
from airobe_coordinator.planning.session import Session, SolverResult
from airobe_coordinator.planning.stencil import lay_out

METHOD = "interior point"
LIKELY_SAVING = 0.1  # of the highest price times all the energy that could be moved
MOST_RESTARTS = 3
DIRECTION_NODES = 200
WASTING_SHARE = 0.02  # of full power, both ways at once: at an inner point every store does a little


class _Approached(NamedTuple):
    outcome: Outcome
    wasting: Flags


def solve_large(session: Session, prepared: PreparedProblem, closeness: float, enough: float) -> Outcome:
    """Each approach ends at a gap of `closeness`, and a gap of `enough` needs no other; both are shares of
    the saving."""
    variant = Variant(prepared.exchange, shared=prepared.rewards_waste)
    outcome, wasting = _approach(session, prepared, variant, closeness)
    direction = np.zeros(wasting.shape)
    for _ in range(MOST_RESTARTS):
        if prepared.near_enough(outcome, enough) or session.out_of_time():
            break
        if variant.exchange.concave.any():
            variant = replace(
                variant, exchange=variant.exchange.one_way(_exporting(session, prepared, outcome))
            )
        elif wasting.any():
            direction = fix_directions(prepared, outcome.candidate, wasting, direction)
            variant = replace(variant, direction=direction)
        else:
            break
        restricted, wasting = _approach(session, prepared, variant, closeness)
        outcome = outcome.with_other(replace(restricted, bound=-np.inf))
    return outcome


def _exporting(session: Session, prepared: PreparedProblem, so_far: Outcome) -> Flags:
    """The slots in which the community should export, judged with its stores pooled."""
    result = solve_relaxed(session, PreparedProblem(pooled_at_root(prepared.problem)), DIRECTION_NODES)
    return np.asarray(result.values("exporting") > 0.5 if result else so_far.candidate.exchange_kw[ROOT] < 0)


def _approach(session: Session, prepared: PreparedProblem, variant: Variant, share: float) -> _Approached:
    parameters = model_parameters(prepared, variant)
    layout = lay_out(parameters.sizes, parameters.numbers, integers=())
    constant = parameters.constant + layout.constant_cost
    del parameters
    scale = prepared.price_scale * float(prepared.hours.mean())
    point = InteriorPoint(layout, prepared.network, likely_duals(prepared, layout), scale)

    def judge() -> tuple[Outcome, SolverResult]:
        """A point short of the optimum is a little off its equations, which must not break a limit."""
        duals = point.duals
        result = SolverResult(layout, point.x, layout.program.dual_bound(duals) + constant, duals)
        steered = result.outcome(prepared, METHOD, steer_stores=True)
        if steered.candidate.excess_kwh:  # steering for a limit that is out of reach can do harm
            return steered.with_other(result.outcome(prepared, METHOD)), result
        return steered, result

    outcome: Outcome | None = None
    result, gap = None, np.inf
    allowed = share * LIKELY_SAVING * prepared.price_scale * prepared.span_kwh + prepared.precision
    for distance, residual in point.approach():
        if session.out_of_time():
            break
        if distance > allowed or residual > share:
            continue
        latest, result = judge()
        outcome = outcome.with_other(latest) if outcome else latest
        gap, last_gap = outcome.candidate.objective - outcome.bound, gap
        if gap <= prepared.precision:
            break
        allowed = prepared.allowed_gap(outcome.candidate, share)
        # A gap that stays while the distance goes comes from the binaries, and more steps do not help.
        if gap <= allowed or (gap > 0.9 * last_gap and distance < allowed / 10):
            break
    if outcome is None or result is None:
        outcome, result = judge()
    storage = prepared.storage
    both = np.minimum(
        result.values("charge_kw") - WASTING_SHARE * storage.max_charge_kw,
        result.values("discharge_kw") - WASTING_SHARE * storage.max_discharge_kw,
    )
    return _Approached(outcome, (both > 0) & (np.abs(storage.round_trip() - 1) > 1e-9))
