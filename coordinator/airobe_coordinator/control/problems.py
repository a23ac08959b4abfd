"""The strategies, as the problems that they put to the planner."""

from dataclasses import dataclass, replace

import numpy as np

from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.control.present import Present
from airobe_coordinator.planning.plain import plain_problem
from airobe_coordinator.planning.problem import PeakCharge, Problem, Surcharge
from airobe_core.slots import HOUR_S
from airobe_core.terms import Grid, Market
from airobe_core.timetable import Floats, TimeTable

ERROR_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # five equally likely errors stand for them all
# Batteries even errors out between slots, so a slot's own error overstates what is at stake in it.
# Not so for a commitment, which is settled slot by slot.
ERROR_AT_STAKE = 0.75
SURPRISE_LEFT_PER_HOUR = 0.6  # of the running slot's departure from its forecast
OVERRUN_IN_PRICES = 20  # a kWh beyond a limit later on weighs as much as this many at the dearest price


@dataclass(frozen=True)
class Situation:
    outlook: Outlook
    present: Present
    prices: TimeTable
    reserve_kw: Floats
    errors: Floats  # at ERROR_SHARES, in units of the outlook's spread
    grid: Grid
    peak_charges: tuple[PeakCharge, ...]


def day_ahead_problem(situation: Situation) -> Problem:
    """The paper's: medians and the reserve, taken as certain."""
    outlook, present, grid = situation.outlook, situation.present, situation.grid
    import_price, export_price = (situation.prices.columns[name] for name in ("import_price", "export_price"))
    fleet = present.fleet
    # What is left at the end saves buying it at the cheapest price. As buying it has losses, none is
    # bought only to be kept; but surplus is kept rather than sold for less.
    cheapest = import_price[-24 * HOUR_S // outlook.step_s :].min()
    values = np.maximum(cheapest - fleet.wear_cost, 0) * fleet.discharge_efficiency
    end_value = np.average(values, weights=fleet.capacity_kwh * (values > 0) + 1e-9)
    problem = plain_problem(
        slot_hours=outlook.step_s / HOUR_S,
        net_kw=outlook.median_kw.sum(axis=0) + situation.reserve_kw,
        import_price=import_price,
        export_price=export_price,
        fleet=fleet,
        energy_kwh=present.energy_kwh,
        final_kwh=fleet.min_kwh,
        curtailable_kw=outlook.pv.mid * present.curtailable[:, None],
        import_limit_kw=None if grid.import_limit_kw is None else np.full(len(outlook), grid.import_limit_kw),
        export_limit_kw=None if grid.export_limit_kw is None else np.full(len(outlook), grid.export_limit_kw),
        end_value=0.99 * float(end_value),
    )
    return replace(problem, peak_charges=situation.peak_charges)


def adaptive_problem(
    situation: Situation, measured: bool, market: Market | None = None, committed_kw: Floats | None = None
) -> Problem:
    """The least expected cost over the community's errors. If `measured`, the running slot is certain.

    A kWh in store then has a value that falls smoothly with the chance of its being needed, so
    that energy measured now is preferred to energy forecast for later.
    """
    outlook, present = situation.outlook, situation.present
    base = day_ahead_problem(situation)
    bias = situation.errors.mean()
    net_kw = outlook.mean_kw.sum(axis=0) + bias * outlook.spread_kw
    errors_kw = np.outer(situation.errors - bias, outlook.spread_kw)
    margin_kw = np.maximum(base.tree.net_kw[0] - net_kw, 0)  # from the expected to the protected net demand
    curtailable_kw = np.array(base.tree.curtailable_kw)
    if measured:
        known = ~np.isnan(present.net_kw)
        now_kw = np.where(known, present.net_kw, outlook.mean_kw[:, 0]).sum()
        net_kw += (now_kw - net_kw[0]) * SURPRISE_LEFT_PER_HOUR ** (np.arange(len(outlook)) * base.slot_hours)
        net_kw[0] += present.unsteered_kw.sum()
        errors_kw[:, 0] = 0
        margin_kw[0] = 0 if known.all() else (outlook.load.high - outlook.load.mid)[~known, 0].sum()
        curtailable_kw[1:, 0] = np.nan_to_num(present.pv_kw) * present.curtailable

    # The step from the export to the import price moves from zero to each possible error.
    step = np.maximum(base.import_price - base.export_price, 0)
    none = np.zeros(len(outlook))
    surcharges = [
        Surcharge(-ERROR_AT_STAKE * error_kw, step / len(errors_kw), none) for error_kw in errors_kw
    ]
    if market and committed_kw is not None:
        share = np.isfinite(committed_kw) / len(errors_kw)
        above, below = share * market.shortfall_penalty, share * market.surplus_penalty
        surcharges += [Surcharge(np.nan_to_num(committed_kw) - e, above, below) for e in errors_kw]
    problem = replace(
        base,
        import_price=base.import_price - step,
        tree=replace(
            base.tree, net_kw=np.vstack([net_kw, base.tree.net_kw[1:]]), curtailable_kw=curtailable_kw
        ),
        surcharges=tuple(surcharges),
    )
    dearest = max(np.abs(base.import_price).max(), np.abs(base.export_price).max(), 1e-3)
    return _guard_limits(problem, situation.grid, margin_kw, OVERRUN_IN_PRICES * dearest)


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


def _guard_limits(problem: Problem, grid: Grid, margin_kw: Floats, price: float) -> Problem:
    """Limits are hard in the first slot and dear later: a certain overrun never buys off a possible one."""
    none, dear = np.zeros_like(margin_kw), np.full_like(margin_kw, price)
    later_kw = np.zeros(problem.tree.net_kw.shape) + np.inf
    later_kw[0, 0] = 0
    if grid.import_limit_kw is not None:
        limit_kw = none + grid.import_limit_kw
        guards = (Surcharge(limit_kw - margin_kw, dear / 4, none), Surcharge(limit_kw, dear, none))
        surcharges = (*problem.surcharges, *guards)
        problem = replace(
            problem, tree=replace(problem.tree, import_limit_kw=limit_kw + later_kw), surcharges=surcharges
        )
    if grid.export_limit_kw is not None:
        limit_kw = none + grid.export_limit_kw
        surcharges = (*problem.surcharges, Surcharge(-limit_kw, none, dear))
        problem = replace(
            problem, tree=replace(problem.tree, export_limit_kw=limit_kw + later_kw), surcharges=surcharges
        )
    return problem
