"""What to commit to a day ahead, given that the stores will defend it.

A two-stage stochastic program, stated as a problem of the one model. Each scenario of net demand is a branch
of the tree: a node for the community, with the pooled stores, the bill, the limits and the peak charges, and
above it a node whose exchange is the imbalance. The commitment is one variable a slot, shared by all.
"""

from dataclasses import replace

import numpy as np

from airobe_coordinator.planning.parameters import Variant, model_parameters
from airobe_coordinator.planning.pooling import first_slots, pooled_by_sort
from airobe_coordinator.planning.prepared import PreparedProblem
from airobe_coordinator.planning.problem import ROOT, Problem, Stores, Surcharge, Tree, by_slot
from airobe_coordinator.planning.session import Session
from airobe_coordinator.planning.stencil import Incidence
from airobe_core.terms import Market
from airobe_core.timetable import Floats

OVERRUN_IN_PRICES = 20  # what a kWh beyond a grid limit costs, in units of the dearest price and penalty


def best_commitment_kw(
    session: Session, problem: Problem, net_kw: Floats, count: int, market: Market
) -> Floats | None:
    """For the first `count` slots; the others only give stored energy its value. None if the solver fails.

    `net_kw` is (scenario, slot): the whole community's, in place of the problem's own. Of the tree, only the
    root's limits count, and surcharges are left out.
    """
    scenarios, slots = net_kw.shape
    stores = pooled_by_sort(problem, slots)
    curtailable_kw, import_limit_kw, export_limit_kw = (
        by_slot(values, len(problem.tree), problem.slots)[:, :slots]
        for values in (
            problem.tree.curtailable_kw,
            problem.tree.import_limit_kw,
            problem.tree.export_limit_kw,
        )
    )
    highest_kw = net_kw.max(axis=0) + curtailable_kw.sum(axis=0) + np.sum(stores.max_charge_kw, axis=0)
    lowest_kw = net_kw.min(axis=0) - np.sum(stores.max_discharge_kw, axis=0)
    most_kw = np.minimum(highest_kw, import_limit_kw[ROOT])
    least_kw = np.minimum(np.maximum(lowest_kw, -export_limit_kw[ROOT]), most_kw)
    committed = (np.arange(slots) < count).astype(float)

    imbalances, communities = 1 + np.arange(2 * scenarios).reshape(2, -1)
    own_kw, flexible_kw = np.zeros((2, 1 + 2 * scenarios, slots))
    own_kw[communities], flexible_kw[communities] = net_kw, curtailable_kw.sum(axis=0)
    # The commitment enters as curtailment does: it is `most_kw` less what is "curtailed" at these nodes.
    own_kw[imbalances], flexible_kw[imbalances] = -most_kw, (most_kw - least_kw) * committed
    curtail_price = np.zeros_like(own_kw)
    curtail_price[communities] = (curtailable_kw * first_slots(problem.tree.curtail_price, slots)).sum(axis=0)
    curtail_price[communities] /= np.maximum(curtailable_kw.sum(axis=0), 1e-12)
    parent = np.concatenate([[-1], np.full(scenarios, ROOT), imbalances])

    import_price = problem.import_price[:slots]
    export_price = np.minimum(problem.export_price[:slots], import_price)  # keeps the bill convex
    penalties = market.shortfall_penalty, market.surplus_penalty
    overrun = OVERRUN_IN_PRICES * (np.abs([import_price, export_price]).max() + sum(penalties))
    branches = Problem(
        slot_hours=problem.hours[:slots],
        import_price=np.zeros(slots),
        export_price=np.zeros(slots),
        tree=Tree(parent, own_kw, curtailable_kw=flexible_kw, curtail_price=curtail_price),
        stores=Stores.joined([replace(stores, node=np.full(len(stores), n)) for n in communities], slots),
        surcharges=(
            Surcharge(0.0, import_price, -export_price, communities),
            Surcharge(most_kw, overrun * (most_kw < highest_kw), 0.0, communities),
            Surcharge(least_kw, 0.0, overrun * (least_kw > lowest_kw), communities),
            Surcharge(0.0, penalties[0] * committed, penalties[1] * committed, imbalances),
        ),
        peak_charges=tuple(
            replace(peak, period=peak.period[:slots], node=int(node))
            for peak in problem.peak_charges
            for node in communities
            if peak.node == ROOT
        ),
    )
    prepared = PreparedProblem(branches)
    variant, source_node = Variant(prepared.exchange), prepared.network.source_node
    if not (shared := np.flatnonzero(np.isin(source_node, imbalances))).size:
        return np.asarray(most_kw[:count])
    parameters = model_parameters(prepared, variant)
    source = np.arange(len(source_node))
    source[shared] = shared[0]
    parameters.numbers["source_at"] = Incidence((source, source_node))
    parameters.numbers["curtailable_kw"][shared[1:]] = 0
    result = session.solve(prepared, variant, parameters=parameters)
    return None if result is None else (most_kw - result.values("curtailed_kw")[shared[0]])[:count]
