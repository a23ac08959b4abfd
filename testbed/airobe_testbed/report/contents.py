"""The figures of a run's report."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airobe_coordinator.books.rule.period import BillingPeriod
from airobe_coordinator.books.rule.statement import Statement, draw_up
from airobe_coordinator.dashboard.timeline import limits_kw, without_absent
from airobe_core.bands import Bands
from airobe_core.errors import InputError
from airobe_core.terms import Market
from airobe_core.timetable import Floats, TimeTable
from airobe_testbed import scores
from airobe_testbed.runs import Run, Summary

_COUNTS_OF_TROUBLE = {
    "samples_undelivered": "Samples that never reached the coordinator",
    "influx_points_undelivered": "Points that never reached InfluxDB",
    "commands_past_limits": "Commands beyond a battery's limits",
    "controller_failures": "Plans for which the built-in controller stood in",
    "forecaster_failures": "Forecasts for which the built-in forecaster stood in",
    "solver_failures": "Plans in which the solver failed",
    "messages_refused": "Messages refused",
}


@dataclass(frozen=True)
class Quality:
    """Of the midnight forecasts. NaN where a score is undefined."""

    wape: float
    versus_yesterday: float  # the error over that of repeating yesterday, from the second day on
    coverage: float
    pinball_kw: float


def names(run: Run) -> dict[str, str]:
    return {site.id: site.name or site.id for site in run.summary.sites}


def statement(run: Run, folder: Path) -> Statement:
    summary, sites = run.summary, run.sites
    net_kw, market = sites["load_kw"] - sites["pv_kw"] - sites["wind_kw"], summary.market or Market()
    period = BillingPeriod(
        slots=run.slots,
        start_s=int(summary.start),
        hours=np.full(summary.slots, run.slots.hours),
        fleets=[(0, run.fleet)],
        start_kwh=run.start_kwh,
        load_kwh=(sites["load_kw"] + sites["steered_kw"]).sum(axis=1) * run.slots.hours,
        net_kw=net_kw + sites["unsteered_kw"],
        grid_kw=net_kw + sites["battery_kw"] + sites["curtailed_kw"] + sites["steered_kw"],
        import_price=run.community["import_price"],
        export_price=run.community["export_price"],
        committed_kw=run.community["committed_kw"],
        shortfall_penalty=market.shortfall_penalty,
        surplus_penalty=market.surplus_penalty,
        sharing_fee=summary.grid.sharing_fee,
        grid=summary.grid,
        crossed_kw=sites["crossed_kw"],
        community_crossed_kw=run.community["crossed_kw"],
        known_shared_kw=run.community["shared_kw"],
        invoiced=summary.total_cost,
    )
    # The files are rounded, so they may miss the summary by a little.
    if (
        abs(period.cost() - summary.total_cost)
        > 0.01 + 1e-4 * np.abs(period.energy_cost(period.grid_kw)).sum()
    ):
        raise InputError(
            f"{folder}: summary.json has a cost of {summary.total_cost:.2f}, but the CSV files give "
            f"{period.cost():.2f}; use the files as one run wrote them, or run again"
        )
    return draw_up(period, names(run), summary.currency)


def timeline(run: Run) -> TimeTable:
    """The community, in the columns that the dashboard draws."""
    summary, capacity_kwh = run.summary, float(run.fleet.capacity_kwh.sum())
    fixed = {"capacity_kwh": capacity_kwh, **limits_kw(summary.grid)}
    columns = run.community | {name: np.full(summary.slots, value) for name, value in fixed.items()}
    columns |= {
        name: run.sites[name].sum(axis=0)
        for name in ("load_kw", "pv_kw", "battery_kw", "energy_kwh", "steered_kw")
    }
    for quantity, bands in run.forecasts.items():
        # A site without a forecast would leave the band too low, but one that never has PV needs none.
        counted = run.sites[f"{quantity}_kw"].any(axis=1)
        for level, values in (("low", bands.low), ("high", bands.high)):
            name = f"{'load' if quantity == 'load' else 'pv'}_{level}_kw"  # wind is drawn with PV
            columns[name] = columns.get(name, 0) + values[counted].sum(axis=0)
    columns["pv_kw"] = columns["pv_kw"] + run.sites["wind_kw"].sum(axis=0)
    return without_absent(TimeTable(int(summary.start), run.slots.seconds, columns), capacity_kwh)


def forecast_quality(run: Run, rows: Any) -> dict[str, Quality]:
    """By quantity, over the sites that a numpy index selects, less those that have none of it."""
    found = {}
    for quantity, bands in run.forecasts.items():
        actual_kw = run.sites[f"{quantity}_kw"][rows]
        counted = actual_kw.any(axis=1)
        if counted.any():
            chosen = Bands(*(level[rows][counted] for level in (bands.low, bands.mid, bands.high)))
            found[quantity] = _quality(actual_kw[counted], chosen, run.slots.per_day)
    return found


def troubles(summary: Summary) -> list[str]:
    counts = {words: getattr(summary.tally, name) for name, words in _COUNTS_OF_TROUBLE.items()}
    found = [f"{words}: {count:,}." for words, count in counts.items() if count]
    if summary.overrun_slots:
        found.append(f"Slots beyond a limit: {summary.overrun_slots:,}, by {summary.overrun_kwh:,.1f} kWh.")
    return found


def _quality(actual_kw: Floats, bands: Bands, per_day: int) -> Quality:
    later_mid_kw, yesterday_kw = bands.mid[:, per_day:], actual_kw[:, :-per_day]
    later_kw = np.where(np.isnan(later_mid_kw), np.nan, actual_kw[:, per_day:])
    return Quality(
        wape=scores.wape(actual_kw, bands.mid),
        versus_yesterday=scores.ratio(
            scores.wape(later_kw, later_mid_kw), scores.wape(later_kw, yesterday_kw)
        ),
        coverage=scores.coverage(actual_kw, bands),
        pinball_kw=scores.pinball_kw(actual_kw, bands),
    )
