"""From what happened in a run to what it cost."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.config import ControlSettings
from airobe_core.bands import Bands
from airobe_core.slots import DAY_S
from airobe_core.tariff import energy_cost, peak_cost, penalties, self_consumption_kw
from airobe_core.timetable import Floats
from airobe_testbed.loop.conductor import Conductor
from airobe_testbed.runs import QUANTITIES, FaultCost, Run, RunSite, Summary
from airobe_testbed.scenario import Scenario

TOLERANCE_KW = 2e-3


@dataclass(frozen=True)
class Costs:
    energy: float
    penalties: float
    peak: float

    @property
    def total(self) -> float:
        return self.energy + self.penalties + self.peak


def costs(scenario: Scenario, grid_kw: Floats, committed_kw: Floats | None = None) -> Costs:
    """Of an exchange from the start of the test period. Without a commitment there is no penalty."""
    slots, spec, count = scenario.slots, scenario.spec, len(grid_kw)
    prices = [
        scenario.prices.values(name, scenario.start_s, count) for name in ("import_price", "export_price")
    ]
    months = [slots.month(time_s) for time_s in slots.times(scenario.start_s, count).tolist()]
    fined = 0.0
    if spec.market and committed_kw is not None:
        fined = float(penalties(grid_kw, committed_kw, spec.market, slots.hours).sum())
    energy = float(energy_cost(grid_kw, prices[0], prices[1], slots.hours).sum())
    return Costs(energy, fined, float(peak_cost(grid_kw, months, spec.grid.peak_price_per_kw).sum()))


def net_demand_kw(scenario: Scenario, start_s: int, count: int) -> Floats:
    """Load less PV, as (site, slot)."""
    return scenario.truth("load_kw", start_s, count) - scenario.truth("pv_kw", start_s, count)


def account(conductor: Conductor, control: ControlSettings, faults: list[FaultCost] | None = None) -> Run:
    scenario, count, sites = conductor.scenario, conductor.count, conductor.world.columns
    spec, hours, start_s = scenario.spec, scenario.slots.hours, scenario.start_s
    site_net_kw = sites["load_kw"] - sites["pv_kw"]
    net_kw = site_net_kw.sum(axis=0)
    grid_kw = net_kw + (sites["battery_kw"] + sites["curtailed_kw"]).sum(axis=0)
    unplanned_kw = np.nan_to_num(net_demand_kw(scenario, start_s - DAY_S, count)).sum(axis=0)
    community = {name: scenario.prices.values(name, start_s, count) for name in scenario.prices.columns}
    community |= {"grid_kw": grid_kw, "net_kw": net_kw, **conductor.promises}
    if spec.market:
        committed_kw = community["committed_kw"]
        community["committed_kw"] = np.where(np.isnan(committed_kw), unplanned_kw, committed_kw)

    paid = costs(scenario, grid_kw, community["committed_kw"])
    alone_kw = self_consumption_kw(scenario.fleet, scenario.start_kwh, site_net_kw, hours).sum(axis=0)
    protected = ~np.isnan(community["protected_kw"])
    violated = (net_kw > community["protected_kw"] + TOLERANCE_KW)[protected]
    highest_kw = np.inf if spec.grid.import_limit_kw is None else spec.grid.import_limit_kw
    lowest_kw = -np.inf if spec.grid.export_limit_kw is None else -spec.grid.export_limit_kw
    overrun_kw = np.abs(grid_kw - np.clip(grid_kw, lowest_kw, highest_kw))
    overrun_kw = overrun_kw[overrun_kw > TOLERANCE_KW]
    summary = Summary(
        name=spec.name,
        currency=spec.currency,
        timezone=spec.timezone,
        slot_minutes=spec.slot_minutes,
        start=start_s,
        slots=count,
        control=control,
        cost=round(paid.energy + paid.penalties, 6),
        penalties=round(paid.penalties, 6),
        peak_cost=round(paid.peak, 6),
        wear_cost=round(
            float((scenario.fleet.wear_cost @ np.maximum(-sites["battery_kw"], 0)).sum()) * hours, 6
        ),
        baselines={
            "idle": round(costs(scenario, net_kw, unplanned_kw).total, 6),
            "self-consumption": round(costs(scenario, net_kw + alone_kw, unplanned_kw).total, 6),
        },
        violation_rate=round(float(violated.mean()), 6) if protected.any() else None,
        peak_import_kw=round(float(grid_kw.max()), 3),
        overrun_slots=len(overrun_kw),
        overrun_kwh=round(float(overrun_kw.sum()) * hours, 3),
        tally=conductor.tally,
        faults=faults or [],
        grid=spec.grid,
        market=spec.market,
        sites=[RunSite(**{key: getattr(site, key) for key in RunSite.model_fields}) for site in spec.sites],
        budgets=conductor.budgets,
    )
    forecasts = dict(zip(QUANTITIES, (Bands(*bands) for bands in conductor.forecasts), strict=True))
    return Run(summary, sites, community, {} if np.isnan(conductor.forecasts).all() else forecasts)
