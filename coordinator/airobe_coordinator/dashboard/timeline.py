"""The 24 hours behind and ahead, for the community or one site: measurements, forecasts, plan and prices."""

from collections.abc import Collection
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.dashboard.snapshot import SiteState, Snapshot
from airobe_coordinator.feeds.estimate import PRICE_COLUMNS, prices_ahead
from airobe_coordinator.planning.problem import ROOT
from airobe_core.errors import RunError
from airobe_core.slots import DAY_S
from airobe_core.terms import Grid
from airobe_core.timetable import Floats, TimeTable

_MEASURED = {
    "load_kw": "load_kwh * 3600 / metered_s",
    "pv_kw": "(pv_kwh + wind_kwh) * 3600 / metered_s",
    "net_kw": "(load_kwh - pv_kwh - wind_kwh) * 3600 / metered_s",
    "battery_kw": "battery_kwh * 3600 / metered_s",
    "grid_kw": "grid_kwh * 3600 / billed_s",
    "steered_kw": "steered_kwh * 3600 / metered_s",
    "energy_kwh": "energy_kwh",
}
_PROMISED = ("committed_kw", "protected_kw", "forecast_net_kw")
_PROMISES = "(SELECT time, committed_kw, protected_kw, forecast_kw AS forecast_net_kw FROM slots)"
_BATTERY_COLUMNS = ("battery_kw", "energy_kwh", "planned_battery_kw", "planned_energy_kwh", "capacity_kwh")
_PV_COLUMNS = ("pv_kw", "pv_low_kw", "pv_mid_kw", "pv_high_kw")


def timeline(snapshot: Snapshot, site: SiteState | None = None) -> TimeTable:
    """Past slots have the forecast of their midnight; the running one and those ahead have the latest."""
    slots = snapshot.books.slots
    now_s = slots.floor(snapshot.time_s)
    start_s, count = now_s - DAY_S, 2 * slots.per_day
    capacity_kwh = sum(each.capacity_kwh for each in ([site] if site else snapshot.community_sites))
    fixed = {"capacity_kwh": capacity_kwh} | ({} if site else limits_kw(snapshot.settings.grid))
    parts = [
        TimeTable(start_s, slots.seconds, {name: np.full(count, value) for name, value in fixed.items()}),
        _ordered_limits(snapshot, site, start_s, count),
        _prices(snapshot, start_s, count),
        *(_bands(day.outlook, site) for day in snapshot.days),
    ]
    if schedule := snapshot.schedule:
        ahead = [
            _bands(schedule.outlook, site),
            planned(snapshot, site),
            *([] if site else [_reserve(schedule)]),
        ]
        parts += [part.between(now_s, now_s + DAY_S) for part in ahead]
    # Trouble with the disk is among the warnings, which must still be shown.
    with suppress(RunError):
        parts.append(_measured(snapshot, site, start_s))
        parts += [] if site else [snapshot.books.table(_PROMISED, _PROMISES, start_s, count)]
    table = reduce(TimeTable.overlaid, parts).between(start_s, now_s + DAY_S)
    return without_absent(table, capacity_kwh, ["net_kw"] if site else [])


def limits_kw(grid: Grid) -> dict[str, float]:
    """As levels of `grid_kw`."""
    signed = {"import_limit_kw": (1, grid.import_limit_kw), "export_limit_kw": (-1, grid.export_limit_kw)}
    return {name: sign * limit_kw for name, (sign, limit_kw) in signed.items() if limit_kw is not None}


def without_absent(table: TimeTable, capacity_kwh: float, more: Collection[str] = ()) -> TimeTable:
    """Less the columns of a battery or of panels that are not there."""
    sunny = any(np.nansum(table.columns.get(name, 0)) > 0 for name in _PV_COLUMNS)
    dropped = {*more, *(() if capacity_kwh else _BATTERY_COLUMNS), *(() if sunny else _PV_COLUMNS)}
    kept = {name: values for name, values in table.columns.items() if name not in dropped}
    if not any(np.nansum(kept.get(name, 0)) > 0 for name in ("steered_kw", "planned_steered_kw")):
        kept = {name: values for name, values in kept.items() if "steered" not in name}
    return TimeTable(table.start_s, table.step_s, kept)


def planned(snapshot: Snapshot, site: SiteState | None) -> TimeTable:
    """Without columns if there is no plan, or none that counts on this site."""
    schedule, slots = (
        snapshot.schedule and (snapshot.schedule.advice or snapshot.schedule),
        snapshot.books.slots,
    )
    if schedule is None or (site and site.id not in schedule.steered):
        return TimeTable(0, slots.seconds, {})
    outlook, layout, rows = schedule.outlook, schedule.situation.layout, _rows(schedule.outlook, site)
    columns = {
        "planned_battery_kw": schedule.battery_kw[rows].sum(axis=0),
        "planned_energy_kwh": schedule.energy_kwh[rows].sum(axis=0),
        "planned_grid_kw": schedule.plan.exchange_kw[layout.meter[rows][0] if site else ROOT],
    }
    if len(schedule.assets.load):
        columns["planned_steered_kw"] = schedule.steered_kw[rows].sum(axis=0)
    by_slot = {name: values[schedule.situation.periods.of_slot] for name, values in columns.items()}
    return TimeTable(outlook.start_s, outlook.step_s, by_slot)


def _measured(snapshot: Snapshot, site: SiteState | None, start_s: int) -> TimeTable:
    slots = snapshot.books.slots
    sums = ", ".join(f"sum({expression}) AS {name}" for name, expression in _MEASURED.items())
    rows = (
        f"(SELECT time, {sums} FROM site_slots "
        "WHERE time >= ?1 AND time < ?2 AND (?3 IS NULL OR site = ?3) AND metered_s >= ?4 GROUP BY time)"
    )
    return snapshot.books.table(
        list(_MEASURED), rows, start_s, slots.per_day, site and site.id, slots.seconds / 2
    )


def _ordered_limits(snapshot: Snapshot, site: SiteState | None, start_s: int, count: int) -> TimeTable:
    """The operator's limits on this very node, as levels of `grid_kw`."""
    slots, columns = snapshot.books.slots, dict[str, Floats]()
    times_s = slots.times(start_s, count)
    for entry in snapshot.orders:
        order, end_s = entry.order, entry.cancelled or entry.order.end or np.inf
        if order.site != (site and site.id) or order.feeder or end_s <= max(order.start, start_s):
            continue
        during = (times_s + slots.seconds > order.start) & (times_s < end_s)
        for way, sign, limit_kw in (
            ("import", 1, order.import_limit_kw),
            ("export", -1, order.export_limit_kw),
        ):
            if limit_kw is not None:
                levels_kw = columns.setdefault(f"ordered_{way}_kw", np.full(count, np.nan))
                levels_kw[during] = sign * np.fmin(sign * levels_kw[during], limit_kw)
    return TimeTable(start_s, slots.seconds, columns)


def _prices(snapshot: Snapshot, start_s: int, count: int) -> TimeTable:
    slots = snapshot.books.slots
    ahead = prices_ahead(snapshot.prices, slots, slots.floor(snapshot.time_s), slots.per_day)
    columns: dict[str, Floats] = {}
    for name in PRICE_COLUMNS:
        columns[name] = snapshot.prices.values(name, start_s, count)
        columns[f"estimated_{name}"] = np.where(
            np.isnan(columns[name]), ahead.values(name, start_s, count), np.nan
        )
    return TimeTable(start_s, slots.seconds, columns)


def _bands(outlook: Outlook, site: SiteState | None) -> TimeTable:
    if site and site.id not in outlook.sites:
        return TimeTable(0, outlook.step_s, {})
    summed = outlook.bands[_rows(outlook, site)].sum(axis=0)
    columns = {
        f"{quantity}_{level}_kw": values
        for quantity, band in zip(("load", "pv"), summed, strict=True)
        for level, values in zip(("low", "mid", "high"), band, strict=True)
    }
    return TimeTable(outlook.start_s, outlook.step_s, columns)


def _reserve(schedule: Schedule) -> TimeTable:
    outlook = schedule.outlook
    median_kw = outlook.total_median_kw
    columns = {"forecast_net_kw": median_kw, "protected_kw": median_kw + schedule.situation.reserve_kw}
    return TimeTable(outlook.start_s, outlook.step_s, columns)


def _rows(outlook: Outlook, site: SiteState | None) -> Any:
    return [outlook.sites.index(site.id)] if site else slice(None)
