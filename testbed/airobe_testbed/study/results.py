"""Running the study."""

import tempfile
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from airobe_coordinator.planning.planner import Planner
from airobe_core.errors import InputError
from airobe_core.slots import to_iso
from airobe_testbed.progress import progress
from airobe_testbed.scenario import Scenario
from airobe_testbed.study import accuracy, budgets
from airobe_testbed.study.days import (
    Day,
    broadcast_weather,
    centroid_table,
    day_table,
    lay_out_days,
    whole_dates,
)
from airobe_testbed.study.forecasts import Trial, run_trial, series_of

MOST_SITES = 100  # each takes seconds to train


@dataclass(frozen=True)
class Results:
    trial: Trial
    day: Day  # of figures 2, 5, 6 and 7
    accuracy: dict[str, pd.DataFrame]  # by quantity
    comparison: pd.DataFrame
    costs: pd.DataFrame
    storage: pd.DataFrame
    robustness: pd.DataFrame
    plan_statuses: list[str]

    def tables(self) -> dict[str, pd.DataFrame]:
        """By file name."""
        numbered = {"pv": "table1-pv.csv", "load": "table2-load.csv"}
        tables = {numbered[name]: table for name, table in self.accuracy.items()} | {
            "types-against-pooled.csv": self.comparison,
            "figure5-costs.csv": self.costs,
            "figure6-stored-energy.csv": self.storage,
            "figure7-robustness.csv": self.robustness,
            "day-ahead-forecasts.csv": _forecast_table(self.trial),
            "models.csv": self.trial.models,
            "days.csv": day_table(self.trial.days),
        }
        types = self.trial.broadcasts.types
        return tables | ({"centroids.csv": centroid_table(types)} if types else {})


def check_study(scenario: Scenario, chosen: date | None) -> list[date]:
    """The test days. Refuses what would otherwise fail only after minutes of work."""
    if len(scenario.site_ids) > MOST_SITES:
        raise InputError(f"{scenario.path}: a study takes at most {MOST_SITES} sites; keep a sample of them")
    dates = whole_dates(scenario)
    if chosen and chosen not in dates:
        raise InputError(
            f"{scenario.path}: --day {chosen} is not a test day; choose from {dates[0]} to {dates[-1]}"
        )
    return dates


def prepare_folder(folder: Path) -> None:
    """Fail now, not after the minutes of work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}; choose another --out") from None


def forecast_test_period(scenario: Scenario, dates: list[date]) -> Trial:
    with progress("Weather types", 1) as advance:
        broadcasts = broadcast_weather(scenario, dates)
        advance()
    with progress("Forecasts", len(series_of(scenario))) as advance:
        return run_trial(scenario, lay_out_days(scenario, dates, broadcasts), broadcasts, advance)


def evaluate(trial: Trial, chosen: date | None) -> Results:
    day = next(day for day in trial.days if day.date == chosen) if chosen else sunniest_day(trial)
    with closing(Planner(tolerance=0)) as planner:
        schedules = budgets.Schedules(trial, planner)
        with progress("Costs", len(budgets.surface_budgets(trial))) as advance:
            costs = budgets.cost_table(schedules, day, advance)
        with progress("Price of robustness", len(budgets.robustness_points(trial))) as advance:
            robustness = budgets.robustness_table(schedules, day, advance)
        storage = budgets.storage_table(schedules, day)
    tables = {quantity.name: accuracy.accuracy_table(trial, quantity) for quantity in trial.quantities}
    comparison = accuracy.type_comparison(trial)
    return Results(trial, day, tables, comparison, costs, storage, robustness, schedules.statuses)


def sunniest_day(trial: Trial) -> Day:
    """The most PV among the sunny days whose prices are all positive; failing that, the nearest thing."""

    def merit(day: Day) -> tuple[bool, bool, float]:
        return day.observed == "sunny", prices_are_positive(trial, day), trial.pv.actual_kw[day.index].sum()

    return max(trial.days, key=merit)


def prices_are_positive(trial: Trial, day: Day) -> bool:
    prices = trial.scenario.prices
    return all((prices.values(name, day.start_s, day.count) > 0).all() for name in prices.columns)


def _forecast_table(trial: Trial) -> pd.DataFrame:
    times = [to_iso(time_s) for time_s in trial.times_s.tolist()]
    tables = [
        pd.DataFrame(
            {"time": times, "site": trial.site_ids[row], "quantity": quantity.name}
            | {f"{level}_kw": np.round(values[row], 3) for level, values in vars(quantity.bands).items()}
            | {"actual_kw": quantity.actual_kw[row]}
        )
        for quantity in trial.quantities
        for row in quantity.rows
    ]
    return pd.concat(tables, ignore_index=True)
