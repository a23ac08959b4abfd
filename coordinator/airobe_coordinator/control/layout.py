"""The community as a tree of connections with assets on it. It changes only when a description does."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control.orders import Order
from airobe_coordinator.members.roster import Member
from airobe_coordinator.planning.network import sum_up
from airobe_coordinator.planning.problem import ROOT, Flags
from airobe_core.battery import Fleet
from airobe_core.messages import Description
from airobe_core.timetable import Floats


class Layout:
    """The nodes are the root, the feeders, each site's meter, and then each hybrid inverter.

    A site's battery and generation are at its inverter, which is its meter unless it has an AC limit.
    """

    def __init__(self, settings: CommunitySettings, members: Sequence[Member]) -> None:
        self.members, self.ids = list(members), [site.id for site in members]
        self._descriptions = [site.description for site in members]
        sites = [each or Description(slot_minutes=settings.slot_minutes) for each in self._descriptions]
        feeders, self.feeder_node = list(settings.feeders), dict[str | None, int]({None: ROOT})
        rows = [(-1, *_limits_kw(settings.grid))]
        while feeders:
            for feeder in [feeder for feeder in feeders if feeder.parent in self.feeder_node]:
                self.feeder_node[feeder.id] = len(rows)
                rows.append((self.feeder_node[feeder.parent], *_limits_kw(feeder)))
                feeders.remove(feeder)
        self.meter = len(rows) + np.arange(len(sites))
        self.inverter = self.meter.copy()
        rows += [
            (self.feeder_node[member.feeder], *_limits_kw(member, site))
            for member, site in zip(members, sites, strict=True)
        ]
        for row, site in enumerate(sites):
            if site.ac_limit_kw is not None:
                self.inverter[row] = len(rows)
                rows.append((self.meter[row], site.ac_limit_kw, site.ac_limit_kw))
        parent, self.import_limit_kw, self.export_limit_kw = np.array(rows).T.copy()
        self.parent = parent.astype(np.intp)
        self.has_hybrids = bool((self.inverter != self.meter).any())

        self.fleet = Fleet.of([site.battery for site in sites])
        self.curtailable: Flags = np.array([site.curtailable for site in sites], bool)
        self.curtail_price = np.array([site.curtail_price for site in sites])
        self.peak_kw = np.array([(site.pv_peak_kw or 0) + (site.wind_peak_kw or 0) for site in sites], float)
        self.grid_charging: Flags = np.array([site.grid_charging for site in sites], bool)
        self.battery_export: Flags = np.array([site.battery_export for site in sites], bool)
        self.has_rules = not (self.grid_charging.all() and self.battery_export.all())
        self.loads = [(row, load) for row, site in enumerate(sites) for load in site.loads]
        self.load_site = np.array([row for row, _ in self.loads], np.intp)

    def fits(self, members: Sequence[Member]) -> bool:
        """Whether these are the same sites with the same descriptions."""
        return members == self.members and [site.description for site in members] == self._descriptions

    def node_of(self, order: Order) -> int | None:
        """None for a site or a feeder that is not there."""
        if order.site is None:
            return self.feeder_node.get(order.feeder)
        return int(self.meter[self.ids.index(order.site)]) if order.site in self.ids else None

    def node_name(self, node: int) -> str:
        """In plain words."""
        if node < self.meter[0]:
            feeder = next(name for name, number in self.feeder_node.items() if number == node)
            return "the community's connection" if feeder is None else f"feeder {feeder}"
        if node <= self.meter[-1]:
            return f"site {self.ids[node - self.meter[0]]}"
        return f"the inverter of site {self.ids[self.parent[node] - self.meter[0]]}"

    def limits_kw(self, orders: Sequence[Order], edges_s: NDArray[np.float64]) -> tuple[Floats, Floats]:
        """Of import and of export, as (node, period). An order holds for all of a period that it touches."""
        limits_kw = [
            np.repeat(kw[:, None], len(edges_s) - 1, axis=1)
            for kw in (self.import_limit_kw, self.export_limit_kw)
        ]
        for order in orders:
            if order.kind == "limit" and (node := self.node_of(order)) is not None:
                touched = (edges_s[1:] > order.start) & (edges_s[:-1] < (order.end or np.inf))
                for table, limit_kw in zip(limits_kw, _limits_kw(order), strict=True):
                    table[node, touched] = np.minimum(table[node, touched], limit_kw)
        return limits_kw[0], limits_kw[1]

    def own_kw(self, net_kw: Floats, generation_kw: Floats) -> Floats:
        """Each node's own net demand, from the sites'. Any further axis is kept."""
        own_kw = np.zeros((len(self.parent), *net_kw.shape[1:]))
        own_kw[self.meter] = net_kw
        if self.has_hybrids:
            own_kw[self.meter] += generation_kw
            own_kw[self.inverter] -= generation_kw
        return own_kw

    def below(self, values: Floats, nodes: NDArray[np.intp] | None = None) -> Floats:
        """For each node, the sum over the sites below it of (site, period) values, which lie at `nodes`."""
        table = np.zeros((len(self.parent), values.shape[1]))
        table[self.meter if nodes is None else nodes] = values
        return sum_up(table, self.parent)


def _limits_kw(*sources: object) -> tuple[float, float]:
    """The tightest import and export limit that any of them has."""
    import_kw, export_kw = (
        min([np.inf, *(kw for source in sources if (kw := getattr(source, name)) is not None)])
        for name in ("import_limit_kw", "export_limit_kw")
    )
    return import_kw, export_kw
