"""The strategies side by side, between idle batteries and perfect foresight."""

import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from airobe_coordinator.config import ControlSettings, Strategy
from airobe_coordinator.planning.plain import plain_problem
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import PeakCharge, SolverName
from airobe_testbed.loop import cues
from airobe_testbed.loop.accounts import costs, net_demand_kw
from airobe_testbed.loop.backtest import backtest
from airobe_testbed.runs import write_run
from airobe_testbed.scenario import Scenario

FORESIGHT_TIME_LIMIT_S = 300
FORMATS = {
    "cost": ",.2f",
    "captured": ".3f",
    "violation_rate": ".3f",
    "peak_import_kw": ",.1f",
    "overrun_kwh": ",.1f",
}


def compare_strategies(scenario: Scenario, count: int, control: ControlSettings, out: Path | None) -> None:
    rows: dict[str, dict[str, float | None]] = {}
    for name in get_args(Strategy):
        run = backtest(scenario, cues.Strategy(control=control.model_copy(update={"strategy": name})), count)
        if out:
            write_run(out / name, run)
        summary = run.summary
        rows[name] = {
            "cost": summary.total_cost + summary.wear_cost,
            **summary.model_dump(include=set(FORMATS) - {"cost"}),
        }
    perfect = perfect_foresight_cost(scenario, count, control.solver)
    rows["perfect foresight"] = {"cost": perfect}
    idle = costs(scenario, net_demand_kw(scenario, scenario.start_s, count).sum(axis=0)).total
    table = (
        pd.DataFrame.from_dict(rows, "index", float).reindex(columns=list(FORMATS)).rename_axis("strategy")
    )
    if idle > perfect:
        table["captured"] = (idle - table["cost"]) / (idle - perfect)
    if out:
        table.round(4).to_csv(out / "compare.csv")
    shown = table.apply(lambda c: c.map(lambda v: "-" if math.isnan(v) else format(v, FORMATS[str(c.name)])))
    print(shown.rename_axis(None).to_string())
    print(
        f"\nCost is in {scenario.spec.currency}, with any penalties, peak charge and wear.\n"
        "Captured runs from idle batteries that pay no penalty (0) to perfect foresight (1)."
    )


def perfect_foresight_cost(scenario: Scenario, count: int, solver: SolverName) -> float:
    """A proven lower bound on what any controller that keeps the grid limits can pay."""
    slots, grid, start_s = scenario.slots, scenario.spec.grid, scenario.start_s
    curtailable = np.array([site.curtailable for site in scenario.spec.sites])
    months = np.array([slots.month(time_s) for time_s in slots.times(start_s, count).tolist()])
    peaks = [
        PeakCharge(np.where(months == month, np.arange(count), -1), grid.peak_price_per_kw)
        for month in np.unique(months)
    ]
    problem = plain_problem(
        slot_hours=slots.hours,
        net_kw=net_demand_kw(scenario, start_s, count).sum(axis=0),
        import_price=scenario.prices.values("import_price", start_s, count),
        export_price=scenario.prices.values("export_price", start_s, count),
        fleet=scenario.fleet,
        energy_kwh=scenario.start_kwh,
        final_kwh=scenario.fleet.min_kwh,
        curtailable_kw=scenario.truth("pv_kw", start_s, count) * curtailable[:, None],
        import_limit_kw=None if grid.import_limit_kw is None else np.full(count, grid.import_limit_kw),
        export_limit_kw=None if grid.export_limit_kw is None else np.full(count, grid.export_limit_kw),
    )
    problem = replace(problem, peak_charges=tuple(peaks) if grid.peak_price_per_kw else ())
    with closing(Planner(solver, time_limit_s=FORESIGHT_TIME_LIMIT_S)) as planner:
        plan = planner.plan(problem)
    return plan.cost - plan.gap
