"""How full a lone home's battery should be when the cheap hours end.

That is a bet on the next day's total sun and load, whose errors last all day. So it is judged on whole days
of the past, by dynamic programming: along each path the battery evens out what really happens, but the
levels up to which it buys and down to which it serves are the same on all, as none knows its own future.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from airobe_coordinator.control.present import STEERED
from airobe_coordinator.control.situation import Situation
from airobe_coordinator.planning.problem import Problem, Stores
from airobe_core.timetable import Floats

LEAST_PATHS = 7
LEVELS = 65
USUAL_TRUST, TRUST_SPREAD = 0.5, 0.4  # the share of a forecast's news that comes true, over many homes
BET_IN_PRICES = 2.0  # per kWh below the level: more than any purchase, less than a limit's margin
OVERRUN_IN_PRICES = 5.0


def applies(situation: Situation) -> bool:
    """To one steered battery with nothing else to weigh, in hours that are cheaper than later ones."""
    layout, price = situation.layout, situation.import_price
    return bool(
        len(layout.ids) == 1
        and situation.present.batteries(STEERED)[0]
        and layout.fleet.capacity_kwh[0] > layout.fleet.min_kwh[0]
        and not (layout.loads or layout.has_rules or any(situation.needs) or situation.peak_charges)
        and price[0] < price.max() - 1e-6
        # Where export pays well, energy that was not needed is sold again, and little is at stake.
        and situation.export_price.min() >= 0
        and situation.export_price.max() < price.min()
    )


def with_bet(problem: Problem, situation: Situation, lived_kw: Floats, first: int) -> Problem:
    """With bounds on the level at the end of the running price. For the last two arguments see `paths_kw`."""
    if lived_kw.shape[1] < LEAST_PATHS:
        return problem
    price = situation.import_price
    net_kw = situation.periods.mean(paths_kw(situation.outlook.median_kw[0], lived_kw, first))
    net_kw[:, 0] = problem.tree.net_kw[:, 0].sum()
    last = int(np.argmax(np.abs(price - price[0]) > 1e-6)) - 1
    stores: Any = Stores.joined([problem.stores], len(price))
    reached_kwh = _Policy(situation, stores, net_kw).levels_kwh(last)
    stores.max_kwh[0, last] = max(reached_kwh.max(), stores.min_kwh[0, last])
    if reached_kwh.min() > stores.min_kwh[0, last]:
        stores.min_kwh[0, last] = reached_kwh.min()
        stores.shortfall_price[0, last] = BET_IN_PRICES * situation.dearest_price
    return replace(problem, stores=stores)


def paths_kw(forecast_kw: Floats, lived_kw: Floats, first: int) -> Floats:
    """Each past day as it was, moved by how today's forecast differs from that day's, as (path, slot).

    `lived_kw` is (net demand or its forecast, day, slot), and today's forecast begins at slot `first` of the
    day. The difference counts as far as those of the days' totals came true.
    """
    _, days, per_day = lived_kw.shape
    daily_kw = lived_kw.mean(axis=2)
    came_kw, said_kw = daily_kw - daily_kw.mean(axis=1, keepdims=True)
    both, said = came_kw @ said_kw, said_kw @ said_kw + 1e-9
    # The slope of a regression, with a prior for the few days that there are.
    prior = max(came_kw @ came_kw - both**2 / said, 0) / (days - 2) / TRUST_SPREAD**2
    trust = np.clip((both + prior * USUAL_TRUST) / (said + prior), 0, 1)
    slots = per_day * np.arange(days)[:, None] + first + np.arange(len(forecast_kw))
    net_kw, then_kw = np.take(lived_kw.reshape(2, -1), slots, axis=1, mode="wrap")
    return np.asarray(net_kw + trust * (forecast_kw - then_kw))


class _Policy:
    """For each period, the levels up to which the battery buys and stores, and down to which it serves."""

    def __init__(self, situation: Situation, stores: Any, net_kw: Floats) -> None:
        fleet, periods = situation.layout.fleet, situation.periods
        self._stores, self._net_kw, self._hours = stores, net_kw, periods.hours
        self._in, self._out = float(fleet.charge_efficiency[0]), float(fleet.discharge_efficiency[0])
        self._limit_kw = situation.layout.limits_kw(situation.orders, periods.edges_s)[0].min(axis=0)
        self._levels_kwh = np.empty((len(periods), 3))
        grid_kwh = np.linspace(fleet.min_kwh[0], fleet.capacity_kwh[0], LEVELS)
        gap_kwh, wear, paths = (
            grid_kwh[1] - grid_kwh[0],
            float(fleet.wear_cost[0]),
            np.arange(len(net_kw))[:, None],
        )
        to_go = np.tile(-stores.end_value[0] * grid_kwh, (len(net_kw), 1))  # the cost, as (path, level)
        for period in reversed(range(len(periods))):
            buy, sell = situation.import_price[period], situation.export_price[period]
            worth = -np.diff(to_go.mean(axis=0)) / gap_kwh
            prices = np.array([buy / self._in, sell / self._in, (buy - wear) * self._out])
            self._levels_kwh[period] = grid_kwh[(worth > prices[:, None] + 1e-9).sum(axis=1)]
            after_kwh = self._after_kwh(grid_kwh, period)
            moved_kwh = after_kwh - grid_kwh
            battery_kwh = np.where(moved_kwh > 0, moved_kwh / self._in, moved_kwh * self._out)
            bought_kwh = net_kw[:, period, None] * self._hours[period] + battery_kwh
            over_kwh = np.maximum(bought_kwh - self._limit_kw[period] * self._hours[period], 0)
            place = np.minimum((after_kwh - grid_kwh[0]) / gap_kwh, LEVELS - 1 - 1e-9)
            below = place.astype(np.intp)
            to_go = to_go[paths, below] + (place - below) * np.diff(to_go)[paths, below]
            to_go += bought_kwh * np.where(bought_kwh > 0, buy, sell) - wear * np.minimum(battery_kwh, 0)
            to_go += OVERRUN_IN_PRICES * situation.dearest_price * over_kwh

    def levels_kwh(self, last: int) -> Floats:
        """Where each path is at the end of a period."""
        energy_kwh = np.full((len(self._net_kw), 1), self._stores.energy_kwh[0])
        for period in range(last + 1):
            energy_kwh = self._after_kwh(energy_kwh, period)
        return energy_kwh[:, 0]

    def _after_kwh(self, energy_kwh: Floats, period: int) -> Floats:
        stores, net_kw, hours = self._stores, self._net_kw[:, period, None], self._hours[period]

        def level_kwh(power_kw: Floats) -> Floats:
            return np.asarray(energy_kwh + hours * power_kw * np.where(power_kw > 0, self._in, 1 / self._out))

        buys_kwh, stores_kwh, serves_kwh = self._levels_kwh[period]
        after_kwh = level_kwh(-net_kw).clip(
            np.minimum(energy_kwh, serves_kwh), np.maximum(energy_kwh, stores_kwh)
        )
        after_kwh = np.minimum(np.maximum(after_kwh, buys_kwh), level_kwh(self._limit_kw[period] - net_kw))
        after_kwh = after_kwh.clip(
            level_kwh(-stores.max_discharge_kw[0, period]), level_kwh(stores.max_charge_kw[0, period])
        )
        return np.asarray(np.maximum(after_kwh, np.minimum(energy_kwh, stores.min_kwh[0, period])))
