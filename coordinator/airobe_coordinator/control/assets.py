"""The sites' assets as the planner's stores."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from airobe_coordinator.control.present import STEERED
from airobe_coordinator.control.situation import Situation
from airobe_coordinator.members.held_forecast import Needs
from airobe_coordinator.planning.plain import battery_stores
from airobe_coordinator.planning.problem import Indices, Stores, by_slot
from airobe_core.slots import HOUR_S
from airobe_core.timetable import Floats

DERATED_S = 2 * HOUR_S  # a battery that falls short in the middle of its range is cold or hot, and stays so
TAPER_SHARE = 0.15  # of the capacity, at either end, where falling short passes with the state of charge
WISH_IN_PRICES = 2.0  # per kWh and period below what a member wants kept: less than a limit weighs
MOST_SHORTFALL_IN_PRICES = 10.0  # so that no site's need outweighs a limit
_SERIES = (
    "max_kwh",
    "min_kwh",
    "shortfall_price",
    "max_charge_kw",
    "charge_efficiency",
    "drain_kw",
    "charge_price",
)


class Assets(NamedTuple):
    """The stores are the batteries and then the loads."""

    stores: Stores
    battery_site: Indices
    load: Indices  # for each of the other stores, its row among the layout's loads; -1 if it is only expected
    forced_kw: Floats  # (site,): in the first period, the power of a battery that is not a store then


def gather_assets(situation: Situation, net_kw: Floats, with_loads: bool) -> Assets:
    """`net_kw` is each site's expected net demand, as (site, period), on which the owners' rules depend."""
    layout, present = situation.layout, situation.present
    steered = present.batteries(STEERED)
    sites = np.flatnonzero(steered & (layout.fleet.capacity_kwh > 0))
    forced_kw = np.where(
        steered, np.minimum(np.maximum(present.lowest_kw, 0), present.highest_kw), present.battery_kw
    )
    stores, load = _batteries(situation, sites, net_kw[sites], forced_kw[sites] != 0), np.zeros(0, np.intp)
    if with_loads and (found := _loads(situation)):
        stores, load = Stores.joined([stores, found[0]], len(situation.periods)), found[1]
    return Assets(stores, sites, load, forced_kw)


def _batteries(situation: Situation, sites: Indices, net_kw: Floats, forced: Any) -> Stores:
    layout, present, periods = situation.layout, situation.present, situation.periods
    fleet, energy_kwh = layout.fleet.take(sites), present.energy_kwh[sites]
    # As buying has losses, none is bought only to be kept; but surplus is kept rather than sold for less.
    values = np.maximum(situation.refill_price - fleet.wear_cost, 0) * fleet.discharge_efficiency
    stores = battery_stores(fleet, layout.inverter[sites], energy_kwh, periods.hours, fleet.min_kwh, values)
    charge_kw, discharge_kw = (
        by_slot(kw, len(sites), len(periods)) for kw in (stores.max_charge_kw, stores.max_discharge_kw)
    )
    if layout.has_rules:
        np.minimum(charge_kw, np.maximum(-net_kw, 0), out=charge_kw, where=~layout.grid_charging[sites, None])
        np.minimum(
            discharge_kw, np.maximum(net_kw, 0), out=discharge_kw, where=~layout.battery_export[sites, None]
        )

    wishes = [
        (row, f) for row, site in enumerate(sites.tolist()) if (f := situation.needs[site]) and f.battery
    ]
    soon = periods.edges_s[:-1] < periods.edges_s[0] + DERATED_S
    share = (energy_kwh - fleet.min_kwh) / np.maximum(fleet.capacity_kwh - fleet.min_kwh, 1e-9)
    for table, most_kw, passing in (
        (charge_kw, present.highest_kw[sites], share > 1 - TAPER_SHARE),
        (discharge_kw, -present.lowest_kw[sites], share < TAPER_SHARE),
    ):
        passing[[row for row, _ in wishes]] = True
        lasting = soon & ~(passing | forced)[:, None]
        lasting[:, 0] = True
        np.minimum(table, np.maximum(most_kw, 0)[:, None], out=table, where=lasting)
        table[forced, 0] = 0
    stores = replace(stores, max_charge_kw=charge_kw, max_discharge_kw=discharge_kw)
    return _with_wishes(situation, stores, wishes) if wishes else stores


def _with_wishes(situation: Situation, stores: Stores, wishes: list[tuple[int, Needs]]) -> Stores:
    periods = situation.periods
    whole: Any = Stores.joined([stores], len(periods))
    for row, needs in wishes:
        assert needs.battery
        reserve_kwh, lowest_kw, highest_kw = (
            _by_slot(situation, needs, default if value is None else value)
            for value, default in (
                (needs.battery.min_kwh, 0.0),
                (needs.battery.lowest_kw, -np.inf),
                (needs.battery.highest_kw, np.inf),
            )
        )
        charge_kw, discharge_kw = whole.max_charge_kw[row], whole.max_discharge_kw[row]
        charge_kw[:] = np.minimum(charge_kw, periods.mean(highest_kw.clip(0)))
        discharge_kw[:] = np.minimum(discharge_kw, periods.mean((-lowest_kw).clip(0)))
        pushed_kwh = (
            np.minimum(periods.mean(lowest_kw.clip(0)), charge_kw)
            * periods.hours
            * whole.charge_efficiency[row]
        )
        pushed_kwh = (whole.energy_kwh[row] + pushed_kwh.cumsum()) * (pushed_kwh > 0)
        wanted_kwh = np.minimum(np.maximum(periods.highest(reserve_kwh), pushed_kwh), whole.max_kwh[row])
        if (wanted_kwh > whole.min_kwh[row]).any():
            whole.min_kwh[row] = np.maximum(whole.min_kwh[row], wanted_kwh)
            whole.shortfall_price[row] = WISH_IN_PRICES * situation.dearest_price
    return replace(stores, **vars(whole))


def _loads(situation: Situation) -> tuple[Stores, Indices] | None:
    layout, present, periods = situation.layout, situation.present, situation.periods
    row_of = {(site, load.id): row for row, (site, load) in enumerate(layout.loads)}
    rated_kw = np.bincount(layout.load_site, [load.max_kw for _, load in layout.loads], len(layout.ids))
    found = [
        (site, row, needs, store)
        for site in np.flatnonzero((present.state == STEERED) & (rated_kw > 0)).tolist()
        if (needs := situation.needs[site])
        for store in needs.stores
        if (row := row_of.get((site, store.id), -1)) < 0 or present.loads.steered[row]
    ]
    if not found:
        return None
    table = np.empty((len(_SERIES), len(found), len(situation.outlook)))
    for number, (_, _, needs, store) in enumerate(found):
        for series, name in zip(table, _SERIES, strict=True):
            series[number] = _by_slot(situation, needs, getattr(store, name))
    sites, rows = np.array([(site, row) for site, row, _, _ in found]).T
    stated_kwh, loss, keeps = np.array([(s.energy_kwh, s.loss_per_hour, s.keeps_worth) for *_, s in found]).T
    energy_kwh = np.where(rows < 0, np.nan, present.loads.energy_kwh[rows])
    energy_kwh = np.where(np.isnan(energy_kwh), stated_kwh, energy_kwh)
    charge_kw, efficiency, drain_kw, charge_price = periods.mean(table[3:])
    charge_kw = np.minimum(charge_kw, rated_kw[sites, None])
    charge_kw[:, 0] = np.where(rows < 0, 0, np.minimum(charge_kw[:, 0], present.loads.most_kw[rows]))
    max_kwh = np.maximum(periods.highest(table[0]), energy_kwh[:, None])
    stores = Stores(
        node=layout.meter[sites],
        energy_kwh=energy_kwh,
        max_kwh=max_kwh,
        max_charge_kw=charge_kw,
        min_kwh=np.minimum(periods.highest(table[1]), max_kwh),
        charge_efficiency=efficiency,
        drain_kw=drain_kw,
        loss_per_hour=loss[:, None],
        shortfall_price=periods.highest(table[2]).clip(max=MOST_SHORTFALL_IN_PRICES)
        * situation.dearest_price,
        charge_price=charge_price.clip(max=MOST_SHORTFALL_IN_PRICES) * situation.dearest_price,
        end_value=keeps * situation.refill_price / efficiency.max(axis=1),
    )
    return stores, rows


def _by_slot(situation: Situation, needs: Needs, values: float | list[float]) -> Floats:
    """A site's number or series on the outlook's slots. The last value holds on."""
    outlook = situation.outlook
    if not isinstance(values, list):
        return np.full(len(outlook), values)
    first = (outlook.start_s - int(needs.start)) // outlook.step_s
    return np.take(values, np.arange(first, first + len(outlook)), mode="clip")
