"""Seeded synthetic planning problems with mixed batteries, and an independent check of a plan."""

from dataclasses import dataclass, replace

import numpy as np

from airobe_coordinator.planning.problem import PeakCharge, Problem, Surcharge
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


def odd_problem(seed, sites, slots):
    """Every feature of `Problem` at random, with copies, empty sites and batteries that only go one way."""
    rng = np.random.default_rng(seed)

    def sometimes(chance=0.35):
        return rng.random() < chance

    prices = rng.choice(["spot", "spot", "flat", "negative", "negative", "inverted"])
    problem = community(sites, slots, seed, prices).problem
    fleet, energy_kwh, net_kw = problem.fleet, problem.energy_kwh, problem.net_kw
    if sometimes():
        kind, size = rng.integers(0, max(sites // 2, 1), sites), rng.choice([0, 0.5, 1, 1, 3], sites)
        fleet, energy_kwh = fleet.take(kind), energy_kwh[kind] * size
        sized = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "min_kwh")
        fleet = replace(fleet, **{name: getattr(fleet, name) * size for name in sized})
    if sometimes(0.2):
        fleet = replace(fleet, charge_efficiency=np.ones(sites), discharge_efficiency=np.ones(sites))
    if sometimes(0.2):
        ways = ("max_charge_kw", "max_discharge_kw")
        fleet = replace(fleet, **{name: getattr(fleet, name) * (rng.random(sites) < 0.8) for name in ways})
    surcharges = [
        Surcharge(
            rng.normal(0, sites, slots), *rng.uniform(0, 0.05, (2, slots)) * (rng.random((2, slots)) < 0.8)
        )
        for _ in range(rng.integers(1, 5) * sometimes())
    ]
    peaks = [
        PeakCharge(rng.random(slots) < 0.6, rng.uniform(0, sites), rng.uniform(0, 3))
        for _ in range(rng.integers(1, 3) * sometimes())
    ]
    return replace(
        problem,
        slot_hours=float(rng.choice([0.25, 0.5, 1])),
        fleet=fleet,
        energy_kwh=energy_kwh,
        final_kwh=energy_kwh if sometimes(0.5) else fleet.min_kwh,
        curtailable_kw=problem.curtailable_kw * sometimes(0.6),
        import_limit_kw=net_kw.max() * rng.uniform(0.4, 1.2, slots) if sometimes() else None,
        export_limit_kw=np.full(slots, -min(net_kw.min(), 0) * rng.uniform(0, 1)) if sometimes() else None,
        end_value=rng.uniform(0, 0.25) * sometimes(),
        surcharges=tuple(surcharges),
        peak_charges=tuple(peaks),
    )


def check_plan(problem, plan):
    """Assert the physics and the cost, from the definitions."""
    fleet, hours, power_kw = problem.fleet.take(np.s_[:, None]), problem.slot_hours, plan.battery_kw
    charge_kw, discharge_kw = np.maximum(power_kw, 0), np.maximum(-power_kw, 0)
    assert (charge_kw <= fleet.max_charge_kw).all() and (discharge_kw <= fleet.max_discharge_kw).all()
    steps_kwh = (charge_kw * fleet.charge_efficiency - discharge_kw / fleet.discharge_efficiency) * hours
    energy_kwh = problem.energy_kwh[:, None] + steps_kwh.cumsum(axis=1)
    np.testing.assert_allclose(plan.energy_kwh, energy_kwh, atol=1e-6)
    assert (energy_kwh <= fleet.capacity_kwh + 1e-6)[charge_kw > 0].all()
    assert (energy_kwh >= fleet.min_kwh - 1e-6)[discharge_kw > 0].all()
    assert (plan.curtailed_kw >= 0).all() and (plan.curtailed_kw <= problem.curtailable_kw).all()
    grid_kw = problem.net_kw + (power_kw + plan.curtailed_kw).sum(axis=0)
    np.testing.assert_allclose(plan.grid_kw, grid_kw, atol=1e-6)

    hourly = grid_kw * np.where(grid_kw > 0, problem.import_price, problem.export_price)
    for extra in problem.surcharges:
        hourly += extra.above_price * np.maximum(grid_kw - extra.knee_kw, 0)
        hourly += extra.below_price * np.maximum(extra.knee_kw - grid_kw, 0)
    cost = (hourly.sum() + (discharge_kw * fleet.wear_cost).sum()) * hours
    cost += sum(p.price_per_kw * max([0, *(grid_kw[p.slots] - p.paid_kw)]) for p in problem.peak_charges)
    np.testing.assert_allclose(plan.cost, cost - problem.end_value * energy_kwh[:, -1].sum(), atol=1e-6)
    assert 0 <= plan.gap < np.inf
    if plan.status != "limits-exceeded":
        assert excess_kwh(problem, plan) < 1e-4
        assert (energy_kwh[:, -1] >= np.minimum(problem.final_kwh, problem.fleet.capacity_kwh) - 2e-6).all()


def excess_kwh(problem, plan):
    limits = ((1, problem.import_limit_kw), (-1, problem.export_limit_kw))
    over_kw = [np.maximum(sign * plan.grid_kw - limit, 0) for sign, limit in limits if limit is not None]
    return np.sum(over_kw) * problem.slot_hours


def idle_cost(problem):
    """The energy bill alone."""
    price = np.where(problem.net_kw > 0, problem.import_price, problem.export_price)
    return problem.net_kw @ price * problem.slot_hours
