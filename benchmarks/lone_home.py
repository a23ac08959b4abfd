"""Each site of a scenario alone, on a two-rate tariff with unpaid export and no weather, beside a plain MPC.

    python benchmarks/lone_home.py SCENARIO.toml [DAYS [SITE ...]]

It runs the DAYS (30) before the scenario's test period, by the hour, and prints the share captured. The plain
MPC plans 24 hours on the mean of each hour over the last 30 days. Both know the running hour.
"""

import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from airobe_core.timetable import TimeTable
from airobe_testbed.foresight import perfect_foresight_cost
from airobe_testbed.loop.accounts import net_demand_kw
from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.scenario import load_scenario

NIGHT_PRICE, DAY_PRICE, NIGHT_ENDS_HOUR = 0.1, 0.2, 6
MEAN_DAYS = 30


def alone(scenario, site, days):
    start = scenario.spec.test_start - timedelta(days=days)
    spec = scenario.spec.model_copy(update={"sites": [site], "test_start": start, "weather": None})
    times_s = scenario.prices.times_s
    night = np.array([scenario.slots.local(time_s).hour < NIGHT_ENDS_HOUR for time_s in times_s])
    columns = {"import_price": np.where(night, NIGHT_PRICE, DAY_PRICE), "export_price": np.zeros(len(night))}
    prices, histories = TimeTable(int(times_s[0]), 3600, columns), {site.id: scenario.histories[site.id]}
    return replace(scenario, spec=spec, prices=prices, histories=histories, weather=None)


def plain_mpc_cost(net_kw, price, battery):
    """`net_kw` begins `MEAN_DAYS` before `price`, which goes on for a day after it."""
    past, one, sums = 24 * MEAN_DAYS, np.eye(24), np.tri(24)
    stored = np.hstack([0 * one, sums * battery.charge_efficiency, -sums / battery.discharge_efficiency])
    rows = np.vstack([np.hstack([-one, one, -one]), stored, -stored])  # on import, charge and discharge
    bounds = [(0, kw) for kw in (None, battery.max_charge_kw, battery.max_discharge_kw) for _ in range(24)]
    energy_kwh, cost = battery.energy_kwh, 0.0
    for hour in range(len(net_kw) - past):
        expected_kw = net_kw[hour : hour + past].reshape(MEAN_DAYS, 24).mean(axis=0)
        expected_kw[0] = net_kw[hour + past]
        room_kwh = np.repeat([battery.capacity_kwh - energy_kwh, energy_kwh - battery.min_kwh], 24).clip(0)
        # Of equal plans it takes the one that buys latest and stores surplus soonest, as is best.
        weights = np.concatenate(
            [price[hour : hour + 24] - 1e-5 * np.arange(24), np.zeros(48)]
        ) - 1e-7 * stored.sum(axis=0)
        plan = linprog(1e3 * weights, rows, np.concatenate([-expected_kw, room_kwh]), bounds=bounds).x
        energy_kwh += stored[0] @ plan
        cost += price[hour] * plan[0]
    return cost


def captured(scenario, count):
    net_kw = net_demand_kw(scenario, scenario.start_s - MEAN_DAYS * 86400, count + 24 * MEAN_DAYS)[0]
    price = scenario.prices.values("import_price", scenario.start_s, count + 24)
    summary = backtest(scenario, Strategy(), count).summary
    idle, best = summary.baselines["idle"], perfect_foresight_cost(scenario, count, "cbc")
    costs = summary.total_cost, plain_mpc_cost(net_kw, price, scenario.spec.sites[0].battery)
    return [(idle - cost) / (idle - best) for cost in costs]


def main(path, days=30, *ids):
    scenario, days = load_scenario(Path(path), {"slot_minutes": 60}), int(days)
    print("Site | airobe | plain MPC")
    for site in scenario.spec.sites:
        if site.battery and (site.id in ids or not ids):
            shares = captured(alone(scenario, site, days), 24 * days)
            print(site.id, *(f"{share:.3f}" for share in shares), sep=" | ", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
