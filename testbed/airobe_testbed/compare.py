"""The strategies side by side, between idle batteries and perfect foresight."""

import math
from pathlib import Path
from typing import get_args

import pandas as pd

from airobe_coordinator.config import Strategy
from airobe_testbed.foresight import idle_missed_cost, missed_cost, perfect_foresight_cost
from airobe_testbed.loop import cues
from airobe_testbed.loop.accounts import costs, unsteered_kw
from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.courses import courses
from airobe_testbed.runs import Run, write_run
from airobe_testbed.scenario import Scenario
from airobe_testbed.scores import pinball_kw

FORMATS = {
    "cost": ",.2f",
    "captured": ".3f",
    "violation_rate": ".3f",
    "peak_import_kw": ",.1f",
    "overrun_kwh": ",.1f",
    "pinball_kw": ".4f",
    "failures": ",.0f",
}


def compare_strategies(
    scenario: Scenario, count: int, chosen: cues.Strategy, out: Path | None
) -> pd.DataFrame:
    """A row for each, with the columns of `FORMATS`."""
    rows: dict[str, dict[str, float | None]] = {}
    for name, strategy in _contestants(chosen).items():
        run = backtest(scenario, strategy, count)
        if out:
            write_run(out / (name if name in get_args(Strategy) else "own"), run)
        summary = run.summary
        rows[name] = {
            "cost": summary.total_cost + summary.wear_cost + missed_cost(scenario, count, summary),
            **summary.model_dump(include=set(FORMATS) - {"cost"}),
            "pinball_kw": _pinball_kw(run),
            "failures": summary.tally.controller_failures + summary.tally.forecaster_failures,
        }
    perfect = perfect_foresight_cost(scenario, count, chosen.control.solver)
    rows["perfect foresight"] = {"cost": perfect}
    load_kw, pv_kw, wind_kw = courses(scenario, count)
    idle_kw = load_kw - pv_kw - wind_kw + unsteered_kw(scenario, count)
    idle = costs(scenario, idle_kw, count).total + idle_missed_cost(scenario, count)
    table = (
        pd.DataFrame.from_dict(rows, "index", float).reindex(columns=list(FORMATS)).rename_axis("strategy")
    )
    if idle > perfect:
        table["captured"] = (idle - table["cost"]) / (idle - perfect)
    if out:
        table.round(4).to_csv(out / "compare.csv")
    return table


def table_text(table: pd.DataFrame, currency: str) -> str:
    """As `airobe compare` prints it."""
    table = table if table["failures"].any() else table.drop(columns="failures")
    shown = table.apply(lambda c: c.map(lambda v: "-" if math.isnan(v) else format(v, FORMATS[str(c.name)])))
    return (
        f"{shown.rename_axis(None).to_string()}\n\n"
        f"Cost is in {currency}, with any penalties, peak charge and wear, "
        "and with energy that loads missed.\n"
        "Captured runs from idle batteries that pay no penalty (0) to perfect foresight (1)."
    )


def _contestants(chosen: cues.Strategy) -> dict[str, cues.Strategy]:
    """Each built-in strategy, and then the chosen one if it is none of them."""
    control, forecast = chosen.control, chosen.forecast
    found = {
        name: cues.Strategy(control=control.model_copy(update={"strategy": name, "controller": None}))
        for name in get_args(Strategy)
    }
    if chosen != found["adaptive"]:
        other = forecast.forecaster or (forecast.method if forecast.method != "adaptive" else None)
        name = f"{control.name} + {other}" if other else str(control.name)
        found[f"own {name}" if name in found else name] = chosen
    return found


def _pinball_kw(run: Run) -> float | None:
    """Of the midnight forecasts: the mean over sites and slots, summed over load, PV and wind."""
    losses_kw = [pinball_kw(run.sites[f"{quantity}_kw"], bands) for quantity, bands in run.forecasts.items()]
    return sum(losses_kw) if losses_kw else None
