"""Several stores as one."""

from dataclasses import fields

import numpy as np

from airobe_coordinator.planning.network import sum_rows
from airobe_coordinator.planning.problem import Indices, Stores, by_slot
from airobe_core.timetable import Floats

_AMOUNTS = ("max_kwh", "max_charge_kw", "min_kwh", "max_discharge_kw", "drain_kw")


def pool_stores(stores: Stores, labels: Indices, node: Indices, slots: int) -> Stores:
    """One store for each label, at `node`, with its members' total size. Efficiencies and prices are means,
    weighted so that the pool at full power does what its members do. It is exact only for scaled copies."""
    tables = {f.name: getattr(stores, f.name) for f in fields(Stores) if f.name != "node"}
    for name in ("energy_kwh", "end_value"):
        tables[name] = np.reshape(tables[name], (-1, 1))
    tables = {name: by_slot(values, len(stores), slots) for name, values in tables.items()}

    def total(values: Floats) -> Floats:
        return sum_rows(values, labels, len(node))

    def mean(name: str, weight: Floats) -> Floats:
        return total(tables[name] * (weight + 1e-12)) / total(weight + 1e-12)

    size_kwh, charge_kw, discharge_kw = tables["max_kwh"], tables["max_charge_kw"], tables["max_discharge_kw"]
    return Stores(
        node=node,
        energy_kwh=total(tables["energy_kwh"])[:, 0],
        charge_efficiency=mean("charge_efficiency", charge_kw),
        discharge_efficiency=mean("discharge_efficiency", discharge_kw / tables["discharge_efficiency"]),
        loss_per_hour=mean("loss_per_hour", size_kwh),
        wear_cost=mean("wear_cost", discharge_kw),
        charge_price=mean("charge_price", charge_kw),
        shortfall_price=mean("shortfall_price", size_kwh),
        end_value=mean("end_value", size_kwh)[:, -1],
        **{name: total(tables[name]) for name in _AMOUNTS},
    )
