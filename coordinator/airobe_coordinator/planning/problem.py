"""What the planner is asked, and what it answers. Arrays are (slot,) or (site, slot)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from airobe_core.battery import Fleet
from airobe_core.timetable import Floats

SolverName = Literal["cbc", "highs"]
PlanStatus = Literal["optimal", "feasible", "limits-exceeded"]


@dataclass(frozen=True)
class Surcharge:
    """A convex cost on top of the energy bill: a price per kWh that `grid_kw` lies above or below a knee."""

    knee_kw: Floats
    above_price: Floats
    below_price: Floats


@dataclass(frozen=True)
class PeakCharge:
    """A price per kW by which the highest import of the chosen slots exceeds `paid_kw`."""

    slots: NDArray[np.bool_]
    paid_kw: float
    price_per_kw: float


@dataclass(frozen=True)
class Problem:
    """In each slot, grid_kw = net_kw + sum over sites of (battery_kw + curtailed_kw)."""

    slot_hours: float
    net_kw: Floats  # load less PV, with the reserve
    import_price: Floats
    export_price: Floats
    fleet: Fleet  # one battery a site
    energy_kwh: Floats  # (site,) at the start; may lie outside the battery's range
    final_kwh: Floats  # (site,) the least at the end
    curtailable_kw: Floats  # (site, slot)
    import_limit_kw: Floats | None = None  # may be negative
    export_limit_kw: Floats | None = None
    end_value: float = 0.0  # per kWh left stored at the end
    surcharges: tuple[Surcharge, ...] = ()
    peak_charges: tuple[PeakCharge, ...] = ()


@dataclass(frozen=True)
class Plan:
    status: PlanStatus
    cost: float  # energy, wear, surcharges and peak charges, less the end value
    gap: float  # a proven bound on cost less the optimum
    grid_kw: Floats
    battery_kw: Floats  # (site, slot)
    curtailed_kw: Floats  # (site, slot)
    energy_kwh: Floats  # (site, slot) at each slot's end
    method: str  # how it was found, for the log
    solve_s: float
    failure: str | None = None  # why the solver's answer was replaced by a safe plan
