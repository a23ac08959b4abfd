"""Running a sweep, resuming one, and its table."""

import math
import sys
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from airobe_core.documents import load_json
from airobe_core.errors import InputError
from airobe_core.textfiles import write_text
from airobe_testbed.api.options import Options
from airobe_testbed.progress import progress
from airobe_testbed.runs import prepare_folder
from airobe_testbed.scenario import Scenario, as_scenario
from airobe_testbed.sweep.cases import Case, Figures, Files
from airobe_testbed.sweep.output import write_outputs
from airobe_testbed.sweep.variants import Variant, variants
from airobe_testbed.sweep.workers import on_cores, on_dask

YEAR_DAYS = 365
MOST_JOBS = 1024


def sweep(
    scenario: Scenario | Path | str,
    vary: Mapping[str, Iterable[Any]],
    *,
    days: int | None = None,
    battery_price: float | None = None,
    install_price: float = 0.0,
    out: Path | str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Backtest every combination of the values in `vary`, and give a row for each.

    A key is a scenario's, with dots, an option, or `battery_kwh`. `battery_price` is per kWh, and
    `install_price` per battery. With `out`, the table and a plot are written there, and finished runs are
    not run again. `jobs` processes are used, one a core by default, or else the Dask `scheduler`'s workers.
    """
    for name, price in (("--battery-price", battery_price), ("--install-price", install_price)):
        if price is not None and not (isinstance(price, Real) and 0 <= price < math.inf):
            raise InputError(f"{name}: give a number, 0 or more")
    if jobs is not None and not (isinstance(jobs, Integral) and 1 <= jobs <= MOST_JOBS):
        raise InputError(f"--jobs: give a whole number from 1 to {MOST_JOBS}")
    scenario, files, folder = as_scenario(scenario), Files(), Path(out) if out else None
    rows = variants(scenario, vary, {"days": days, **options})
    cases = [Case.of(scenario.path, row.spec, row.options, files) for row in rows]
    bare = [
        Case.of(scenario.path, spec, row.options, files) if (spec := row.without_batteries) else None
        for row in rows
    ]
    if folder:
        prepare_folder(folder)
    distinct = {case.key: case for case in (*cases, *bare) if case}
    figures = _run(distinct, files, folder, jobs, scheduler)
    prices = None if battery_price is None and not install_price else (battery_price or 0.0, install_price)
    table = pd.DataFrame(
        _row(row, figures[case.key], figures[other.key] if other else None, prices)
        for row, case, other in zip(rows, cases, bare, strict=True)
    )
    if folder:
        write_outputs(folder, table, list(vary), scenario.spec.currency)
    return table


def _run(
    cases: Mapping[str, Case], files: Files, folder: Path | None, jobs: int | None, scheduler: str | None
) -> dict[str, Figures]:
    kept = {key: folder / "runs" / f"{key}.json" for key, case in cases.items() if folder and case.repeatable}
    figures = {}
    for key, path in kept.items():
        with suppress(InputError):  # not there, or damaged
            figures[key] = load_json(path, Figures)
    if figures:
        print(f"{len(figures)} of {len(cases)} runs are already in {folder}", file=sys.stderr)
    if not (left := {key: case for key, case in cases.items() if key not in figures}):
        return figures
    finished = on_dask(left, files.contents, scheduler) if scheduler else on_cores(left, files.contents, jobs)
    with progress("runs", len(left), lines=min(len(left), 100)) as advance, closing(finished):
        for key, text in finished:
            figures[key] = Figures.model_validate_json(text)
            if key in kept:
                write_text(kept[key], text)
            advance()
    return figures


def _row(
    variant: Variant, figures: Figures, bare: Figures | None, prices: tuple[float, float] | None
) -> dict[str, Any]:
    """`bare` is the same run without batteries."""
    per_year = YEAR_DAYS / figures.days
    row = {key: _shown(key, value) for key, value in variant.values.items()} | {
        "days": round(figures.days, 1),
        "yearly_cost": figures.cost * per_year,
        "yearly_saving": (figures.idle_cost - figures.cost) * per_year,
        "battery_saving": ((bare.cost if bare else figures.idle_cost) - figures.cost) * per_year,
        "yearly_cycles": math.nan if figures.cycles is None else figures.cycles * per_year,
        "peak_import_kw": figures.peak_import_kw,
        "overrun_kwh": figures.overrun_kwh,
        "failures": figures.failures,
    }
    if prices:
        row["investment"] = sum(prices[0] * kwh + prices[1] for kwh in variant.capacities_kwh)
        years = row["investment"] / row["battery_saving"] if row["battery_saving"] > 1e-6 else math.inf
        row["payback_years"] = years if variant.capacities_kwh else math.nan
    return row


def _shown(key: str, value: Any) -> Any:
    """An object by its class, or by its own text if it has one, as a dataclass does."""
    if key not in ("controller", "forecaster") or isinstance(value, str):
        return value
    if value is None:
        return "adaptive"
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)
