"""Backtests from Python, with results as DataFrames."""

from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from airobe_core.errors import InputError
from airobe_testbed.api.options import Options, check_days, choose_strategy
from airobe_testbed.arguments import as_path
from airobe_testbed.compare import compare_strategies
from airobe_testbed.loop import backtest as loop
from airobe_testbed.loop.faults import load_faults
from airobe_testbed.runs import Run, prepare_folder, run_tables, write_run
from airobe_testbed.scenario import Scenario, as_scenario


class RunResult:
    """What happened in a run. Each table is the CSV file of its name, indexed by local time."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def __repr__(self) -> str:
        summary = self._run.summary
        return f"<RunResult {summary.name!r}, {summary.control.name}: {self.cost:,.2f} {summary.currency}>"

    @property
    def cost(self) -> float:
        """The energy bill, the sharing fee and penalties."""
        return self._run.summary.cost

    @property
    def summary(self) -> dict[str, Any]:
        """As in `summary.json`."""
        return self._run.summary.model_dump(mode="json")

    @property
    def community(self) -> pd.DataFrame:
        """The exchange, the promises and the prices in each slot."""
        return self._table("community")

    @property
    def sites(self) -> pd.DataFrame:
        """A row for each slot and site."""
        return self._table("sites")

    @property
    def forecasts(self) -> pd.DataFrame:
        """The midnight forecasts; empty if none were made."""
        return self._table("forecasts")

    @property
    def loads(self) -> pd.DataFrame:
        """The power of each car, heater and appliance; empty without any."""
        return self._table("loads")

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each step and site; empty in a run by slots."""
        return self._table("steps")

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return run_tables(self._run)

    def _table(self, name: str) -> pd.DataFrame:
        if (table := self._tables.get(name)) is None:
            return pd.DataFrame()
        times = pd.to_datetime(table["time"], unit="s", utc=True).dt.tz_convert(self._run.summary.timezone)
        return table.assign(time=times).set_index("time")


def backtest(
    scenario: Scenario | Path | str,
    *,
    days: int | None = None,
    faults: Path | str | None = None,
    out: Path | str | None = None,
    **options: Unpack[Options],
) -> RunResult:
    """Run a scenario from its `test_start`, for so many days or to its end.

    With `out`, the run's files are written there, for `airobe report`.
    """
    scenario = as_scenario(scenario)
    count = scenario.slots_to_run(check_days(days))
    strategy = choose_strategy(options, len(scenario.site_ids))
    schedule = load_faults(as_path("faults", faults, "a TOML file's path"), scenario) if faults else []
    if out:
        prepare_folder(Path(out))
    run = loop.backtest(scenario, strategy, count, schedule)
    if out:
        write_run(Path(out), run)
    return RunResult(run)


def compare(
    scenario: Scenario | Path | str,
    *,
    days: int | None = None,
    out: Path | str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Score the built-in strategies and perfect foresight, a row each.

    A `controller`, a `forecaster` or both add one more row. With `out`, each run and the table are kept.
    """
    if "strategy" in options:
        raise InputError("strategy: compare runs every strategy; leave it out")
    scenario = as_scenario(scenario)
    count = scenario.slots_to_run(check_days(days))
    strategy = choose_strategy(options, len(scenario.site_ids))
    if out:
        prepare_folder(Path(out))
    return compare_strategies(scenario, count, strategy, Path(out) if out else None)
