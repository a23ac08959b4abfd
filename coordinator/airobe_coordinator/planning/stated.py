"""A problem file as a `Problem`, with the names that its nodes and stores have in the file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airobe_coordinator.planning.plain import battery_stores
from airobe_coordinator.planning.problem import ROOT, Indices, PeakCharge, Problem, Stores, Surcharge, Tree
from airobe_coordinator.planning.problem_file import FileConnection, FileStore, ProblemFile
from airobe_coordinator.planning.reserve import Budgets, reserve_kw
from airobe_core.battery import Fleet
from airobe_core.fields import Model
from airobe_core.slots import HOUR_S
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class StatedProblem:
    """The nodes are the root, the feeders, the sites and the reserve, which counts as one more site. The
    stores are the batteries and then all others."""

    file: ProblemFile
    problem: Problem
    reserve_kw: Floats
    site_nodes: Indices
    store_ids: list[tuple[str, str | None]]  # each store's site and its own id; None for the battery

    @classmethod
    def of(cls, file: ProblemFile) -> "StatedProblem":
        """The reserve is computed here."""
        load, pv, slots = file.bands["load_kw"], file.bands["pv_kw"], len(file.import_price)
        reserve = reserve_kw(load, pv, Budgets(**{name: np.array(values) for name, values in file.budget}))
        site_nodes = 1 + len(file.feeders) + np.arange(len(file.sites))
        stores, store_ids = _stores(file, site_nodes)
        fee, meters = file.grid.sharing_fee, np.append(site_nodes, site_nodes[-1] + 1)
        problem = Problem(
            slot_hours=file.slot_minutes / 60,
            import_price=np.array(file.import_price) - fee,
            export_price=np.array(file.export_price),
            tree=_tree(file, site_nodes, reserve),
            stores=stores,
            surcharges=(Surcharge(0.0, fee, 0.0, meters),) if fee else (),
            peak_charges=(_peak_charge(file, slots),) if file.grid.peak_price_per_kw else (),
        )
        return cls(file, problem, reserve, site_nodes, store_ids)

    def node_name(self, node: int) -> str | None:
        """Such as "feeder north"; None for the community's connection."""
        if node == ROOT:
            return None
        if node < self.site_nodes[0]:
            return f"feeder {self.file.feeders_downwards[node - 1].id}"
        return f"site {self.file.sites[node - self.site_nodes[0]].id}"


def _table(rows: Sequence[Model], key: str, slots: int) -> Floats:
    """As (row, slot), or as a column if no row has a series. Null is NaN."""
    values = [getattr(row, key) for row in rows]
    table = np.empty((len(rows), slots if any(isinstance(value, list) for value in values) else 1))
    for line, value in zip(table, values, strict=True):
        line[:] = value
    return table


def _tree(file: ProblemFile, site_nodes: Indices, reserve: Floats) -> Tree:
    feeders, slots = file.feeders_downwards, len(file.import_price)
    connections = [file.grid, *feeders, *file.sites, FileConnection()]
    node_of = {None: ROOT} | {feeder.id: 1 + i for i, feeder in enumerate(feeders)}
    above = [*(feeder.parent for feeder in feeders), *(site.feeder for site in file.sites), None]

    def at_sites(values: Floats) -> Floats:
        table = np.zeros((len(connections), values.shape[1]))
        table[site_nodes] = values
        return table

    pv_kw = file.bands["pv_kw"].mid
    net_kw = at_sites(file.bands["load_kw"].mid - pv_kw)
    net_kw[-1] = reserve
    return Tree(
        parent=np.array([-1, *(node_of[name] for name in above)]),
        net_kw=net_kw,
        import_limit_kw=np.nan_to_num(_table(connections, "import_limit_kw", slots), nan=np.inf),
        export_limit_kw=np.nan_to_num(_table(connections, "export_limit_kw", slots), nan=np.inf),
        curtailable_kw=at_sites(pv_kw * _table(file.sites, "curtailable", slots)),
        curtail_price=at_sites(_table(file.sites, "curtail_price", slots)),
    )


def _stores(file: ProblemFile, site_nodes: Indices) -> tuple[Stores, list[tuple[str, str | None]]]:
    slots = len(file.import_price)
    batteries = {i: site.battery for i, site in enumerate(file.sites) if site.battery}
    stores = battery_stores(
        Fleet.of(list(batteries.values())),
        site_nodes[list(batteries)],
        np.array([battery.start_kwh for battery in batteries.values()]),
        np.full(slots, file.slot_minutes / 60),
        np.array([battery.end_kwh for battery in batteries.values()]),
    )
    ids: list[tuple[str, str | None]] = [(file.sites[i].id, None) for i in batteries]
    if others := [store for site in file.sites for store in site.stores]:
        node = np.repeat(site_nodes, [len(site.stores) for site in file.sites])
        tables = {key: _table(others, key, slots) for key in FileStore.model_fields if key != "id"}
        stores = Stores.joined([stores, Stores(node, tables.pop("energy_kwh")[:, 0], **tables)], slots)
        ids += [(site.id, store.id) for site in file.sites for store in site.stores]
    return stores, ids


def _peak_charge(file: ProblemFile, slots: int) -> PeakCharge:
    grid, period = file.grid, np.arange(slots)
    if grid.peak_hours:
        period = (int(file.start or 0) + period * file.slot_minutes * 60) // HOUR_S
    return PeakCharge(period, grid.peak_price_per_kw, grid.peak_free_kw, grid.peak_hours or 1)
