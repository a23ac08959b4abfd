"""A peak tariff as the planner's charges: what the month has reached, and what it will surely reach."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.control.periods import Periods
from airobe_coordinator.control.running_slot import Exchanged
from airobe_coordinator.planning.problem import PeakCharge
from airobe_core.battery import Fleet
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.terms import Grid
from airobe_core.timetable import Floats

FEWEST_DAYS = 7  # of history, to judge what later days will bring


class MonthSoFar(NamedTuple):
    """The highest of the month's finished slots or hours, and the finished slots of the running hour."""

    highest_kw: tuple[float, ...] = ()
    hour_kwh: float = 0.0
    hour_hours: float = 0.0


def month_so_far(ledger: Ledger, grid: Grid, now_s: float) -> MonthSoFar:
    """From the books."""
    slots = ledger.slots
    first_s = slots.floor(slots.midnight(slots.local(now_s).date().replace(day=1)))
    kwh = np.nan_to_num(ledger.noted(first_s, slots.count(first_s, slots.floor(now_s))).columns["grid_kwh"])
    size = HOUR_S // slots.seconds if grid.peak_hours else 1
    whole = len(kwh) - len(kwh) % size
    means_kw = kwh[:whole].reshape(-1, size).mean(axis=1) / slots.hours
    highest_kw = np.sort(means_kw[means_kw > 0])[-(grid.peak_hours or 1) :]
    return MonthSoFar(tuple(highest_kw.tolist()), float(kwh[whole:].sum()), (len(kwh) - whole) * slots.hours)


def peak_charges(
    grid: Grid,
    slots: Slots,
    periods: Periods,
    so_far: MonthSoFar,
    exchanged: Exchanged,
    days_kw: Sequence[float],
) -> tuple[PeakCharge, ...]:
    """One for each month that the periods touch. `days_kw` are the recent days' least possible peaks."""
    if not grid.peak_price_per_kw:
        return ()
    starts_s, count = periods.edges_s[:-1], grid.peak_hours or 1
    numbers = np.arange(len(periods))
    if grid.peak_hours:
        numbers = ((starts_s - slots.day_start(starts_s[0])) // HOUR_S).astype(np.intp)
    months = np.array([slots.month(time_s) for time_s in starts_s.tolist()])
    charges = []
    for month in np.unique(months):
        running, inside = month == months[0], months == month
        left_days = 28 - slots.local(starts_s[inside][-1]).day - (periods.edges_s[-1] - starts_s[-1]) / DAY_S
        charges.append(
            PeakCharge(
                period=np.where(inside, numbers, -1),
                price_per_kw=grid.peak_price_per_kw,
                free_kw=max(grid.peak_free_kw, _surely_reached_kw(days_kw, left_days, count)),
                count=count,
                highest_kw=so_far.highest_kw if running else (),
                period_hours=1.0 if grid.peak_hours else None,
                elapsed_kwh=(so_far.hour_kwh + exchanged.kwh) * running,
                elapsed_hours=(so_far.hour_hours + exchanged.hours) * running,
            )
        )
    return tuple(charges)


def least_peak_kw(net_kw: Floats, fleet: Fleet, hours: float, by_hour: bool) -> float:
    """The lowest peak that full batteries could make of a day's net demand, with perfect foresight."""
    size = round(1 / hours) if by_hour else 1
    net_kw, hours = net_kw[: len(net_kw) // size * size].reshape(-1, size).mean(axis=1), hours * size
    stored_kwh = float((fleet.capacity_kwh - fleet.min_kwh) @ fleet.discharge_efficiency)
    # Any run of slots needs what the batteries cannot give in it from the grid.
    total_kwh, slot = np.append(0, np.cumsum(net_kw)) * hours, np.arange(len(net_kw) + 1)
    length = np.subtract.outer(slot, slot)
    by_energy_kw = (np.subtract.outer(total_kwh, total_kwh) - stored_kwh)[length > 0] / (
        length[length > 0] * hours
    )
    by_power_kw = net_kw - fleet.max_discharge_kw.sum()
    return float(max(by_energy_kw.max(initial=0), by_power_kw.max(initial=0)))


def _surely_reached_kw(days_kw: Sequence[float], left_days: float, count: int) -> float:
    """The level that `count` of the days that are left will pass, about nine times in ten."""
    expected_passes = count + 1.3 * count**0.5  # of a Poisson count
    if len(days_kw) < FEWEST_DAYS or left_days <= expected_passes:
        return 0.0
    return float(np.quantile(days_kw, 1 - expected_passes / left_days, method="lower"))
