"""What an exchange with the grid costs. The last axis of every array is the slot."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airobe_core.battery import Fleet, clamp_kw, energy_after
from airobe_core.slots import HOUR_S, Slots
from airobe_core.terms import Grid
from airobe_core.timetable import Floats


def energy_cost(grid_kw: Floats, import_price: Floats, export_price: Floats, hours: Floats | float) -> Floats:
    """Import cost less export revenue, in each slot."""
    return (np.maximum(grid_kw, 0) * import_price + np.minimum(grid_kw, 0) * export_price) * hours


def shared_kw(sites_kw: Floats, crossed_kw: Floats | float = 0.0) -> Floats:
    """The lesser of the sites' total import and their total export. `crossed_kw` is what each site's meter
    counted both ways within a slot."""
    imported_kw, exported_kw = (np.maximum(kw, 0) + crossed_kw for kw in (sites_kw, -sites_kw))
    return np.asarray(np.minimum(imported_kw.sum(axis=0), exported_kw.sum(axis=0)))


class PeakTariff:
    """Each local month's charge on its highest slot, or on the mean of its highest clock hours."""

    def __init__(self, grid: Grid, slots: Slots, times_s: NDArray[np.int64], hours: Floats) -> None:
        self._grid, self._hours = grid, hours
        period = (times_s - Slots(60, slots.timezone).floor(0)) // HOUR_S
        self._starts = np.arange(len(times_s))
        if grid.peak_hours:
            self._starts = np.flatnonzero(np.diff(period, prepend=-np.inf))
        self._period_hours = np.add.reduceat(hours, self._starts) if len(hours) else hours
        counted_s = times_s[self._starts].tolist() if grid.peak_price_per_kw else []
        months = np.array([slots.month(time_s) for time_s in counted_s])
        self._months = [np.flatnonzero(months == month) for month in np.unique(months)]

    def cost(self, grid_kw: Floats) -> Floats:
        """Over all months."""
        total = np.zeros(grid_kw.shape[:-1])
        for periods in self._months:
            highest_kw = np.sort(self._means_kw(grid_kw)[..., periods].clip(0))[..., -self._count :]
            total += self.charge(highest_kw.sum(axis=-1) / self._count)
        return total

    def charge(self, peak_kw: Floats) -> Floats:
        """For one month with this peak."""
        return self._grid.peak_price_per_kw * np.maximum(peak_kw - self._grid.peak_free_kw, 0)

    def weights(self, grid_kw: Floats) -> list[Floats]:
        """For each month, the weight of each slot in this exchange's peak."""
        lengths, found = np.diff(self._starts, append=len(grid_kw)), []
        for periods in self._months:
            means_kw = self._means_kw(grid_kw)[periods]
            top = np.argsort(-means_kw, kind="stable")[: self._count]
            share = np.zeros(len(self._starts))
            share[periods[top]] = (means_kw[top] > 0) / self._count
            found.append(np.repeat(share / self._period_hours, lengths) * self._hours)
        return found

    @property
    def _count(self) -> int:
        return self._grid.peak_hours or 1

    def _means_kw(self, grid_kw: Floats) -> Floats:
        return np.asarray(np.add.reduceat(grid_kw * self._hours, self._starts, axis=-1) / self._period_hours)


def self_consumption_kw(
    fleets: Sequence[tuple[int, Fleet]], start_kwh: Floats, net_kw: Floats, hours: Floats
) -> Floats:
    """Battery power, as (site, slot), if each battery only evens out its own site's net demand.

    `fleets` has the ratings, each with the slot from which they hold; the first holds from slot 0.
    """
    battery_kw, energy_kwh = np.zeros_like(net_kw), start_kwh
    fleet, changes = fleets[0][1], dict(fleets[1:])
    for slot, slot_hours in enumerate(hours.tolist()):
        if slot in changes:
            fleet = changes[slot]
            energy_kwh = np.clip(energy_kwh, fleet.min_kwh, fleet.capacity_kwh)
        battery_kw[:, slot] = clamp_kw(fleet, energy_kwh, -net_kw[:, slot], slot_hours)
        energy_kwh = energy_after(fleet, energy_kwh, battery_kw[:, slot], slot_hours)
    return battery_kw
