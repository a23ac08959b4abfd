"""The scheduling model in Pyomo. Numbers in brackets are the paper's equations.

Every coefficient is a mutable parameter, so `stencil` reads the model once and lays it out at any size.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

# t: slot. b: battery. k: piece of the exchange's cost. p: peak charge.
AXES = "tbkp"

PARAMETERS = {
    "hours": "",
    "net_kw": "t",
    "curtailable_kw": "t",
    "curtail_cost": "",
    "max_charge_kw": "tb",
    "max_discharge_kw": "tb",
    "charge_efficiency": "b",
    "discharge_efficiency": "b",
    "wear_cost": "b",
    "opening_kwh": "tb",  # the energy at the start in the first slot, 0 in the others
    "floor_kwh": "tb",
    "ceiling_kwh": "tb",
    "floor_before_kwh": "tb",  # the lower of this slot's floor and the last one's
    "ceiling_before_kwh": "tb",
    "end_value": "t",  # 0 but in the last slot
    "battery_switched": "tb",  # 1 where a binary must keep charging and discharging apart
    "grid_switched": "t",  # the same for import and export
    "anchor_kw": "t",  # the possible exchange that is nearest to 0; the pieces count from it
    "import_width_kw": "tk",
    "export_width_kw": "tk",
    "most_import_kw": "t",
    "most_export_kw": "t",
    "price": "tk",
    "peak_counts": "tp",
    "peak_paid_kw": "p",
    "peak_most_kw": "p",
    "peak_price": "p",
}

# name: axes, lower bound, upper bound
VARIABLES: dict[str, tuple[str, str | int, str]] = {
    "charge_kw": ("tb", 0, "max_charge_kw"),
    "discharge_kw": ("tb", 0, "max_discharge_kw"),
    "energy_kwh": ("tb", "floor_kwh", "ceiling_kwh"),  # (8)
    "discharging": ("tb", 0, "battery_switched"),
    "import_kw": ("tk", 0, "import_width_kw"),
    "export_kw": ("tk", 0, "export_width_kw"),
    "exporting": ("t", 0, "grid_switched"),
    "curtailed_kw": ("t", 0, "curtailable_kw"),
    "peak_kw": ("p", 0, "peak_most_kw"),
}
BINARIES = ("discharging", "exporting")


def charge_only_when_charging(m: Any, t: int, b: int) -> Any:
    """(1) and (3)."""
    return m.charge_kw[t, b] <= m.max_charge_kw[t, b] * (1 - m.discharging[t, b])


def discharge_only_when_discharging(m: Any, t: int, b: int) -> Any:
    """(2) and (3)."""
    allowed = m.discharging[t, b] + 1 - m.battery_switched[t, b]
    return m.discharge_kw[t, b] <= m.max_discharge_kw[t, b] * allowed


def discharge_fits_what_was_there(m: Any, t: int, b: int) -> Any:
    """Implied by the binaries. Saying it outright shortens the search."""
    drawn_kwh = m.discharge_kw[t, b] / m.discharge_efficiency[b] * m.hours
    return m.battery_switched[t, b] * (m.energy_kwh[t, b] + drawn_kwh - m.ceiling_before_kwh[t, b]) <= 0


def charge_fits_the_room_there_was(m: Any, t: int, b: int) -> Any:
    """Likewise."""
    stored_kwh = m.charge_kw[t, b] * m.charge_efficiency[b] * m.hours
    return m.battery_switched[t, b] * (m.floor_before_kwh[t, b] + stored_kwh - m.energy_kwh[t, b]) <= 0


def import_only_when_importing(m: Any, t: int) -> Any:
    """(4) and (6)."""
    return sum(m.import_kw[t, k] for k in m.k) <= m.most_import_kw[t] * (1 - m.exporting[t])


def export_only_when_exporting(m: Any, t: int) -> Any:
    """(5) and (6)."""
    allowed = m.exporting[t] + 1 - m.grid_switched[t]
    return sum(m.export_kw[t, k] for k in m.k) <= m.most_export_kw[t] * allowed


def energy_follows_power(m: Any, t: int, b: int) -> Any:
    """(7), with losses, and with the slot's own power."""
    before_kwh = m.opening_kwh[t, b] + (m.energy_kwh[t - 1, b] if t else 0)
    stored_kw = m.charge_kw[t, b] * m.charge_efficiency[b] - m.discharge_kw[t, b] / m.discharge_efficiency[b]
    return m.energy_kwh[t, b] - before_kwh - stored_kw * m.hours == 0


def power_balances(m: Any, t: int) -> Any:
    """(9) and (18) as an equality. The reserve is part of net_kw."""
    batteries_kw = sum(m.charge_kw[t, b] - m.discharge_kw[t, b] for b in m.b)
    return _grid_kw(m, t) - batteries_kw - m.curtailed_kw[t] - m.net_kw[t] == 0


def peak_covers_import(m: Any, t: int, p: int) -> Any:
    return m.peak_counts[t, p] * (_grid_kw(m, t) - m.peak_paid_kw[p]) - m.peak_kw[p] <= 0


def cost(m: Any) -> Any:
    """(10), with wear, surcharges, peak charges and the value of what is left."""
    exchange = sum(m.price[t, k] * (m.import_kw[t, k] - m.export_kw[t, k]) for t in m.t for k in m.k)
    wear = sum(m.wear_cost[b] * m.discharge_kw[t, b] for t in m.t for b in m.b)
    curtailment = sum(m.curtail_cost * m.curtailed_kw[t] for t in m.t)
    peaks = sum(m.peak_price[p] * m.peak_kw[p] for p in m.p)
    left = sum(m.end_value[t] * m.energy_kwh[t, b] for t in m.t for b in m.b)
    return (exchange + wear + curtailment) * m.hours + peaks - left


def _grid_kw(m: Any, t: int) -> Any:
    return m.anchor_kw[t] + sum(m.import_kw[t, k] - m.export_kw[t, k] for k in m.k)


# rule: axes, and the parameter without which the rule says nothing
CONSTRAINTS = {
    charge_only_when_charging: ("tb", "battery_switched"),
    discharge_only_when_discharging: ("tb", "battery_switched"),
    discharge_fits_what_was_there: ("tb", "battery_switched"),
    charge_fits_the_room_there_was: ("tb", "battery_switched"),
    import_only_when_importing: ("t", "grid_switched"),
    export_only_when_exporting: ("t", "grid_switched"),
    energy_follows_power: ("tb", None),
    power_balances: ("t", None),
    peak_covers_import: ("tp", "peak_counts"),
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

    for name, axes in PARAMETERS.items():
        m.add_component(name, pyo.Param(*sets(axes), mutable=True, default=1.0, within=pyo.Reals))
    for name, (axes, lower, upper) in VARIABLES.items():
        domain = pyo.Integers if name in BINARIES else pyo.Reals
        m.add_component(name, pyo.Var(*sets(axes), domain=domain, bounds=bounds(lower, upper)))
    for rule, (axes, _) in CONSTRAINTS.items():
        m.add_component(rule.__name__, pyo.Constraint(*sets(axes), rule=rule))
    m.cost = pyo.Objective(rule=cost)
    return m
