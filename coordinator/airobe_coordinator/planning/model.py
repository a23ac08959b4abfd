"""The scheduling model in Pyomo. Numbers in brackets are the paper's equations, whose plain case is one node.

Every coefficient is a mutable parameter, so `stencil` reads the model once and lays it out at any size.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

# s: store. n: node. k: linear piece of a node's cost. g: source of curtailable generation.
# p: peak charge. h: period of a peak charge. t: slot.
AXES = "snkgpht"

PARAMETERS = {
    "hours": "t",
    "max_charge_kw": "st",
    "max_discharge_kw": "st",
    "stored_kwh_per_kw": "st",  # hours x charge efficiency
    "drawn_kwh_per_kw": "st",  # hours / discharge efficiency
    "retention": "st",  # (1 - loss per hour) ^ hours
    "inflow_kwh": "st",  # less the drain; in the first slot, also what is kept of the energy at the start
    "optional_kwh": "st",  # the drain that may go unmet
    "target_kwh": "st",  # the level below which a shortfall begins; else the floor
    "ceiling_kwh": "st",
    "most_shortfall_kwh": "st",
    "wear_cost": "st",
    "charge_price": "st",
    "shortfall_price": "st",
    "end_value": "st",  # 0 but in the last slot
    "store_shared": "st",  # 1 where charging and discharging must share the slot's time
    "store_switched": "st",  # 1 where a binary must keep them apart
    "lowest_either_way_kwh": "st",  # the lower of the floor and of what resting from the last floor leaves
    "highest_either_way_kwh": "st",
    "net_kw": "nt",  # with the children's anchors, less the node's own
    "least_piece_kw": "kt",  # the pieces count from the node's anchor: its possible exchange nearest to 0
    "most_piece_kw": "kt",
    "price": "kt",
    "curtailable_kw": "gt",
    "curtail_price": "gt",
    "grid_switched": "t",  # 1 where a binary must keep the root's import and export apart
    "most_import_kw": "t",
    "most_export_kw": "t",
    "known_kw": "h",  # a period's import with every exchange at its anchor
    "most_period_kw": "h",
    "most_peak_kw": "p",
    "free_kw": "p",
    "peak_price": "p",
}
# Incidence matrices: parameters that are 0 nearly everywhere.
INCIDENCES = {
    "store_at": "sn",
    "source_at": "gn",
    "piece_at": "kn",  # 1 at the piece's own node, and -1 at that node's parent
    "imports": "kt",  # 1 for the root's pieces above 0
    "exports": "kt",
    "period_of": "hp",
    "period_share": "hp",  # in the mean of the highest periods, if it is among them
    "period_weight": "hkt",  # of a piece and slot in a period's mean
}

# name: axes, lower bound, upper bound
VARIABLES: dict[str, tuple[str, str | int, str]] = {
    "charge_kw": ("st", 0, "max_charge_kw"),
    "discharge_kw": ("st", 0, "max_discharge_kw"),
    "energy_kwh": ("st", "target_kwh", "ceiling_kwh"),  # (8); the level is this less the shortfall
    "shortfall_kwh": ("st", 0, "most_shortfall_kwh"),
    "unmet_kwh": ("st", 0, "optional_kwh"),
    "discharging": ("st", 0, "store_switched"),
    "piece_kw": ("kt", "least_piece_kw", "most_piece_kw"),
    "exporting": ("t", 0, "grid_switched"),
    "curtailed_kw": ("gt", 0, "curtailable_kw"),
    "threshold_kw": ("p", 0, "most_peak_kw"),  # the lowest of the periods that make the peak
    "above_threshold_kw": ("h", 0, "most_period_kw"),
    "charged_kw": ("p", 0, "most_peak_kw"),
}
BINARIES = ("discharging", "exporting")


def energy_follows_power(m: Any, s: int, t: int) -> Any:
    """(7), with losses and a drain, and with the slot's own power."""
    kept_kwh = m.retention[s, t] * _level_kwh(m, s, t - 1) if t else 0
    moved_kwh = _stored_kwh(m, s, t) - _drawn_kwh(m, s, t)
    return _level_kwh(m, s, t) - kept_kwh - moved_kwh - m.unmet_kwh[s, t] - m.inflow_kwh[s, t] == 0


def power_balances(m: Any, n: int, t: int) -> Any:
    """(9) and (18) as an equality, at each node: its exchange, less its children's, is what it uses itself.
    The reserve is part of net_kw."""
    exchange_kw = sum(m.piece_at[k, n] * m.piece_kw[k, t] for k in m.k)
    stores_kw = sum(m.store_at[s, n] * (m.charge_kw[s, t] - m.discharge_kw[s, t]) for s in m.s)
    curtailed_kw = sum(m.source_at[g, n] * m.curtailed_kw[g, t] for g in m.g)
    return exchange_kw - stores_kw - curtailed_kw - m.net_kw[n, t] == 0


def charge_only_when_charging(m: Any, s: int, t: int) -> Any:
    """(1) and (3)."""
    return m.charge_kw[s, t] <= m.max_charge_kw[s, t] * (1 - m.discharging[s, t])


def discharge_only_when_discharging(m: Any, s: int, t: int) -> Any:
    """(2) and (3)."""
    allowed = m.discharging[s, t] + 1 - m.store_switched[s, t]
    return m.discharge_kw[s, t] <= m.max_discharge_kw[s, t] * allowed


def charge_and_discharge_share_the_slot(m: Any, s: int, t: int) -> Any:
    """What is left of (1) to (3) in the LP relaxation: the shares of full power add up to at most 1."""
    most_in_kw, most_out_kw = m.max_charge_kw[s, t], m.max_discharge_kw[s, t]
    used = m.charge_kw[s, t] * most_out_kw + m.discharge_kw[s, t] * most_in_kw
    return m.store_shared[s, t] * (used - most_in_kw * most_out_kw) <= 0


def discharge_fits_what_was_there(m: Any, s: int, t: int) -> Any:
    """A cut that shortens the search: a store cannot give more than it held when the slot began."""
    before_kwh = _level_kwh(m, s, t) + _drawn_kwh(m, s, t)
    return m.store_switched[s, t] * (before_kwh - m.highest_either_way_kwh[s, t]) <= 0


def charge_fits_the_room_there_was(m: Any, s: int, t: int) -> Any:
    """A cut that shortens the search: a store cannot take more than it had room for when the slot began."""
    before_kwh = _level_kwh(m, s, t) - _stored_kwh(m, s, t)
    return m.store_switched[s, t] * (m.lowest_either_way_kwh[s, t] - before_kwh) <= 0


def import_only_when_importing(m: Any, t: int) -> Any:
    """(4) and (6)."""
    import_kw = sum(m.imports[k, t] * m.piece_kw[k, t] for k in m.k)
    return import_kw <= m.most_import_kw[t] * (1 - m.exporting[t])


def export_only_when_exporting(m: Any, t: int) -> Any:
    """(5) and (6)."""
    export_kw = -sum(m.exports[k, t] * m.piece_kw[k, t] for k in m.k)
    return export_kw <= m.most_export_kw[t] * m.exporting[t]


def threshold_covers_period(m: Any, h: int) -> Any:
    """A period's import is at most the threshold plus its own part above that."""
    planned_kw = sum(m.period_weight[h, k, t] * m.piece_kw[k, t] for k in m.k for t in m.t)
    threshold_kw = sum(m.period_of[h, p] * m.threshold_kw[p] for p in m.p)
    return m.known_kw[h] + planned_kw - threshold_kw - m.above_threshold_kw[h] <= 0


def charge_covers_peak(m: Any, p: int) -> Any:
    """The mean of the N highest periods is the least, over thresholds, of the threshold plus 1/N of all that
    lies above it. What exceeds the allowance is charged."""
    above_kw = sum(m.period_share[h, p] * m.above_threshold_kw[h] for h in m.h)
    return m.threshold_kw[p] + above_kw - m.free_kw[p] - m.charged_kw[p] <= 0


def cost(m: Any) -> Any:
    """(10), with every node's prices, curtailment, the stores' own costs and peak charges."""
    exchange = sum(m.hours[t] * m.price[k, t] * m.piece_kw[k, t] for k in m.k for t in m.t)
    curtailment = sum(m.hours[t] * m.curtail_price[g, t] * m.curtailed_kw[g, t] for g in m.g for t in m.t)
    stores = sum(_store_cost(m, s, t) for s in m.s for t in m.t)
    return exchange + curtailment + stores + sum(m.peak_price[p] * m.charged_kw[p] for p in m.p)


def _store_cost(m: Any, s: int, t: int) -> Any:
    hourly = m.wear_cost[s, t] * m.discharge_kw[s, t] + m.charge_price[s, t] * m.charge_kw[s, t]
    missed = m.shortfall_price[s, t] * (m.shortfall_kwh[s, t] + m.unmet_kwh[s, t])
    return m.hours[t] * hourly + missed - m.end_value[s, t] * _level_kwh(m, s, t)


def _level_kwh(m: Any, s: int, t: int) -> Any:
    return m.energy_kwh[s, t] - m.shortfall_kwh[s, t]


def _stored_kwh(m: Any, s: int, t: int) -> Any:
    return m.stored_kwh_per_kw[s, t] * m.charge_kw[s, t]


def _drawn_kwh(m: Any, s: int, t: int) -> Any:
    return m.drawn_kwh_per_kw[s, t] * m.discharge_kw[s, t]


# rule: axes, and the parameter that is 0 wherever the rule says nothing
CONSTRAINTS = {
    energy_follows_power: ("st", None),
    power_balances: ("nt", None),
    charge_only_when_charging: ("st", "store_switched"),
    discharge_only_when_discharging: ("st", "store_switched"),
    charge_and_discharge_share_the_slot: ("st", "store_shared"),
    discharge_fits_what_was_there: ("st", "store_switched"),
    charge_fits_the_room_there_was: ("st", "store_switched"),
    import_only_when_importing: ("t", "grid_switched"),
    export_only_when_exporting: ("t", "grid_switched"),
    threshold_covers_period: ("h", None),
    charge_covers_peak: ("p", None),
}


def build_model(sizes: Mapping[str, int]) -> Any:
    """The model with so many entries on each axis, and every parameter 1 until it is set."""
    m = pyo.ConcreteModel()
    for axis in AXES:
        m.add_component(axis, pyo.Set(initialize=range(sizes[axis])))

    def sets(axes: str) -> list[Any]:
        return [m.component(axis) for axis in axes]

    def bounds(*limits: str | int) -> Any:
        return lambda m, *at: tuple(m.component(x)[at] if isinstance(x, str) else x for x in limits)

    for name, axes in (PARAMETERS | INCIDENCES).items():
        m.add_component(name, pyo.Param(*sets(axes), mutable=True, default=1.0, within=pyo.Reals))
    for name, (axes, lower, upper) in VARIABLES.items():
        domain = pyo.Integers if name in BINARIES else pyo.Reals
        m.add_component(name, pyo.Var(*sets(axes), domain=domain, bounds=bounds(lower, upper)))
    for rule, (axes, _) in CONSTRAINTS.items():
        m.add_component(rule.__name__, pyo.Constraint(*sets(axes), rule=rule))
    m.cost = pyo.Objective(rule=cost)
    return m
