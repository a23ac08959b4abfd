"""Plans, forecasts and setpoints as InfluxDB points."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from airobe_coordinator.control.day_ahead import DayAhead
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.influx.lines import line, present, series, stamp
from airobe_core.messages import Setpoints
from airobe_core.timetable import Floats
from airobe_core.topics import Envelope

PORTION_LINES = 40_000  # about a tenth of a second


def day_ahead(day: DayAhead) -> Iterator[list[str]]:
    """The day's promises, the budgets behind them, and each site's forecast, in portions."""
    outlook = day.outlook
    times_s = outlook.times_s.tolist()
    promises = {"committed_kw": day.committed_kw, "protected_kw": day.protected_kw}
    lines = present(
        [
            line("budgets", {}, day.protection.reported(outlook), outlook.start_s),
            *(
                line("day_ahead", {}, {k: v[slot] for k, v in promises.items()}, t)
                for slot, t in enumerate(times_s)
            ),
        ]
    )
    stamps, at_once = [stamp(time_s) for time_s in times_s], PORTION_LINES // (2 * len(times_s))
    for first in range(0, len(outlook.sites), at_once):
        sites = np.s_[first : first + at_once]
        for site, bands in zip(outlook.sites[sites], _texts(outlook.bands[sites]), strict=True):
            for quantity, quantiles in zip(("load", "pv"), bands, strict=True):
                start = series("forecast", ("site", site), ("quantity", quantity))
                lines += [
                    f"{start} low_kw={low},mid_kw={mid},high_kw={high} {at}"
                    for low, mid, high, at in zip(*quantiles, stamps, strict=True)
                ]
        yield lines
        lines = []


def _texts(values: Floats) -> Any:
    """As nested lists. Forecasts are whole watts, which repeat, and writing a number out is slow."""
    distinct, which = np.unique(values, return_inverse=True)
    texts = np.array([repr(value) for value in distinct.tolist()], object)
    return texts[which.reshape(values.shape)].tolist()


def schedule(made: Schedule) -> list[str]:
    """The community's plan, in which a later one replaces an earlier, and how the solver did."""
    plan, situation = made.plan, made.situation
    by_site = {
        name: getattr(made, name) for name in ("battery_kw", "curtailed_kw", "energy_kwh", "steered_kw")
    }
    by_period = {"grid_kw": plan.grid_kw} | {name: table.sum(axis=0) for name, table in by_site.items()}
    columns = {name: values[situation.periods.of_slot] for name, values in by_period.items()}
    columns |= {"reserve_kw": situation.reserve_kw, **situation.prices.columns}
    solver: dict[str, float | str | None] = {
        "status": plan.status,
        "method": plan.method,
        "failure": plan.failure,
        "cost": plan.cost,
        "gap": plan.gap,
        "solve_s": plan.solve_s,
        "sites": len(made.outlook.sites),
    }
    lines = [
        line("plan", {}, {name: float(values[slot]) for name, values in columns.items()}, time_s)
        for slot, time_s in enumerate(made.outlook.times_s.tolist())
    ]
    return present([*lines, line("solver", {}, solver, made.made_s)])


def setpoints(sent: Iterable[Envelope]) -> list[str]:
    return present(
        line(
            "setpoint",
            {"site": site},
            {"battery_kw": plan.battery_kw[0], "pv_limit_kw": next(iter(plan.pv_limit_kw), None)},
            plan.time,
        )
        for site, plan in sent
        if isinstance(plan, Setpoints)
    )
