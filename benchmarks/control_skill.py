"""What each ingredient of the control is worth, over a scenario's test period.

    python benchmarks/control_skill.py SCENARIO.toml [ingredients] [risks] [first_weeks] [limit]

Each row is a whole backtest. Choose no setting by them.
"""

import sys
from contextlib import nullcontext
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
from forecast_skill import remembering

from airobe_agent.forecasting import quantity
from airobe_coordinator.control import problems
from airobe_coordinator.planning.planner import Planner
from airobe_testbed.foresight import perfect_foresight_cost
from airobe_testbed.loop.accounts import costs, net_demand_kw
from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.scenario import load_scenario

LIMIT_QUANTILE = 0.95  # of net demand: idle batteries overrun the limit in one slot of twenty
DETERMINISTIC = {"strategy": "day-ahead", "gamma_pv": 0}


def ingredients(scenario, count):
    idle = costs(scenario, net_demand_kw(scenario, scenario.start_s, count), count).total
    possible = idle - perfect_foresight_cost(scenario, count, "cbc")
    adaptive = problems.adaptive_problem
    changes = {
        "Everything": nullcontext(),
        "The running slot is not measured": patch.object(
            problems, "adaptive_problem", lambda now, measured, *more: adaptive(now, False, *more)
        ),
        "The forecast is taken as certain": patch.object(problems, "ERROR_AT_STAKE", 0),
        "A surprise does not carry over": patch.object(problems, "SURPRISE_LEFT_PER_HOUR", 0),
    }
    if scenario.spec.market:
        changes = {
            "Everything": nullcontext(),
            "The commitment is the expected plan": patch.object(Planner, "commit", lambda *_: None),
            "Batteries do not defend it": patch.object(
                problems, "adaptive_problem", lambda now, measured, *_: adaptive(now, measured)
            ),
        }
    for name, change in changes.items():
        with change:
            summary = _summary(scenario, count)
        yield name, f"{(idle - summary.total_cost - summary.wear_cost) / possible:.3f}"


def risks(scenario, count):
    for risk in (0.05, 0.25):
        yield f"Risk {risk}", f"{_summary(scenario, count, risk=risk).violation_rate:.3f}"


def first_weeks(scenario, count):
    """The realised risk of a new deployment's first week, begun on every tenth day."""
    week, rates = 7 * scenario.slots.per_day, []
    for days in range(0, (count - week) // scenario.slots.per_day + 1, 10):
        start = scenario.spec.test_start + timedelta(days=days)
        begun = replace(scenario, spec=scenario.spec.model_copy(update={"test_start": start}))
        rates.append(_summary(begun, week).violation_rate)
        yield f"From {start}", f"{rates[-1]:.3f}"
    yield "Their mean", f"{np.mean(rates):.3f}"


def limit(scenario, count):
    net_kw = net_demand_kw(scenario, scenario.start_s, count).sum(axis=0)
    limit_kw = round(float(np.quantile(net_kw, LIMIT_QUANTILE)))
    grid = scenario.spec.grid.model_copy(update={"import_limit_kw": float(limit_kw)})
    limited = replace(scenario, spec=scenario.spec.model_copy(update={"grid": grid}))
    controls = {
        "Idle": {"strategy": "idle"},
        "One deterministic plan a day": DETERMINISTIC,
        "One plan a day, risk 0.1": {"strategy": "day-ahead"},
        "Adaptive": {},
    }
    for name, control in controls.items():
        summary = _summary(limited, count, **control)
        overruns = f"{summary.overrun_slots} slots, {summary.overrun_kwh:,.0f} kWh"
        yield f"{name}, limit {limit_kw} kW", f"{overruns} | {summary.total_cost:,.0f}"


def _summary(scenario, count, **control):
    return backtest(scenario, Strategy(control=control), count).summary


TABLES = {table.__name__: table for table in (ingredients, risks, first_weeks, limit)}


def main(path, names):
    scenario = load_scenario(Path(path))
    with patch.object(quantity, "train", remembering(quantity.train)):
        for name in names or TABLES:
            for row in TABLES[name](scenario, scenario.slots_to_run(None)):
                print(*row, sep=" | ", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(TABLES):
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2:])
