"""The paper's plain case as a `Problem`: one meter for the community, and one battery a site."""

import numpy as np

from airobe_coordinator.planning.problem import ROOT, BySlot, Indices, Problem, Stores, Tree, by_slot
from airobe_core.battery import Fleet
from airobe_core.timetable import Floats

SITES = np.s_[1:]  # the sites' rows among the nodes of a plain problem


def battery_stores(
    fleet: Fleet,
    node: Indices,
    energy_kwh: Floats,
    hours: Floats,
    final_kwh: Floats | float = 0.0,
    end_value: Floats | float = 0.0,
) -> Stores:
    """Batteries as stores. `hours` has each slot's length, and `final_kwh` is the least energy at the end.

    The bounds of a battery that starts outside them follow its return, so that is not called a violation.
    """
    start_kwh, elapsed_hours = np.nan_to_num(energy_kwh)[:, None], np.cumsum(hours)
    each = fleet.take(np.s_[:, None])
    fullest_kwh = start_kwh + elapsed_hours * (each.max_charge_kw * each.charge_efficiency)
    min_kwh = np.minimum(each.min_kwh, fullest_kwh)
    min_kwh[:, -1:] = np.maximum(min_kwh[:, -1:], np.minimum(final_kwh, fleet.capacity_kwh)[:, None])
    max_kwh = each.capacity_kwh
    if (start_kwh > max_kwh).any():
        fall_kw = each.max_discharge_kw / each.discharge_efficiency
        max_kwh = np.maximum(max_kwh, start_kwh - elapsed_hours * fall_kw)
    return Stores(
        node=node,
        energy_kwh=energy_kwh,
        max_kwh=max_kwh,
        max_charge_kw=each.max_charge_kw,
        min_kwh=min_kwh,
        max_discharge_kw=each.max_discharge_kw,
        charge_efficiency=each.charge_efficiency,
        discharge_efficiency=each.discharge_efficiency,
        wear_cost=each.wear_cost,
        end_value=end_value,
    )


def plain_problem(
    *,
    slot_hours: Floats | float,
    net_kw: Floats,
    import_price: Floats,
    export_price: Floats,
    fleet: Fleet,
    energy_kwh: Floats,
    final_kwh: Floats | float = 0.0,
    curtailable_kw: BySlot = 0.0,
    import_limit_kw: BySlot | None = None,
    export_limit_kw: BySlot | None = None,
    end_value: float = 0.0,
) -> Problem:
    """Site i is node i + 1 and has store i. `net_kw` and the limits are the community's, by slot;
    `curtailable_kw` is (site, slot)."""
    sites, slots = len(fleet), len(net_kw)

    def at_root(values: BySlot | None, elsewhere: float) -> Floats:
        table = by_slot(elsewhere, sites + 1, slots)
        table[ROOT] = elsewhere if values is None else values
        return table

    own_curtailable_kw = np.zeros((sites + 1, slots))
    own_curtailable_kw[SITES] = curtailable_kw
    tree = Tree(
        parent=np.append(-1, np.full(sites, ROOT)),
        net_kw=at_root(net_kw, 0.0),
        import_limit_kw=np.inf if import_limit_kw is None else at_root(import_limit_kw, np.inf),
        export_limit_kw=np.inf if export_limit_kw is None else at_root(export_limit_kw, np.inf),
        curtailable_kw=own_curtailable_kw,
    )
    hours = np.zeros(slots) + slot_hours
    stores = battery_stores(fleet, np.arange(1, sites + 1), energy_kwh, hours, final_kwh, end_value)
    return Problem(slot_hours, import_price, export_price, tree, stores)
