"""The members as they are at this moment, as arrays in the order of a layout's sites and loads."""

from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from airobe_coordinator.control.layout import Layout
from airobe_coordinator.control.orders import Order
from airobe_coordinator.members.roster import Roster
from airobe_coordinator.planning.problem import Flags
from airobe_core.timetable import Floats

SILENT, FREE, SHADOW, LIMITS_ONLY, STEERED = range(5)  # a free site reports, but follows no plan
_SILENT_ROW = (SILENT, nan, 0.0, 0.0, nan, -np.inf, np.inf, 0.0, nan)
_UNKNOWN_LOAD = (0.0, 0.0, 0.0, 0.0, 0.0, nan)


class Loads(NamedTuple):
    """The steered loads. One that cannot be steered now has zeros."""

    steered: Flags
    power_kw: Floats
    least_kw: Floats
    most_kw: Floats
    slack_hours: Floats
    energy_kwh: Floats  # NaN where it is not reported


_NO_LOADS = Loads(np.zeros(0, bool), *np.zeros((5, 0)))


class Present(NamedTuple):
    """NaN is not known."""

    state: Floats  # SILENT to STEERED
    net_kw: Floats  # load less generation, before curtailment
    generation_kw: Floats
    battery_kw: Floats
    energy_kwh: Floats
    lowest_kw: Floats  # what the battery is known to deliver
    highest_kw: Floats
    unsteered_loads_kw: Floats  # loads that can be steered, but not now
    grid_kw: Floats
    loads: Loads

    def batteries(self, *states: int) -> Flags:
        """Where the site is in one of these states, and its state of charge is known."""
        found: Flags = self.state == states[0]
        for state in states[1:]:
            found |= self.state == state
        return np.asarray(found & (self.energy_kwh == self.energy_kwh))

    def as_if_steered(self) -> "Present":
        """With the sites in shadow taken to follow."""
        return self._replace(state=np.where(self.state == SHADOW, STEERED, self.state))


def observe(roster: Roster, layout: Layout, orders: Sequence[Order], now_s: float) -> Present:
    """From each site's latest reading."""
    paused = {order.site for order in orders if order.kind == "pause" and order.holds_at(now_s)}
    rows: list[tuple[float | None, ...]] = []
    for site in layout.members:
        reading, described = roster.live_reading(site, now_s), site.description
        if reading is None or described is None:
            rows.append(_SILENT_ROW)
            continue
        state = LIMITS_ONLY if reading.limits_only else STEERED
        if site.refusing or reading.paused or (paused and not paused.isdisjoint((None, site.id))):
            state = FREE
        elif reading.mode == "shadow":
            state = SHADOW
        load_kw, pv_kw, grid_kw = reading.load_kw, reading.pv_kw, reading.grid_kw
        if (battery_kw := reading.battery_kw) is None:  # with no measurement, it is taken to follow
            battery_kw = site.setpoints.battery_kw[0] if site.setpoints and state == STEERED else 0.0
        generation_kw = (pv_kw or 0.0) + reading.wind_kw
        net_kw = nan if load_kw is None or pv_kw is None else load_kw - generation_kw
        if grid_kw is None:
            grid_kw = net_kw + battery_kw + reading.curtailed_kw + reading.steered_kw
        energy_kwh = reading.energy_kwh if described.battery else 0.0
        delivered_kw = reading.battery_range_kw or (-np.inf, np.inf)
        rows.append(
            (state, net_kw, generation_kw, battery_kw, energy_kwh, *delivered_kw, reading.steered_kw, grid_kw)
        )
    columns = np.array(rows, float).T
    if not layout.loads:
        return Present._make((*columns, _NO_LOADS))
    loads = _observe_loads(layout, [row[0] == STEERED for row in rows])
    columns[7] = np.maximum(columns[7] - np.bincount(layout.load_site, loads.power_kw, len(rows)), 0)
    return Present._make((*columns, loads))


def _observe_loads(layout: Layout, steered: Sequence[bool]) -> Loads:
    rows: list[tuple[float | None, ...]] = []
    for site, load in layout.loads:
        reading = layout.members[site].reading
        seen = reading.loads.get(load.id) if reading and steered[site] else None
        if seen is None or seen.power_kw is None:
            rows.append(_UNKNOWN_LOAD)
            continue
        least_kw, most_kw = (min(kw, load.max_kw) for kw in seen.range_kw)
        rows.append((1.0, seen.power_kw, least_kw, most_kw, seen.slack_hours, seen.energy_kwh))
    columns = np.array(rows, float).T
    return Loads(columns[0] > 0, *columns[1:])
