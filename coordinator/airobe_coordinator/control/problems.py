"""The strategies, as the problems that they put to the planner."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from airobe_coordinator.control.assets import Assets, gather_assets
from airobe_coordinator.control.outlook import ASSUMED_CORRELATION, MEAN_WEIGHTS, PV
from airobe_coordinator.control.present import LIMITS_ONLY, STEERED
from airobe_coordinator.control.situation import Situation
from airobe_coordinator.planning.network import sum_rows, sum_up
from airobe_coordinator.planning.problem import ROOT, Problem, Surcharge, Tree, by_slot
from airobe_core.terms import Market
from airobe_core.timetable import Floats

ERROR_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # five equally likely errors stand for them all
SITE_ERRORS = np.array([-1.0, 0.0, 1.0])  # the same for one site's meter, in its own standard deviations
# Batteries even errors out between slots, so a slot's own error overstates what is at stake in it.
# Not so for a commitment, which is settled slot by slot.
ERROR_AT_STAKE = 0.75
SITE_ERROR_AT_STAKE = 0.35
SURPRISE_LEFT_PER_HOUR = 0.6  # of the running slot's departure from its forecast
DOUBT_IN_PRICES = 0.001
OVERRUN_IN_PRICES = 20  # a kWh beyond a limit later on weighs as much as this many at the dearest price
MARGIN_IN_PRICES = 5  # and one within the margin before a limit


class Posed(NamedTuple):
    """A problem, and which asset each of its stores is."""

    problem: Problem
    assets: Assets


def day_ahead_problem(situation: Situation) -> Posed:
    """The paper's: batteries only, with the medians and the reserve taken as certain."""
    outlook, periods, fee = situation.outlook, situation.periods, situation.grid.sharing_fee
    net_kw, generation_kw = periods.mean(outlook.median_kw), periods.mean(outlook.pv.mid)
    assets = gather_assets(situation, net_kw, with_loads=False)
    problem = Problem(
        slot_hours=periods.hours,
        import_price=situation.import_price - fee,
        export_price=situation.export_price,
        tree=_tree(situation, net_kw, generation_kw, periods.mean(situation.reserve_kw)),
        stores=assets.stores,
        surcharges=(Surcharge(0.0, fee, 0.0, situation.layout.meter),) if fee else (),
        peak_charges=situation.peak_charges,
        flatten=True,
    )
    return Posed(problem, assets)


def adaptive_problem(
    situation: Situation, measured: bool, market: Market | None = None, committed_kw: Floats | None = None
) -> Posed:
    """The least expected cost over the forecasts' errors. If `measured`, the running slot is certain.

    A kWh in store then has a value that falls smoothly with the chance of its being needed, so
    that energy measured now is preferred to energy forecast for later.
    """
    outlook, periods, present, fee = (
        situation.outlook,
        situation.periods,
        situation.present,
        situation.grid.sharing_fee,
    )
    net_kw, generation_kw = periods.mean(outlook.mean_kw), periods.mean(MEAN_WEIGHTS @ outlook.bands[:, PV])
    spread_kw, bias = periods.mean(outlook.spread_kw), situation.errors.mean()
    bias_kw, errors_kw = bias * spread_kw, np.outer(situation.errors - bias, spread_kw)
    protected_kw = periods.highest(outlook.total_median_kw + situation.reserve_kw)
    margin_kw = np.maximum(protected_kw - net_kw.sum(axis=0) - bias_kw, 0)
    known = ~np.isnan(present.net_kw) & measured
    if measured:
        left = SURPRISE_LEFT_PER_HOUR ** (periods.first * outlook.step_s / 3600)
        net_kw += np.outer(np.where(known, present.net_kw - net_kw[:, 0], 0), left)
        bias_kw -= bias_kw[0] * left
        generation_kw[:, 0], errors_kw[:, 0] = present.generation_kw, 0
        margin_kw[0] = (outlook.bands[~known, 0, 2, 0] - outlook.bands[~known, 0, 1, 0]).sum()
    assets = gather_assets(situation, net_kw, with_loads=True)
    if measured:
        net_kw[:, 0] += assets.forced_kw + present.unsteered_loads_kw

    # The step from the export to the import price moves from zero to each possible error.
    step = np.maximum(situation.import_price - fee - situation.export_price, 0)
    export_price, stores = situation.export_price.copy(), assets.stores
    if measured:  # of equal uses for a battery, the one that is measured now is the surer
        doubt = DOUBT_IN_PRICES * situation.dearest_price
        export_price[0], step[0] = export_price[0] - doubt, step[0] + doubt
        stores = replace(stores, wear_cost=stores.wear_cost + doubt * (periods.first > 0))
    at_root, zero_kw = np.full(len(errors_kw), ROOT), np.zeros(len(periods))
    if measured and situation.grid.netting == "slot":
        zero_kw[0] = situation.exchanged.rest_kw(0.0)
    surcharges = [Surcharge(zero_kw - ERROR_AT_STAKE * errors_kw, step / len(errors_kw), 0.0, at_root)]
    if market and committed_kw is not None:
        aim_kw = periods.mean(committed_kw)
        aim_kw[0] = situation.exchanged.rest_kw(aim_kw[0])
        share = np.isfinite(aim_kw) / len(errors_kw)
        above, below = share * market.shortfall_penalty, share * market.surplus_penalty
        surcharges.append(Surcharge(np.nan_to_num(aim_kw) - errors_kw, above, below, at_root))
    problem = Problem(
        slot_hours=periods.hours,
        import_price=situation.import_price - fee - step,
        export_price=export_price,
        tree=_tree(situation, net_kw, generation_kw, bias_kw),
        stores=stores,
        surcharges=tuple(surcharges),
        peak_charges=situation.peak_charges,
        flatten=True,
    )
    limited = np.isfinite(np.minimum(problem.tree.import_limit_kw, problem.tree.export_limit_kw)).any()
    if fee or limited:
        site_spread_kw = periods.mean(outlook.site_spread_kw)
        site_spread_kw[known, 0] = 0
        problem = _with_meters(problem, situation, site_spread_kw) if fee else problem
        problem = _with_guarded_limits(problem, situation, site_spread_kw, margin_kw) if limited else problem
    return Posed(problem, assets)


def worth_pooling(problem: Problem, market: Market) -> Problem:
    """Without the batteries whose wear no price repays: in a pool's mean they would idle all the others."""
    prices = np.append([problem.import_price, problem.export_price], 0)
    stores = problem.stores
    used = np.asarray(stores.wear_cost <= np.ptp(prices) + market.shortfall_penalty + market.surplus_penalty)
    ratings = {
        name: getattr(stores, name) * used
        for name in ("max_kwh", "min_kwh", "max_charge_kw", "max_discharge_kw")
    }
    return replace(problem, stores=replace(stores, **ratings))


def _tree(situation: Situation, net_kw: Floats, generation_kw: Floats, at_root_kw: Floats) -> Tree:
    layout, state = situation.layout, situation.present.state
    own_kw = layout.own_kw(net_kw, generation_kw)
    own_kw[ROOT] = at_root_kw
    curtailable = layout.curtailable & ((state == STEERED) | (state == LIMITS_ONLY))
    curtailable_kw, curtail_price = np.zeros(own_kw.shape), np.zeros((len(own_kw), 1))
    curtailable_kw[layout.inverter] = generation_kw * curtailable[:, None]
    # Cut to the dearest price, so that no site's claim upsets the scale of the others'.
    curtail_price[layout.inverter, 0] = np.minimum(layout.curtail_price, 5 * situation.dearest_price)
    limits_kw = layout.limits_kw(situation.orders, situation.periods.edges_s)
    return Tree(layout.parent, own_kw, *limits_kw, curtailable_kw, curtail_price)


def _with_meters(problem: Problem, situation: Situation, spread_kw: Floats) -> Problem:
    """The sharing fee on each site's import, spread over its own errors. It matters only where a site has
    something to steer."""
    layout, tree = situation.layout, problem.tree
    active = np.count_nonzero(tree.curtailable_kw, axis=1) > 0
    active[problem.stores.node] = True
    sites = np.flatnonzero(active[layout.meter] | active[layout.inverter])
    if not len(sites):
        return problem
    breakpoints_kw = np.concatenate([error * SITE_ERROR_AT_STAKE * spread_kw[sites] for error in SITE_ERRORS])
    nodes = np.tile(layout.meter[sites], len(SITE_ERRORS))
    fee = Surcharge(breakpoints_kw, situation.grid.sharing_fee / len(SITE_ERRORS), 0.0, nodes)
    return replace(problem, surcharges=(*problem.surcharges, fee))


def _with_guarded_limits(
    problem: Problem, situation: Situation, site_spread_kw: Floats, root_margin_kw: Floats
) -> Problem:
    """Limits are hard in the first period and dear later: a certain overrun never buys off a possible one.

    A margin before each holds the risk. Export needs none where it can be curtailed in real time.
    """
    layout, tree, stores = situation.layout, problem.tree, problem.stores
    import_kw, export_kw, curtailable_kw = map(
        np.array, (tree.import_limit_kw, tree.export_limit_kw, tree.curtailable_kw)
    )
    apart, together = layout.below(site_spread_kw**2), layout.below(site_spread_kw) ** 2
    margin_kw = np.sqrt((1 - ASSUMED_CORRELATION) * apart + ASSUMED_CORRELATION * together)
    margin_kw *= NormalDist().inv_cdf(1 - situation.risk)
    margin_kw[ROOT] = 0
    export_margin_kw = margin_kw * (sum_up(curtailable_kw.copy(), tree.parent) == 0)
    margin_kw[ROOT] = root_margin_kw

    def reach_kw(own_kw: Floats, stores_kw: Floats | float) -> Floats:
        moved_kw = sum_rows(by_slot(stores_kw, len(stores), problem.slots), stores.node, len(tree))
        return sum_up(own_kw + moved_kw, tree.parent)

    guards, price = [], situation.dearest_price
    for sign, limit_kw, gap_kw, furthest_kw in (
        (1, import_kw, margin_kw, reach_kw(tree.net_kw + curtailable_kw, stores.max_charge_kw)),
        (-1, export_kw, export_margin_kw, reach_kw(-tree.net_kw, stores.max_discharge_kw)),
    ):
        for edge_kw, weight, matters in (
            (limit_kw, OVERRUN_IN_PRICES, True),
            (limit_kw - gap_kw, MARGIN_IN_PRICES, gap_kw > 0),
        ):
            passable = (furthest_kw > edge_kw) & matters
            if len(nodes := np.flatnonzero(passable.any(axis=1))):
                dear = weight * price * passable[nodes]
                at_kw = sign * np.where(passable[nodes], edge_kw[nodes], 0)
                guards.append(Surcharge(at_kw, dear * (sign > 0), dear * (sign < 0), nodes))
    import_kw[:, 1:] = export_kw[:, 1:] = np.inf
    tree = replace(tree, import_limit_kw=import_kw, export_limit_kw=export_kw)
    return replace(problem, tree=tree, surcharges=(*problem.surcharges, *guards))
