"""The tree, reduced to the nodes that have a limit or a price. Arrays are (row, slot)."""

from typing import NamedTuple

import numpy as np

from airobe_coordinator.planning.compiled import compiled
from airobe_coordinator.planning.problem import Flags, Indices, Tree, by_slot
from airobe_core.timetable import Floats


class Network(NamedTuple):
    """What stood at a node that was left out belongs to its nearest ancestor that was kept. Curtailable
    generation at one node and one price is pooled as one source."""

    parent: Indices  # (node,)
    net_kw: Floats
    least_kw: Floats  # the limits on each node's exchange; the import limit holds where they cross
    most_kw: Floats
    store_node: Indices  # (store,)
    source_node: Indices  # (source,)
    curtailable_kw: Floats  # (source, slot)
    curtail_price: Floats  # (source, slot)


class Reduction(NamedTuple):
    """A network, and where the nodes of the whole tree went."""

    network: Network
    node: Indices  # for each node of the tree, the network's node that it belongs to
    generating: Indices  # the tree's nodes that can curtail
    source: Indices  # the source of each of those


def reduce_tree(tree: Tree, kept: Flags, store_node: Indices) -> Reduction:
    """Only the `kept` nodes remain; the root must be one of them."""
    count, slots = int(kept.sum()), tree.net_kw.shape[1]
    home = np.where(kept, np.arange(len(tree)), tree.parent)
    while not kept[home].all():
        home = home[home]
    node = (np.cumsum(kept) - 1)[home]

    def rows(values: Floats | float, index: Indices | Flags) -> Floats:
        return np.ascontiguousarray(np.broadcast_to(values, tree.net_kw.shape)[index], float)

    generating = np.flatnonzero(np.broadcast_to(tree.curtailable_kw, tree.net_kw.shape).any(axis=1))
    prices = rows(tree.curtail_price, generating)
    source, first = label_rows(np.column_stack([node[generating], prices]))
    most_kw = rows(tree.import_limit_kw, kept)
    network = Network(
        parent=np.append(-1, node[tree.parent[kept][1:]]),
        net_kw=sum_rows(by_slot(tree.net_kw, len(tree), slots), node, count),
        least_kw=np.minimum(-rows(tree.export_limit_kw, kept), most_kw),
        most_kw=most_kw,
        store_node=node[store_node],
        source_node=node[generating][first],
        curtailable_kw=sum_rows(rows(tree.curtailable_kw, generating), source, len(first)),
        curtail_price=prices[first],
    )
    return Reduction(network, node, generating, source)


def label_rows(table: Floats) -> tuple[Indices, Indices]:
    """A label for each row, the same for equal rows, and the first row that has each label."""
    seen: dict[bytes, int] = {}
    labels = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in table], np.intp)
    first = np.zeros(len(seen), np.intp)
    first[labels[::-1]] = np.arange(len(labels))[::-1]
    return labels, first


@compiled
def sum_rows(values: Floats, group: Indices, groups: int) -> Floats:
    """The sum of each group's rows."""
    total = np.zeros((groups, values.shape[1]))
    for row in range(len(group)):
        for t in range(values.shape[1]):
            total[group[row], t] += values[row, t]
    return total


@compiled
def sum_up(values: Floats, parent: Indices) -> Floats:
    """In place: each node's row becomes the sum over its subtree."""
    for node in range(len(parent) - 1, 0, -1):
        for t in range(values.shape[1]):
            values[parent[node], t] += values[node, t]
    return values


def inherited(flags: Flags, parent: Indices) -> Flags:
    """True where it is so at the node or at any ancestor."""
    above = np.maximum(parent, 0)
    while True:
        flags = flags | flags[above]
        if not above.any():
            return flags
        above = above[above]
