"""The strategies side by side, between idle batteries and perfect foresight."""

import math
from pathlib import Path
from typing import get_args

import pandas as pd

from airobe_coordinator.config import ControlSettings, Strategy
from airobe_testbed.foresight import missed_cost, perfect_foresight_cost
from airobe_testbed.loop import cues
from airobe_testbed.loop.accounts import costs, unsteered_kw
from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.courses import courses
from airobe_testbed.runs import write_run
from airobe_testbed.scenario import Scenario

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
            "cost": summary.total_cost + summary.wear_cost + missed_cost(scenario, count, summary),
            **summary.model_dump(include=set(FORMATS) - {"cost"}),
        }
    perfect = perfect_foresight_cost(scenario, count, control.solver)
    rows["perfect foresight"] = {"cost": perfect}
    fixed_kw = courses(scenario, count)
    idle = costs(
        scenario, fixed_kw[0] - fixed_kw[1] - fixed_kw[2] + unsteered_kw(scenario, count), count
    ).total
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
        f"\nCost is in {scenario.spec.currency}, with any penalties, peak charge and wear, "
        "and with energy that loads missed.\n"
        "Captured runs from idle batteries that pay no penalty (0) to perfect foresight (1)."
    )
