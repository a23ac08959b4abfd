"""What an exchange with the grid costs. The last axis of every array is the slot."""

from collections.abc import Sequence

import numpy as np

from airobe_core.battery import Fleet, clamp_kw, energy_after
from airobe_core.terms import Market
from airobe_core.timetable import Floats


def energy_cost(grid_kw: Floats, import_price: Floats, export_price: Floats, hours: float) -> Floats:
    """Import cost less export revenue, in each slot."""
    return (np.maximum(grid_kw, 0) * import_price + np.minimum(grid_kw, 0) * export_price) * hours


def penalties(grid_kw: Floats, committed_kw: Floats, market: Market, hours: float) -> Floats:
    """The price of missing the commitment, in each slot. Nothing where there was none (NaN)."""
    off_kw = np.nan_to_num(grid_kw - committed_kw)
    above, below = np.maximum(off_kw, 0), np.maximum(-off_kw, 0)
    return (above * market.shortfall_penalty + below * market.surplus_penalty) * hours


def peak_cost(grid_kw: Floats, months: Sequence[str], price_per_kw: float) -> Floats:
    """The monthly peak charge, booked in the slots that raise their month's highest import."""
    cost = np.zeros_like(grid_kw)
    labels = np.array(months)
    for month in set(months):
        so_far_kw = np.maximum.accumulate(np.maximum(grid_kw[..., labels == month], 0), axis=-1)
        cost[..., labels == month] = np.diff(so_far_kw, prepend=0) * price_per_kw
    return cost


def self_consumption_kw(fleet: Fleet, start_kwh: Floats, net_kw: Floats, hours: float) -> Floats:
    """Battery power, as (site, slot), if each battery only evens out its own site's load less PV."""
    battery_kw = np.zeros_like(net_kw)
    energy_kwh = start_kwh
    for slot in range(net_kw.shape[1]):
        battery_kw[:, slot] = clamp_kw(fleet, energy_kwh, -net_kw[:, slot], hours)
        energy_kwh = energy_after(fleet, energy_kwh, battery_kw[:, slot], hours)
    return battery_kw
