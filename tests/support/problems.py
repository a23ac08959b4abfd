"""Seeded synthetic planning problems with mixed batteries."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.planning.problem import Problem
from airobe_coordinator.planning.reserve import Budgets, reserve_kw
from airobe_core.bands import Bands
from airobe_core.battery import Fleet


@dataclass(frozen=True)
class Community:
    """A problem, with the bands and budgets that its net demand came from."""

    problem: Problem
    load: Bands
    pv: Bands
    budgets: Budgets


def community(sites, slots, seed=0, prices="spot", limits=False):
    """One day. `prices` is spot, flat, negative (around noon) or inverted (export above import at night)."""
    rng = np.random.default_rng(seed)
    hour = (np.arange(slots) + 0.5) * 24 / slots

    def bump(at, width):
        return np.exp(-(((hour - at) / width) ** 2))

    def bands(mid):
        low, high = mid * rng.uniform(0.5, 1, mid.shape), mid * rng.uniform(1, 1.6, mid.shape)
        return Bands(low, mid, high)

    usage = rng.uniform(0.5, 1.5, (sites, 1)) * rng.uniform(0.6, 1.4, (sites, slots))
    load = bands(usage * (0.7 + 0.6 * bump(7.5, 1.5) + 1.3 * bump(19, 2.5)))
    panels_kw = rng.uniform(2, 9, (sites, 1)) * (rng.random((sites, 1)) < 0.75) * rng.uniform(0.5, 1.2)
    pv = bands(panels_kw * rng.uniform(0.7, 1, (sites, slots)) * np.maximum(bump(12.5, 3.5) - 0.05, 0))
    budgets = Budgets(sites / 3, sites / 3, sites / 3, sites / 4)
    net_kw = (load.mid - pv.mid).sum(axis=0) + reserve_kw(load, pv, budgets)
    fleet, energy_kwh = mixed_fleet(rng, sites)

    spot = 0.08 + 0.08 * bump(8, 2) + 0.16 * bump(19, 2) - 0.04 * bump(13, 3) + rng.normal(0, 0.008, slots)
    spot = {"flat": np.full(slots, 0.08), "negative": spot - 0.2 * bump(13, 2)}.get(prices, spot)
    problem = Problem(
        slot_hours=24 / slots,
        net_kw=net_kw,
        import_price=spot + 0.08,
        export_price=spot + 0.12 * (hour < 5) * (prices == "inverted"),
        fleet=fleet,
        energy_kwh=energy_kwh,
        final_kwh=energy_kwh,
        curtailable_kw=pv.mid * (rng.random((sites, 1)) < 0.5),
        import_limit_kw=np.full(slots, 0.55 * net_kw.max()) if limits else None,
        export_limit_kw=np.full(slots, 0.5 * max(-net_kw.min(), 0)) if limits else None,
    )
    return Community(problem, load, pv, budgets)


def mixed_fleet(rng, sites):
    """No two batteries are alike in size, power, losses, wear or charge."""
    capacity_kwh = rng.uniform(5, 15, sites)
    fleet = Fleet(
        capacity_kwh=capacity_kwh,
        max_charge_kw=capacity_kwh * rng.uniform(0.2, 0.6, sites),
        max_discharge_kw=capacity_kwh * rng.uniform(0.2, 0.6, sites),
        min_kwh=capacity_kwh * 0.1,
        charge_efficiency=rng.uniform(0.92, 0.97, sites),
        discharge_efficiency=rng.uniform(0.92, 0.97, sites),
        wear_cost=rng.uniform(0, 0.03, sites) * (rng.random(sites) < 0.5),
    )
    return fleet, capacity_kwh * rng.uniform(0.1, 0.9, sites)
