"""The cost of each node's exchange: one piecewise-linear function for each node and slot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from airobe_coordinator.planning.compiled import compiled
from airobe_coordinator.planning.problem import ROOT, Flags, Indices, Surcharge
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class Hinges:
    """Surcharges as one table. Arrays are (hinge, slot)."""

    node: Indices  # (hinge,)
    breakpoint_kw: Floats
    above_price: Floats
    below_price: Floats

    @classmethod
    def of(cls, surcharges: Sequence[Surcharge], renumbered: Indices, slots: int) -> "Hinges":
        """`renumbered` gives the node that stands for each of the surcharges' nodes."""
        node = np.concatenate([np.zeros(0, np.intp), *(surcharge.nodes for surcharge in surcharges)])
        table, row = np.empty((3, len(node), slots)), 0
        for surcharge in surcharges:
            part = table[:, row : (row := row + len(surcharge.nodes))]
            part[0], part[1], part[2] = surcharge.breakpoint_kw, surcharge.above_price, surcharge.below_price
        return cls(renumbered[node], *table)

    def hourly_cost(self, exchange_kw: Floats, rows: slice = np.s_[:]) -> Floats:
        """Of these hinges together, in each slot. `exchange_kw` is (node, slot)."""
        over_kw = exchange_kw[self.node[rows]] - self.breakpoint_kw[rows]
        price = np.where(over_kw > 0, self.above_price[rows], -self.below_price[rows])
        return np.asarray((over_kw * price).sum(axis=0))


@dataclass(frozen=True)
class Exchange:
    """The linear pieces of the costs, ordered by node and then by power. Arrays are (piece, slot).

    All costs are convex, except the root's across zero where export pays more than import costs.
    """

    node: Indices  # (piece,)
    start_kw: Floats
    end_kw: Floats
    price: Floats  # per kWh
    anchor_kw: Floats  # (node, slot): the possible exchange that is nearest to zero

    @classmethod
    def of(cls, hinges: Hinges, lowest_kw: Floats, highest_kw: Floats) -> "Exchange":
        """The pieces span each node's possible exchange, from `lowest_kw` to `highest_kw`."""
        counts = np.bincount(hinges.node, minlength=len(lowest_kw))
        order = np.argsort(hinges.node, kind="stable")
        prices = hinges.above_price, hinges.below_price
        start_kw, end_kw, price = _pieces(order, counts, hinges.breakpoint_kw, *prices, lowest_kw, highest_kw)
        node = np.repeat(np.arange(len(counts)), counts + 1)
        return cls(node, start_kw, end_kw, price, np.minimum(np.maximum(lowest_kw, 0), highest_kw))

    @cached_property
    def at_root(self) -> slice:
        """The root's pieces."""
        return np.s_[: int(np.searchsorted(self.node, ROOT, "right"))]

    def bounds_kw(self) -> tuple[Floats, Floats]:
        """How far each piece can take the exchange from the anchor: down, as a negative number, and up."""
        anchor_kw = self.anchor_kw[self.node]
        return (
            np.minimum(self.start_kw, anchor_kw) - np.minimum(self.end_kw, anchor_kw),
            np.maximum(self.end_kw, anchor_kw) - np.maximum(self.start_kw, anchor_kw),
        )

    @cached_property
    def concave(self) -> Flags:
        """The slots in which importing and exporting at once would earn money."""
        start_kw, end_kw, price = (table[self.at_root] for table in (self.start_kw, self.end_kw, self.price))
        cheapest_import = price.min(axis=0, where=end_kw > np.maximum(start_kw, 0), initial=np.inf)
        best_export = price.max(axis=0, where=start_kw < np.minimum(end_kw, 0), initial=-np.inf)
        return np.asarray(best_export > cheapest_import + 1e-12)

    def one_way(self, exporting: Flags) -> "Exchange":
        """With the root's direction fixed in the concave slots, which makes its cost convex."""
        lowest_kw = np.where(self.concave & ~exporting, 0, -np.inf)
        highest_kw = np.where(self.concave & exporting, 0, np.inf)
        start_kw, end_kw = self.start_kw.copy(), self.end_kw.copy()
        for table in (start_kw, end_kw):
            table[self.at_root] = np.clip(table[self.at_root], lowest_kw, highest_kw)
        return replace(self, start_kw=start_kw, end_kw=end_kw)


@compiled
def _pieces(
    order: Indices,
    counts: Indices,
    breakpoint_kw: Floats,
    above_price: Floats,
    below_price: Floats,
    lowest_kw: Floats,
    highest_kw: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Each piece's start, end and price. A node has one piece more than it has hinges."""
    shape = len(order) + len(counts), lowest_kw.shape[1]
    start_kw, end_kw, price = np.empty(shape), np.empty(shape), np.empty(shape)
    first = 0
    for node in range(len(counts)):
        piece = first + node
        for t in range(shape[1]):
            lowest, highest = lowest_kw[node, t], highest_kw[node, t]
            start_kw[piece, t], price[piece, t] = lowest, 0.0
            for i in range(counts[node]):  # an insertion sort, with each hinge's step in price
                hinge = order[first + i]
                step = above_price[hinge, t] + below_price[hinge, t]
                at_kw = min(max(breakpoint_kw[hinge, t], lowest), highest) if step else lowest
                price[piece, t] -= below_price[hinge, t]
                place = piece + i + 1
                while start_kw[place - 1, t] > at_kw:
                    start_kw[place, t], price[place, t] = start_kw[place - 1, t], price[place - 1, t]
                    place -= 1
                start_kw[place, t], price[place, t] = at_kw, step
            for i in range(piece, piece + counts[node]):
                end_kw[i, t] = start_kw[i + 1, t]
                price[i + 1, t] += price[i, t]
            end_kw[piece + counts[node], t] = highest
        first += counts[node]
    return start_kw, end_kw, price
