"""Seeded synthetic planning problems with mixed batteries, and an independent check of a plan."""

from dataclasses import dataclass, replace

import numpy as np

from airobe_coordinator.planning.plain import plain_problem
from airobe_coordinator.planning.problem import PeakCharge, Stores, Surcharge, Tree
from airobe_coordinator.planning.reserve import Budgets, reserve_kw
from airobe_core.bands import Bands
from airobe_core.battery import Fleet


@dataclass(frozen=True)
class Plain:
    """The paper's case in its own terms: one meter, and one battery a site."""

    slot_hours: float
    net_kw: np.ndarray
    import_price: np.ndarray
    export_price: np.ndarray
    fleet: Fleet
    energy_kwh: np.ndarray
    final_kwh: np.ndarray
    curtailable_kw: np.ndarray
    import_limit_kw: np.ndarray | None = None
    export_limit_kw: np.ndarray | None = None
    end_value: float = 0.0
    surcharges: tuple = ()
    peak_charges: tuple = ()

    @property
    def problem(self):
        given = dict(vars(self))
        extras = {name: given.pop(name) for name in ("surcharges", "peak_charges")}
        return replace(plain_problem(**given), **extras)


@dataclass(frozen=True)
class Community:
    """A problem, with the bands and budgets that its net demand came from."""

    plain: Plain
    load: Bands
    pv: Bands
    budgets: Budgets

    @property
    def problem(self):
        return self.plain.problem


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
    problem = Plain(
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


def odd_plain(seed, sites, slots):
    """Every feature of `Plain` at random, with copies, empty sites and batteries that only go one way."""
    rng = np.random.default_rng(seed)

    def sometimes(chance=0.35):
        return rng.random() < chance

    prices = rng.choice(["spot", "spot", "flat", "negative", "negative", "inverted"])
    problem = community(sites, slots, seed, prices).plain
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
        PeakCharge(
            np.where(rng.random(slots) < 0.6, np.arange(slots), -1),
            free_kw=rng.uniform(0, sites),
            price_per_kw=rng.uniform(0, 3),
        )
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


def subtree_sums(tree, own):
    total = np.array(own, float)
    for node in range(len(tree) - 1, 0, -1):
        total[tree.parent[node]] += total[node]
    return total


def check_plan(problem, plan):
    """Assert the physics and the cost, from the definitions."""
    tree, stores, hours = problem.tree, problem.stores, problem.hours
    charge_kw, discharge_kw = np.maximum(plan.power_kw, 0), np.maximum(-plan.power_kw, 0)
    assert (charge_kw <= stores.max_charge_kw).all() and (discharge_kw <= stores.max_discharge_kw).all()
    assert (plan.unmet_kw >= 0).all() and (plan.unmet_kw <= stores.drain_kw + 1e-9).all()
    moved_kw = charge_kw * stores.charge_efficiency - discharge_kw / stores.discharge_efficiency
    before_kwh = np.column_stack([stores.energy_kwh, plan.energy_kwh[:, :-1]])
    kept_kwh = before_kwh * (1 - stores.loss_per_hour) ** hours
    np.testing.assert_allclose(
        plan.energy_kwh, kept_kwh + hours * (moved_kw - stores.drain_kw + plan.unmet_kw), atol=1e-8
    )
    assert (plan.curtailed_kw >= 0).all() and (plan.curtailed_kw <= tree.curtailable_kw).all()
    own_kw = tree.net_kw + plan.curtailed_kw
    np.add.at(own_kw, stores.node, plan.power_kw)
    np.testing.assert_allclose(plan.exchange_kw, subtree_sums(tree, own_kw), atol=1e-6)

    soft = np.broadcast_to(np.isfinite(stores.shortfall_price), plan.power_kw.shape)
    short_kwh = np.maximum(stores.min_kwh - plan.energy_kwh, 0) + plan.unmet_kw * hours
    cost = exchange_cost(problem, plan.exchange_kw) + (plan.curtailed_kw * tree.curtail_price * hours).sum()
    cost += ((discharge_kw * stores.wear_cost + charge_kw * stores.charge_price) * hours).sum()
    cost += (short_kwh * np.where(soft, stores.shortfall_price, 0)).sum()
    np.testing.assert_allclose(plan.cost, cost - (stores.end_value * plan.energy_kwh[:, -1]).sum(), atol=1e-6)
    assert 0 <= plan.gap < np.inf
    if plan.status != "limits-exceeded":
        assert excess_kwh(problem, plan) < 1e-4 * len(tree)
        assert (short_kwh[~soft] < 2e-6).all() and (plan.energy_kwh <= stores.max_kwh + 2e-6).all()


def exchange_cost(problem, exchange_kw):
    hours, grid_kw = problem.hours, exchange_kw[0]
    cost = (grid_kw * np.where(grid_kw > 0, problem.import_price, problem.export_price)) @ hours
    for extra in problem.surcharges:
        over_kw = exchange_kw[extra.nodes] - extra.breakpoint_kw
        cost += (over_kw * np.where(over_kw > 0, extra.above_price, -extra.below_price) * hours).sum()
    for peak in problem.peak_charges:
        planned_kw = [known + weights @ exchange_kw[peak.node] for known, weights in periods(peak, hours)]
        cost += peak_cost(peak, [*peak.highest_kw, *planned_kw]) - peak_cost(peak, peak.highest_kw)
    return cost


def periods(peak, hours):
    """For each of a tariff's periods, its known mean import and each slot's weight in that mean."""
    for label in set(peak.period.tolist()) - {-1}:
        running, own_hours = label == peak.period[0], hours * (peak.period == label)
        length = own_hours.sum() + running * peak.elapsed_hours
        for _ in range(max(round(length / peak.period_hours), 1) if peak.period_hours else 1):
            yield running * peak.elapsed_kwh / length, own_hours / length


def peak_cost(peak, periods_kw):
    mean_kw = sum(sorted(max(kw, 0) for kw in periods_kw)[-peak.count :]) / peak.count
    return peak.price_per_kw * max(mean_kw - peak.free_kw, 0)


def excess_kwh(problem, plan):
    tree = problem.tree
    over_kw = np.maximum(plan.exchange_kw - tree.import_limit_kw, 0)
    return ((over_kw + np.maximum(-plan.exchange_kw - tree.export_limit_kw, 0)) * problem.hours).sum()


def idle_cost(problem):
    """With no power in any store."""
    return exchange_cost(problem, subtree_sums(problem.tree, problem.tree.net_kw))


def street(sites, slots, seed=0):
    """Separate meters with fuses on two levels of feeders, with batteries, cars and heaters, for one day."""
    rng = np.random.default_rng(seed)
    case, streets = community(sites, slots, seed), -(-sites // 8)
    plain, hours = case.problem, 24 / slots
    # The root, the streets, their lanes, and the sites, of which the first four in a street are on its lane.
    meters = 1 + 2 * streets + np.arange(sites)
    above = 1 + np.arange(sites) // 8 + streets * (np.arange(sites) % 8 < 4)
    parent = np.concatenate([[-1], np.zeros(streets, int), 1 + np.arange(streets), above])
    net_kw, curtailable_kw = np.zeros((2, len(parent), slots))
    net_kw[meters], curtailable_kw[meters] = case.load.mid - case.pv.mid, case.pv.mid
    import_kw, export_kw = (
        np.repeat(limits, [1, streets, streets, sites])[:, None] * np.ones(slots)
        for limits in ([4.0 * sites, 21, 12, 8], [np.inf, 6.4, 2.4, 4])
    )
    import_kw[0, slots * 17 // 24 : slots * 19 // 24] = 1.8 * sites

    hour = (np.arange(slots) + 0.5) * hours
    drivers, warm = meters[rng.random(sites) < 0.4], meters[rng.random(sites) < 0.6]
    leaves = (rng.uniform(6, 9, (len(drivers), 1)) / hours).astype(int)
    need_kwh, slot = rng.uniform(4, 14, leaves.shape), np.arange(slots)
    cars = Stores(
        node=drivers,
        energy_kwh=np.zeros(len(drivers)),
        max_kwh=need_kwh,
        max_charge_kw=7.4 * (slot <= leaves),
        min_kwh=need_kwh * (slot == leaves),
        charge_efficiency=0.9,
    )
    heaters = Stores(
        node=warm,
        energy_kwh=np.full(len(warm), 6.0),
        max_kwh=12.0,
        max_charge_kw=2.5,
        charge_efficiency=3 + 0.5 * np.sin((hour - 9) * np.pi / 12),
        drain_kw=rng.uniform(0.5, 2.5, (len(warm), slots)),
        loss_per_hour=0.01,
    )
    return replace(
        plain,
        import_price=plain.import_price - 0.05,
        tree=Tree(parent, net_kw, import_kw, export_kw, curtailable_kw),
        stores=Stores.joined([replace(plain.stores, node=meters), cars, heaters], slots),
        surcharges=(Surcharge(0.0, 0.05, 0.0, meters),),
    )
