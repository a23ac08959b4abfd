"""The members as they are at this moment, as arrays with one value a site."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.members.roster import Member, Roster
from airobe_core.battery import Fleet
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class Present:
    fleet: Fleet  # a battery that cannot be steered now is one that can do nothing
    energy_kwh: Floats
    curtailable: NDArray[np.bool_]
    shadow: NDArray[np.bool_]  # planned for, but it will not follow
    net_kw: Floats  # load less PV; NaN where it is not measured
    pv_kw: Floats  # before curtailment; likewise
    unsteered_kw: Floats  # the power of a battery that goes its own way


def observe(roster: Roster, members: Sequence[Member], now_s: float) -> Present:
    batteries = []
    rows = np.full((len(members), 6), np.nan)
    for row, site in zip(rows, members, strict=True):
        reading, steered = roster.live_reading(site, now_s), roster.controllable(site, now_s)
        description = site.description if steered else None
        batteries.append(description.battery if description else None)
        if reading:
            shadow = reading.mode == "shadow"
            row[:] = (
                reading.energy_kwh if batteries[-1] else 0,
                bool(description and description.curtailable),
                shadow,
                reading.load_kw,
                reading.pv_kw,
                reading.battery_kw if shadow or not steered else 0,
            )
    load_kw, pv_kw = rows[:, 3], rows[:, 4]
    energy_kwh, curtailable, in_shadow, _, _, unsteered_kw = np.nan_to_num(rows).T
    fleet = Fleet.of(batteries)
    return Present(fleet, energy_kwh, curtailable > 0, in_shadow > 0, load_kw - pv_kw, pv_kw, unsteered_kw)
