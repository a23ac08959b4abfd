"""`airobe sweep`."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from airobe_core.errors import InputError
from airobe_testbed.commands import running as flags


def sweep(
    scenario_file: flags.ScenarioFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=A,B",
            help="battery_kwh, a scenario's key such as grid.import_limit_kw, or a flag of backtest such as "
            "risk. Repeat it for every combination.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the table, the plot and finished runs.")],
    battery_price: Annotated[
        float | None, typer.Option(metavar="X", help="Per kWh, for the payback.")
    ] = None,
    install_price: Annotated[float, typer.Option(metavar="X", help="Per battery, on top of that.")] = 0.0,
    days: flags.Days = None,
    strategy: flags.StrategyFlag = flags.StrategyName.ADAPTIVE,
    solver: flags.SolverFlag = flags.Solver.CBC,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Runs at once.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, tcp://HOST:PORT.")
    ] = None,
) -> None:
    """Backtest a scenario over lists of values, and give the yearly saving, the cycles and the payback.

    Run it again to resume, or to add values: finished runs are kept in --out.
    """
    from airobe_testbed.scenario import load_scenario
    from airobe_testbed.sweep import run
    from airobe_testbed.sweep.output import table_text

    lists: dict[str, list[Any]] = {}
    for text in vary:
        key, _, values = (part.strip() for part in text.partition("="))
        if not key or not values:
            raise InputError(f"--vary {text[:60]}: write a key and its values, such as battery_kwh=5,10,15")
        if key in lists:
            raise InputError(f"--vary {key}: is given twice; put all its values in one list")
        lists[key] = _values(values)
    scenario = load_scenario(scenario_file)
    table = run.sweep(
        scenario,
        lists,
        days=days,
        battery_price=battery_price,
        install_price=install_price,
        out=out,
        jobs=jobs,
        scheduler=scheduler,
        strategy=strategy.value,
        solver=solver.value,
    )
    print(table_text(table, list(lists), scenario.spec.currency))
    print(f"Table: {out / 'sweep.csv'}\nPlot: {out / 'sweep.svg'}")


def _values(text: str) -> list[Any]:
    """As TOML reads them; what it cannot read is text, unless it is a number such as .5."""
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except (ValueError, RecursionError):
        parts = [part.strip() for part in text.split(",") if part.strip()]
        if len(parts) > 1:
            return [value for part in parts for value in _values(part)]
        return [float(part) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)", part) else part for part in parts]
