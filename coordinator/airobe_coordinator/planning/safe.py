"""Plans that need no solver."""

import numpy as np

from airobe_coordinator.planning.parameters import Variant, model_parameters
from airobe_coordinator.planning.prepared import Outcome, PreparedProblem, best
from airobe_coordinator.planning.problem import ROOT
from airobe_coordinator.planning.stencil import Layout, lay_out
from airobe_core.timetable import Floats


def plan_safely(prepared: PreparedProblem) -> Outcome:
    """The best of three rules: rest, only defend the limits, or pooled self-consumption."""
    network, idle = prepared.network, prepared.idle
    least_kw, most_kw = network.least_kw.copy(), network.most_kw.copy()
    least_kw[ROOT] = most_kw[ROOT] = np.clip(0, least_kw[ROOT], most_kw[ROOT])
    balanced = network._replace(least_kw=least_kw, most_kw=most_kw, curtailable_kw=0 * network.curtailable_kw)
    self_consuming = prepared.candidate(idle.energy_kwh, steer_stores=True, steer_by=balanced)
    candidate = best(
        idle,
        *(prepared.candidate(rule.energy_kwh, steer_stores=True) for rule in (idle, self_consuming)),
    )
    parameters = model_parameters(prepared, Variant(prepared.exchange))
    layout = lay_out(parameters.sizes, parameters.numbers, integers=())
    bound = layout.program.dual_bound(likely_duals(prepared, layout))
    return Outcome(candidate, bound + parameters.constant + layout.constant_cost, "safe")


def likely_duals(prepared: PreparedProblem, layout: Layout) -> Floats:
    """A first guess at the dual prices: the mean of the tariffs at every node, and its median in store."""
    problem = prepared.problem
    price = (problem.import_price + problem.export_price) / 2
    duals = np.zeros(len(layout.program.rhs) + 1)
    duals[layout.rows["power_balances"]] = price * prepared.hours
    per_kwh_stored = prepared.hours / prepared.storage.stored_kwh_per_kw
    duals[layout.rows["energy_follows_power"]] = -np.median(price) * per_kwh_stored.mean(
        axis=1, keepdims=True
    )
    return duals[:-1]
