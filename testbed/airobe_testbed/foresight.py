"""Perfect foresight: the least that any controller could have paid."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control.layout import Layout
from airobe_coordinator.members.roster import Member
from airobe_coordinator.planning.plain import battery_stores
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import PeakCharge, Problem, SolverName, Stores, Surcharge, Tree
from airobe_core.slots import HOUR_S
from airobe_testbed.loop.accounts import net_demand_kw
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.site_node import site_settings
from airobe_testbed.loop.world import simulated_loads
from airobe_testbed.runs import Summary
from airobe_testbed.scenario import Scenario

TIME_LIMIT_S = 600
MISSED_IN_PRICES = 2.5  # what a kWh that a load misses counts for, in units of the mean import price


def missed_price(scenario: Scenario, count: int) -> float:
    """Per kWh that a car, a heater or an appliance does not get."""
    return MISSED_IN_PRICES * float(
        np.abs(scenario.prices.values("import_price", scenario.start_s, count)).mean()
    )


def missed_cost(scenario: Scenario, count: int, summary: Summary) -> float:
    """So that leaving a load short does not pass for a saving."""
    return missed_price(scenario, count) * sum(load.missed_kwh for load in summary.loads)


def idle_missed_cost(scenario: Scenario, count: int) -> float:
    """Of what the loads miss with no control, such as a heater that is too small. A baseline bears it too."""
    loads = [load for each in simulated_loads(scenario, count) for load in each.values()]
    for load in loads:
        load.left_alone_kw()
    missed_kwh = sum(round(load.missed_kwh, 3) for load in loads)  # as a summary has it
    return missed_price(scenario, count) * missed_kwh


def perfect_foresight_cost(scenario: Scenario, count: int, solver: SolverName) -> float:
    """A proven lower bound on what any controller that keeps the limits can pay, by the slots' means."""
    spec, slots, start_s, grid = scenario.spec, scenario.slots, scenario.start_s, scenario.spec.grid
    settings = CommunitySettings(community=spec.name, timezone=spec.timezone, grid=grid, feeders=spec.feeders)
    members = [
        Member(site.id, site_settings(scenario, site, Strategy()).description, ratings=ratings)
        for site, ratings in zip(spec.sites, spec.ratings, strict=True)
    ]
    layout, net_kw = Layout(settings, members), net_demand_kw(scenario, start_s, count)
    generation_kw = scenario.truth("load_kw", start_s, count) - net_kw
    curtailable_kw = np.zeros((len(layout.parent), count))
    curtailable_kw[layout.inverter] = (
        generation_kw * (layout.curtailable | (layout.inverter != layout.meter))[:, None]
    )
    limits_kw = layout.import_limit_kw[:, None], layout.export_limit_kw[:, None]
    hours, price = np.full(count, slots.hours), missed_price(scenario, count)
    parts = [battery_stores(layout.fleet, layout.inverter, scenario.start_kwh, hours, layout.fleet.min_kwh)]
    by_slots = replace(scenario, spec=spec.model_copy(update={"step_seconds": None}))
    for node, loads in zip(layout.meter, simulated_loads(by_slots, count), strict=True):
        parts += [
            replace(load.foreseen(), node=np.array([node]), shortfall_price=price) for load in loads.values()
        ]
    times_s = slots.times(start_s, count)
    months = np.array([slots.month(time_s) for time_s in times_s.tolist()])
    periods = (times_s - start_s) // (HOUR_S if grid.peak_hours else slots.seconds)
    peaks = [
        PeakCharge(
            np.where(months == month, periods, -1),
            grid.peak_price_per_kw,
            grid.peak_free_kw,
            grid.peak_hours or 1,
        )
        for month in np.unique(months)
    ]
    problem = Problem(
        slot_hours=slots.hours,
        import_price=scenario.prices.values("import_price", start_s, count) - grid.sharing_fee,
        export_price=scenario.prices.values("export_price", start_s, count),
        tree=Tree(layout.parent, layout.own_kw(net_kw, generation_kw), *limits_kw, curtailable_kw),
        stores=Stores.joined(parts, count),
        surcharges=(Surcharge(0.0, grid.sharing_fee, 0.0, layout.meter),) if grid.sharing_fee else (),
        peak_charges=tuple(peaks) if grid.peak_price_per_kw else (),
    )
    with closing(Planner(solver, time_limit_s=TIME_LIMIT_S)) as planner:
        plan = planner.plan(problem)
    return plan.cost - plan.gap
