"""A lower bound on the merit of every schedule, from any prices at all.

The power balance and the batteries' energy balance are priced instead of enforced (Lagrangian
relaxation). What is left falls apart into single choices, each of which is made in the cheapest way.
"""

import numpy as np

from airobe_coordinator.planning.storage import Storage
from airobe_coordinator.planning.task import Task
from airobe_core.timetable import Floats


def battery_bound(storage: Storage, price: Floats, worth: Floats, end_value: float) -> float:
    """The batteries' part. `price` (slot,) is per kWh of exchange, `worth` (slot, battery) per kWh stored."""
    fleet, price = storage.fleet, price[:, None]
    charging = price * (fleet.max_charge_kw * storage.hours) - worth * storage.rise_kwh
    discharging = worth * storage.fall_kwh + (fleet.wear_cost - price) * (
        fleet.max_discharge_kw * storage.hours
    )
    holding = -np.diff(worth, axis=0, append=end_value)
    moves = np.minimum(np.minimum(charging, discharging), 0).sum()
    levels = np.minimum(holding * storage.floor_kwh, holding * storage.ceiling_kwh).sum()
    return float(moves + levels - worth[0] @ storage.start_kwh)


def grid_bound(task: Task, price: Floats, peak_price: Floats) -> float:
    """The rest. Each peak charge is spread over its slots by `peak_price`, shaped (slot, peak)."""
    corner_kw = task.exchange.corner_kw.T
    merit = (task.hourly_merit(corner_kw) - price * corner_kw) * task.hours
    for peak, spread in zip(task.problem.peak_charges, peak_price.T, strict=True):
        share = np.maximum(spread, 0) * peak.slots
        if share.sum() > peak.price_per_kw:
            share *= peak.price_per_kw / share.sum()
        merit += share * (corner_kw - peak.paid_kw)
    curtailment = np.minimum(price + task.curtail_cost, 0) @ task.curtailable_kw
    return float(merit.min(axis=0).sum() + (price @ task.problem.net_kw + curtailment) * task.hours)
