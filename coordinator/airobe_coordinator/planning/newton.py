"""Newton's equations, A D A' y = r, solved along the tree, so that the work grows in step with the sites.

The model's rows are renumbered: the stores' by (store, slot), then the nodes' by (node, slot), then the
stores' side rows, which share a slot between charging and discharging, and then any others, which may touch
only the root. Side rows go first, then the chains, then the hubs from the leaves up. A hub is a node that
is left with a dense (slot, slot) matrix: the root, and any node with a node below it or with many stores.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from airobe_coordinator.planning.chains import Chains, factor_chains, sweep_chains
from airobe_coordinator.planning.compiled import compiled
from airobe_coordinator.planning.network import Network
from airobe_coordinator.planning.problem import ROOT, Flags, Indices
from airobe_coordinator.planning.stencil import Layout
from airobe_core.timetable import Floats

MOST_CHAINED_STORES = 6  # beyond this, a dense node is cheaper
SMALLEST_DIAGONAL = 1e-12  # also stands for a row that was left out
JITTERS = (1e-14, 1e-11, 1e-8, 1e-5)  # shares of the diagonal, added until rounding leaves a matrix definite


class Columns(NamedTuple):
    """A sparse matrix by columns."""

    first: NDArray[np.uint32]  # (column + 1,)
    row: NDArray[np.uint32]
    value: Floats


class NewtonSystem:
    """The factors of A D A' for one laid-out problem."""

    def __init__(self, layout: Layout, network: Network) -> None:
        stores, slots = layout.rows["energy_follows_power"].shape
        nodes, parent = len(network.parent), network.parent
        families = ["energy_follows_power", "power_balances", "charge_and_discharge_share_the_slot"]
        self._has_sides = bool((layout.rows[families[-1]] >= 0).any())
        rows = np.concatenate([layout.rows[name].ravel() for name in families[: 2 + self._has_sides]])
        self.place = np.full(len(layout.program.rhs), -1, np.intp)  # of each of the program's rows
        self.place[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        others = np.flatnonzero(self.place < 0)
        self.place[others] = len(rows) + np.arange(len(others))
        self.size = len(rows) + len(others)
        self._stores, self._vertices, self._slots = stores, stores + nodes, slots
        self._store_vertex = stores + network.store_node

        is_hub = np.bincount(network.store_node, minlength=nodes) > MOST_CHAINED_STORES
        is_hub[[ROOT, *parent[1:].tolist()]] = True
        hub_of = np.cumsum(is_hub) - 1
        self._hub_vertex = stores + np.flatnonzero(is_hub)
        self._hub_parent = hub_of[parent[is_hub]]
        self._chains = _chains(network, is_hub, hub_of, slots)
        self._hubs = np.empty((len(self._hub_vertex), slots, slots))
        self._top = np.empty((slots + len(others), slots + len(others)))  # the root and the other rows
        self._root_factor = self._top
        self._diagonal = np.empty(self.size)
        self._diagonal_table = self._table(self._diagonal)
        self._upward, self._onward = np.empty((self._vertices, slots)), np.empty((stores, slots))
        self._sides = np.empty((2, stores * self._has_sides, slots))  # with the store's row, and its node's

    def factor(self, columns: Columns, scaling: Floats) -> bool:
        """`scaling` is D. False if rounding has made the matrix singular."""
        hubs, top, slots, upward = self._hubs, self._top, self._slots, self._upward
        sides = self._sides.reshape(2, -1)
        _assemble(columns, scaling, self._diagonal, upward.ravel(), self._onward.ravel(), sides, top, slots)
        diagonal = self._diagonal_table
        if self._has_sides:
            _eliminate_sides(self._sides, self._store_vertex, diagonal, upward)
        hubs[:] = 0
        hubs.reshape(len(hubs), -1)[:, :: slots + 1] = diagonal[self._hub_vertex]
        factor_chains(self._chains, diagonal, upward, self._onward, hubs)
        for hub in range(len(hubs) - 1, 0, -1):
            vertex = self._hub_vertex[hub]
            if (factor := _cholesky(hubs[hub], diagonal[vertex])) is None:
                return False
            inverse = dsyrk(1.0, dtrtri(factor, lower=1, overwrite_c=1)[0], trans=1, lower=1).T
            _pass_up(inverse, upward[vertex], hubs[hub], hubs[self._hub_parent[hub]])
        top[:slots, :slots] = hubs[ROOT]
        others = self._diagonal[self.size - len(top) + slots :]
        top.ravel()[slots * (len(top) + 1) :: len(top) + 1] = others
        if (factor := _cholesky(top, np.concatenate((diagonal[self._stores], others)))) is None:
            return False
        self._root_factor = factor
        return True

    def solve(self, x: Floats) -> None:
        """Replace the right-hand side by the solution."""
        table, diagonal, slots = self._table(x), self._diagonal_table, self._slots
        hubs = self._hubs, self._hub_vertex, self._hub_parent, self._upward, table
        if self._has_sides:
            _sweep_sides(self._sides, self._store_vertex, diagonal, table, False)
        sweep_chains(self._chains, diagonal, self._upward, self._onward, table, False)
        _sweep_hubs(*hubs, False)
        root, others = table[self._stores], x[table.size :]
        solution = dpotrs(self._root_factor, np.concatenate((root, others)), lower=1)[0]
        root[:], others[:] = solution[:slots], solution[slots:]
        _sweep_hubs(*hubs, True)
        sweep_chains(self._chains, diagonal, self._upward, self._onward, table, True)
        if self._has_sides:
            _sweep_sides(self._sides, self._store_vertex, diagonal, table, True)

    def _table(self, values: Floats) -> Floats:
        """All but the other rows, as (row, slot)."""
        return values[: self.size - len(self._top) + self._slots].reshape(-1, self._slots)


def _chains(network: Network, is_hub: Flags, hub_of: Indices, slots: int) -> Chains:
    """One for each node that is no hub, and then one for each store at a hub."""
    stores, node = len(network.store_node), network.store_node
    meters, alone = np.flatnonzero(~is_hub), is_hub[node]
    chain = np.where(alone, len(meters) + np.cumsum(alone) - 1, (np.cumsum(~is_hub) - 1)[node])
    sizes = np.bincount(chain, minlength=len(meters) + int(alone.sum()))
    above = np.append(network.parent[meters], node[alone])
    offset = np.append(0, np.cumsum(sizes**2) * slots)
    return Chains(
        first=np.append(0, np.cumsum(sizes)),
        stores=np.argsort(chain, kind="stable"),
        most_stores=int(sizes.max(initial=1)),
        meter=np.append(stores + meters, np.full(int(alone.sum()), -1)),
        hub=hub_of[above],
        hub_vertex=stores + above,
        offset=offset,
        inverse=np.empty(offset[-1]),
        coupling=np.empty((stores, slots)),
    )


def _cholesky(upper: Floats, diagonal: Floats) -> Floats | None:
    """The lower factor, in LAPACK's order. `diagonal` is as it was before any elimination."""
    for jitter in JITTERS:
        upper.ravel()[:: len(upper) + 1] += jitter * diagonal
        factor, trouble = dpotrf(upper.T, lower=1)
        if not trouble:
            return np.asarray(factor)
    return None


@compiled
def _assemble(
    columns: Columns,
    scaling: Floats,
    diagonal: Floats,
    upward: Floats,
    onward: Floats,
    sides: Floats,
    top: Floats,
    slots: int,
) -> None:
    """A D A', each entry in the flat array for its kind."""
    nodes_from, sides_from = len(onward), len(upward)
    others_from = sides_from + sides.shape[1]
    diagonal[:], upward[:], onward[:], sides[:], top[:] = SMALLEST_DIAGONAL, 0.0, 0.0, 0.0, 0.0
    first, row, value = columns
    for column in range(len(scaling)):
        for i in range(first[column], first[column + 1]):
            scaled = scaling[column] * value[i]
            diagonal[row[i]] += scaled * value[i]
            for j in range(first[column], i):
                low, high, entry = min(row[i], row[j]), max(row[i], row[j]), scaled * value[j]
                if high < nodes_from:
                    onward[low] += entry
                elif high < sides_from:
                    upward[low if low < nodes_from else high] += entry
                elif high < others_from:
                    sides[int(low >= nodes_from), high - sides_from] += entry
                else:
                    at = low - nodes_from if low < others_from else low - others_from + slots
                    top[at, high - others_from + slots] += entry


@compiled
def _eliminate_sides(sides: Floats, node: Indices, diagonal: Floats, upward: Floats) -> None:
    for s in range(len(node)):
        for t in range(diagonal.shape[1]):
            with_store, with_node, pivot = sides[0, s, t], sides[1, s, t], diagonal[len(upward) + s, t]
            diagonal[s, t] -= with_store * with_store / pivot
            diagonal[node[s], t] -= with_node * with_node / pivot
            upward[s, t] -= with_store * with_node / pivot


@compiled
def _sweep_sides(sides: Floats, node: Indices, diagonal: Floats, x: Floats, downwards: bool) -> None:
    for s in range(len(node)):
        side = len(x) - len(node) + s
        for t in range(x.shape[1]):
            if downwards:
                x[side, t] -= sides[0, s, t] * x[s, t] + sides[1, s, t] * x[node[s], t]
                x[side, t] /= diagonal[side, t]
            else:
                x[s, t] -= sides[0, s, t] * x[side, t] / diagonal[side, t]
                x[node[s], t] -= sides[1, s, t] * x[side, t] / diagonal[side, t]


@compiled
def _pass_up(inverse: Floats, upward: Floats, kept: Floats, parent: Floats) -> None:
    """Keep the upper triangle of a hub's inverse, and subtract its Schur complement from its parent."""
    for t in range(len(upward)):
        source, target, row, weights = inverse[t, t:], kept[t, t:], parent[t, t:], upward[t:]
        for u in range(len(source)):
            target[u] = source[u]
            row[u] -= upward[t] * weights[u] * source[u]


@compiled
def _sweep_hubs(
    inverses: Floats, vertex: Indices, parent: Indices, upward: Floats, x: Floats, downwards: bool
) -> None:
    """As `sweep_chains`, for the hubs below the root."""
    slots = x.shape[1]
    rest, solved = np.empty(slots), np.empty(slots)
    for step in range(1, len(vertex)):
        hub = step if downwards else len(vertex) - step
        own, above, coupling = x[vertex[hub]], x[vertex[parent[hub]]], upward[vertex[hub]]
        for t in range(slots):
            rest[t], solved[t] = own[t] - (coupling[t] * above[t] if downwards else 0.0), 0.0
        for t in range(slots):
            row, later, target = inverses[hub, t, t + 1 :], rest[t + 1 :], solved[t + 1 :]
            total, weight = inverses[hub, t, t] * rest[t], rest[t]
            for u in range(len(row)):
                total += row[u] * later[u]
                target[u] += row[u] * weight
            solved[t] += total
        for t in range(slots):
            if downwards:
                own[t] = solved[t]
            else:
                above[t] -= coupling[t] * solved[t]
