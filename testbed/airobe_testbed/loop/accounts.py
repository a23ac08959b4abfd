"""From what happened in a run to what it cost."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.books.rule.costs import PeakTariff, energy_cost, self_consumption_kw, shared_kw
from airobe_coordinator.config import ControlSettings
from airobe_core.bands import Bands
from airobe_core.slots import DAY_S
from airobe_core.timetable import Floats
from airobe_testbed.loop.conductor import Conductor
from airobe_testbed.loop.world import World, simulated_loads
from airobe_testbed.runs import QUANTITIES, FaultCost, Run, RunLoad, RunSite, Summary
from airobe_testbed.scenario import Scenario

TOLERANCE_KW = 2e-3


@dataclass(frozen=True)
class Costs:
    """Of one course of all sites' exchange. Arrays are by slot."""

    energy: float
    sharing: float
    penalties: float
    peak: float
    crossed_kw: Floats  # (site, slot): what each meter counted both ways
    community_crossed_kw: Floats
    shared_kw: Floats

    @property
    def total(self) -> float:
        return self.energy + self.sharing + self.penalties + self.peak


def costs(scenario: Scenario, sites_kw: Floats, count: int, committed_kw: Floats | None = None) -> Costs:
    """`sites_kw` is (site, step) over so many slots. Without a commitment there is no penalty."""
    slots, spec, start_s, grid = scenario.slots, scenario.spec, scenario.start_s, scenario.spec.grid
    buy, sell = (scenario.prices.values(name, start_s, count) for name in ("import_price", "export_price"))
    means_kw, crossed_kw, total_kw = (
        slot_means(sites_kw, count),
        _crossed_kw(sites_kw, count),
        sites_kw.sum(axis=0),
    )
    grid_kw, both_ways_kw, between_kw = means_kw.sum(axis=0), np.zeros(count), shared_kw(means_kw, crossed_kw)
    if grid.netting == "instant":
        both_ways_kw, between_kw = _crossed_kw(total_kw, count), slot_means(shared_kw(sites_kw), count)
    fined = 0.0
    if spec.market and committed_kw is not None:
        off_kw = np.nan_to_num(grid_kw - committed_kw)
        fined = float(
            off_kw @ np.where(off_kw > 0, spec.market.shortfall_penalty, -spec.market.surplus_penalty)
        )
    energy = energy_cost(grid_kw, buy, sell, slots.hours).sum() + both_ways_kw @ (buy - sell) * slots.hours
    peak = PeakTariff(grid, slots, slots.times(start_s, count), np.full(count, slots.hours)).cost(grid_kw)
    sharing = float(between_kw.sum()) * slots.hours * grid.sharing_fee
    return Costs(
        float(energy), sharing, fined * slots.hours, float(peak), crossed_kw, both_ways_kw, between_kw
    )


def slot_means(by_step: Floats, count: int) -> Floats:
    """Along the last axis."""
    return np.asarray(by_step.reshape(*by_step.shape[:-1], count, by_step.shape[-1] // count).mean(axis=-1))


def net_demand_kw(scenario: Scenario, start_s: int, count: int) -> Floats:
    """Load less generation, as (site, slot), without the steered loads."""
    load_kw, pv_kw, wind_kw = (
        scenario.truth(name, start_s, count) for name in ("load_kw", "pv_kw", "wind_kw")
    )
    return load_kw - pv_kw - wind_kw


def unsteered_kw(scenario: Scenario, count: int) -> Floats:
    """Each site's steered loads under their own control, as (site, step)."""
    found = np.zeros((len(scenario.site_ids), count * scenario.slots.seconds // scenario.step_s))
    for row, loads in zip(found, simulated_loads(scenario, count), strict=True):
        for load in loads.values():
            row += load.left_alone_kw()
    return found


def overrun_kw(scenario: Scenario, sites_kw: Floats) -> Floats:
    """By how much the community's, the feeders' and the sites' limits are passed together, in each step."""
    spec, parents = scenario.spec, {feeder.id: feeder.parent for feeder in scenario.spec.feeders}
    below: dict[str | None, list[int]] = {feeder: [] for feeder in parents}
    for row, site in enumerate(spec.sites):
        feeder = site.feeder
        while feeder is not None:
            below[feeder].append(row)
            feeder = parents[feeder]
    places = [
        (spec.grid, list(range(len(sites_kw)))),
        *((feeder, below[feeder.id]) for feeder in spec.feeders),
    ]
    total_kw = np.zeros(sites_kw.shape[1])
    for place, rows in [*places, *((site, [row]) for row, site in enumerate(spec.sites))]:
        for sign, name in ((1, "import_limit_kw"), (-1, "export_limit_kw")):
            if (limit_kw := getattr(place, name)) is not None:
                over_kw = sign * sites_kw[rows].sum(axis=0) - limit_kw
                total_kw += over_kw * (over_kw > TOLERANCE_KW)
    return total_kw


def exchange_kw(world: World) -> Floats:
    """Each site's, as (site, step)."""
    return np.asarray(
        world.load_kw
        - world.pv_kw
        - world.wind_kw
        + world.battery_kw
        + world.curtailed_kw
        + _steered_kw(world)
    )


def account(conductor: Conductor, control: ControlSettings, faults: list[FaultCost] | None = None) -> Run:
    """A played run with its summary."""
    scenario, count, world = conductor.scenario, conductor.count, conductor.world
    spec, hours, start_s = scenario.spec, scenario.slots.hours, scenario.start_s
    fixed_kw, sites_kw, own_kw = (
        world.load_kw - world.pv_kw - world.wind_kw,
        exchange_kw(world),
        unsteered_kw(scenario, count),
    )
    unplanned_kw = np.nan_to_num(net_demand_kw(scenario, start_s - DAY_S, count)).sum(axis=0)
    community = {name: scenario.prices.values(name, start_s, count) for name in scenario.prices.columns}
    community |= {
        "grid_kw": slot_means(sites_kw.sum(axis=0), count),
        "net_kw": slot_means(fixed_kw.sum(axis=0), count),
    }
    community |= conductor.promises
    if spec.market:
        community["committed_kw"] = np.where(
            np.isnan(community["committed_kw"]), unplanned_kw, community["committed_kw"]
        )
    paid, idle_kw = costs(scenario, sites_kw, count, community["committed_kw"]), fixed_kw + own_kw
    community |= {"crossed_kw": paid.community_crossed_kw, "shared_kw": paid.shared_kw}
    tables = {
        name: getattr(world, name) for name in ("battery_kw", "curtailed_kw", "load_kw", "pv_kw", "wind_kw")
    }
    sites = {
        name: slot_means(table, count)
        for name, table in (tables | {"steered_kw": _steered_kw(world), "unsteered_kw": own_kw}).items()
    }
    sites |= {"energy_kwh": world.energy_kwh, "crossed_kw": paid.crossed_kw}

    step_hours = np.full(idle_kw.shape[1], scenario.step_s / 3600)
    alone_kw = idle_kw + self_consumption_kw([(0, scenario.fleet)], scenario.start_kwh, idle_kw, step_hours)
    protected = ~np.isnan(community["protected_kw"])
    violated = (community["net_kw"] > community["protected_kw"] + TOLERANCE_KW)[protected]
    over_kw = slot_means(overrun_kw(scenario, sites_kw), count)
    summary = Summary(
        **spec.model_dump(include={"name", "currency", "timezone", "slot_minutes", "grid", "market"}),
        start=start_s,
        slots=count,
        step_seconds=scenario.step_s if scenario.in_steps else None,
        imperfect=bool(spec.devices or any(site.devices for site in spec.sites)),
        control=control,
        cost=round(paid.total - paid.peak, 6),
        penalties=round(paid.penalties, 6),
        sharing_cost=round(paid.sharing, 6),
        peak_cost=round(paid.peak, 6),
        wear_cost=round(float(scenario.fleet.wear_cost @ (-world.battery_kw).clip(0) @ step_hours), 6),
        baselines={
            "idle": round(costs(scenario, idle_kw, count, unplanned_kw).total, 6),
            "self-consumption": round(costs(scenario, alone_kw, count, unplanned_kw).total, 6),
        },
        violation_rate=round(float(violated.mean()), 6) if protected.any() else None,
        peak_import_kw=round(float(community["grid_kw"].max()), 3),
        idle_peak_import_kw=round(float(slot_means(idle_kw.sum(axis=0), count).max()), 3),
        overrun_slots=int(np.count_nonzero(over_kw)),
        overrun_kwh=round(float(over_kw.sum()) * hours, 3),
        idle_overrun_kwh=round(float(overrun_kw(scenario, idle_kw) @ step_hours), 3),
        tally=conductor.tally,
        faults=faults or [],
        sites=[RunSite(**{key: getattr(site, key) for key in RunSite.model_fields}) for site in spec.sites],
        loads=[
            RunLoad(
                site=site.id,
                id=load.id,
                kind=load.kind,
                **{
                    key: round(getattr(loads[load.id], key), 3)
                    for key in ("wanted_kwh", "missed_kwh", "needs", "needs_short")
                },
            )
            for site, loads in zip(spec.sites, world.loads, strict=True)
            for load in site.loads
        ],
        budgets=conductor.budgets,
    )
    forecasts = dict(zip(QUANTITIES, (Bands(*bands) for bands in conductor.forecasts), strict=True))
    if not (world.wind_kw.any() or (forecasts["wind"].high > 0).any()):
        del forecasts["wind"]
    steps = {name: tables[name] for name in ("battery_kw", "curtailed_kw")} if spec.step_seconds else {}
    forecasts = {} if np.isnan(conductor.forecasts).all() else forecasts
    return Run(summary, sites, community, forecasts, slot_means(world.loads_kw, count), steps)


def _steered_kw(world: World) -> Floats:
    found = np.zeros(world.load_kw.shape)
    np.add.at(found, np.repeat(np.arange(len(found)), [len(loads) for loads in world.loads]), world.loads_kw)
    return found


def _crossed_kw(by_step: Floats, count: int) -> Floats:
    return np.minimum(slot_means(by_step.clip(0), count), slot_means((-by_step).clip(0), count))
