"""Several stores as one."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from airobe_coordinator.planning.network import label_rows, sum_rows
from airobe_coordinator.planning.problem import PER_STORE, ROOT, Indices, Problem, Stores, Tree, by_slot
from airobe_core.timetable import Floats

_AMOUNTS = ("max_kwh", "max_charge_kw", "min_kwh", "max_discharge_kw", "drain_kw")
DURATION_RATIO = 1.4  # between neighbouring classes of batteries


def _pool_stores(stores: Stores, labels: Indices, node: Indices, slots: int) -> Stores:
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


def first_slots(values: Floats | float, slots: int) -> Floats:
    """A value by slot, cut to so many slots."""
    return np.atleast_1d(values)[..., :slots]


def pooled_by_sort(problem: Problem, slots: int) -> Stores:
    """One store for each sort: whether it can discharge, has a drain, and may fall short, and its class of
    duration."""
    whole = Stores.joined([problem.stores], problem.slots)
    tables: dict[str, Any] = {
        f.name: first_slots(getattr(whole, f.name), slots) for f in fields(Stores) if f.name not in PER_STORE
    }
    stores = replace(whole, **tables)
    # What lies outside a store's range is not the pool's to use or to make up for.
    start_kwh = np.minimum(stores.energy_kwh, tables["max_kwh"].max(axis=1))
    traits = tables["max_discharge_kw"] > 0, tables["drain_kw"] > 0, np.isfinite(tables["shortfall_price"])
    duration = _duration_classes(tables["max_kwh"].max(axis=1), tables["max_discharge_kw"].max(axis=1))
    labels, first = label_rows(np.column_stack([*(trait.any(axis=1) for trait in traits), duration]))
    return _pool_stores(replace(stores, energy_kwh=start_kwh), labels, np.full(len(first), ROOT), slots)


def _duration_classes(size_kwh: Floats, discharge_kw: Floats) -> Floats:
    """-1, 0 or 1 for a battery that empties sooner than the fleet, with it, or later; 0 for other stores.

    One pool of all would promise the quick batteries' power for as long as the slow ones' energy lasts.
    """
    classes = np.zeros(len(size_kwh))
    if (used := (size_kwh > 0) & (discharge_kw > 0)).any():
        ratio = size_kwh[used] / discharge_kw[used] * discharge_kw[used].sum() / size_kwh[used].sum()
        classes[used] = np.round(np.log(ratio) / np.log(DURATION_RATIO)).clip(-1, 1).astype(int)
    return classes


def pooled_at_root(problem: Problem) -> Problem:
    """The community as one node with its pooled stores, and without the other nodes' limits and prices."""
    tree, slots = problem.tree, problem.slots
    curtailable_kw, import_limit_kw, export_limit_kw = (
        by_slot(values, len(tree), slots)
        for values in (tree.curtailable_kw, tree.import_limit_kw, tree.export_limit_kw)
    )
    root = Tree(
        tree.parent[:1],
        tree.net_kw.sum(axis=0, keepdims=True),
        import_limit_kw[ROOT],
        export_limit_kw[ROOT],
        curtailable_kw.sum(axis=0),
    )
    surcharges = tuple(surcharge for surcharge in problem.surcharges if not surcharge.nodes.any())
    return replace(problem, tree=root, stores=pooled_by_sort(problem, slots), surcharges=surcharges)
