"""Eliminating stores from Newton's equations. Arrays are (vertex, slot), the stores being the first vertices.

A chain is one store, or all the stores behind one meter that has no other node below it. Its equations are
block-tridiagonal in time, and it meets the rest of the tree in one row of one node in each slot.
"""

from typing import NamedTuple

import numpy as np

from airobe_coordinator.planning.compiled import compiled
from airobe_coordinator.planning.problem import Indices
from airobe_core.timetable import Floats

PIVOT_SHARE = 1e-14  # of a diagonal entry: a smaller pivot is rounding
NEGLIGIBLE = 1e-30  # smaller entries of an inverse are dropped, before they become slow subnormal numbers


class Chains(NamedTuple):
    """The chains' members, and their factors. A chain of k stores has k x k numbers in each slot."""

    first: Indices  # (chain + 1,): into `stores`
    stores: Indices
    most_stores: int  # in one chain, and at least 1
    meter: Indices  # (chain,): its meter's vertex, or -1
    hub: Indices  # (chain,): the dense node that it hangs from, as a row of the hubs' arrays
    hub_vertex: Indices
    offset: Indices  # (chain + 1,): into `inverse`
    inverse: Floats  # of each slot's pivot block
    coupling: Floats  # (member, slot): with the hub's row, once the meter is eliminated


@compiled
def factor_chains(chains: Chains, diagonal: Floats, upward: Floats, onward: Floats, hubs: Floats) -> None:
    """Subtract each chain's Schur complement from the upper triangle of its hub's (slot, slot) matrix.

    `upward` couples a vertex with its parent in the same slot, and `onward` a store with its next slot.
    """
    slots, most = diagonal.shape[1], chains.most_stores
    work, columns = np.empty((3, most, most)), np.empty((2, most, slots))
    for chain in range(len(chains.meter)):
        first, end, meter = chains.first[chain], chains.first[chain + 1], chains.meter[chain]
        stores, coupling = chains.stores[first:end], chains.coupling[first:end]
        hub, size = hubs[chains.hub[chain]], len(stores)
        inverse = chains.inverse[chains.offset[chain] : chains.offset[chain + 1]].reshape(slots, size, size)
        for t in range(slots):
            share = -upward[meter, t] / diagonal[meter, t] if meter >= 0 else 1.0
            if meter >= 0:
                hub[t, t] += share * upward[meter, t]
            for i in range(size):
                s = stores[i]
                coupling[i, t] = upward[s, t] * share
                for j in range(size):
                    r, entry = stores[j], diagonal[s, t] if i == j else 0.0
                    if meter >= 0:
                        entry -= upward[s, t] * upward[r, t] / diagonal[meter, t]
                    if t:
                        entry -= onward[s, t - 1] * inverse[t - 1, i, j] * onward[r, t - 1]
                    inverse[t, i, j] = entry
            for i in range(size):  # Gauss-Jordan, in place
                scale = 1 / max(inverse[t, i, i], PIVOT_SHARE * diagonal[stores[i], t])
                inverse[t, i, i] = 1.0
                for j in range(size):
                    inverse[t, i, j] *= scale
                for other in range(size):
                    if other != i:
                        factor, inverse[t, other, i] = inverse[t, other, i], 0.0
                        for j in range(size):
                            inverse[t, other, j] -= factor * inverse[t, i, j]
        if size == 1:
            _subtract_single(inverse.reshape(slots), onward[stores[0]], coupling[0], hub, columns[0, 0])
        elif size:
            _subtract_several(inverse, onward, stores, coupling, hub, work, columns)


@compiled
def _subtract_single(inverse: Floats, onward: Floats, coupling: Floats, hub: Floats, column: Floats) -> None:
    """`_subtract_several` for one store, which is five times as fast."""
    end, own = len(inverse), 0.0
    for t in range(len(inverse) - 1, -1, -1):
        decay = -inverse[t] * onward[t]
        own = inverse[t] + decay * decay * own
        later, row = column[t + 1 : end], hub[t, t + 1 : end]
        weight = coupling[t]
        for u in range(len(later)):
            later[u] *= decay
            row[u] -= weight * later[u]
        column[t] = own * weight
        hub[t, t] -= weight * column[t]
        while end > t + 1 and abs(column[end - 1]) < NEGLIGIBLE:
            end -= 1


@compiled
def _subtract_several(
    inverse: Floats,
    onward: Floats,
    stores: Indices,
    coupling: Floats,
    hub: Floats,
    work: Floats,
    columns: Floats,
) -> None:
    """Backwards through the slots. `own` is the diagonal block of the chain's whole inverse, and `now` is
    that slot's block row of it, times the coupling."""
    slots, size = len(inverse), len(stores)
    decay, own, half = work[0], work[1], work[2]
    own[:] = 0.0
    end = slots
    for t in range(slots - 1, -1, -1):
        now, later = columns[t % 2], columns[1 - t % 2]
        for i in range(size):
            for j in range(size):
                decay[i, j] = -inverse[t, i, j] * onward[stores[j], t]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += decay[i, k] * own[k, j]
                half[i, j] = total
        for i in range(size):
            now[i, t] = 0.0
            for j in range(size):
                total = inverse[t, i, j]
                for k in range(size):
                    total += half[i, k] * decay[j, k]
                own[i, j] = total
                now[i, t] += total * coupling[j, t]
        largest = 0.0
        for i in range(size):
            target, row = now[i, t + 1 : end], hub[t, t + 1 : end]
            target[:] = 0.0
            for j in range(size):
                source, weight = later[j, t + 1 : end], decay[i, j]
                for u in range(len(target)):
                    target[u] += weight * source[u]
            weight = coupling[i, t]
            for u in range(len(target)):
                row[u] -= weight * target[u]
            hub[t, t] -= weight * now[i, t]
            largest = max(largest, abs(now[i, end - 1]))
        while largest < NEGLIGIBLE and end > t + 1:
            end -= 1
            for i in range(size):
                largest = max(largest, abs(now[i, end - 1]))


@compiled
def sweep_chains(
    chains: Chains, diagonal: Floats, upward: Floats, onward: Floats, x: Floats, downwards: bool
) -> None:
    """Upwards, take each chain's part out of its hub's right-hand side in `x`. Downwards, when `x` holds the
    hubs' solution, replace each chain's right-hand side by its own."""
    slots, most = diagonal.shape[1], chains.most_stores
    solved, rest = np.empty((most, slots)), np.empty((most, slots))
    for chain in range(len(chains.meter)):
        first, end, meter = chains.first[chain], chains.first[chain + 1], chains.meter[chain]
        stores, coupling = chains.stores[first:end], chains.coupling[first:end]
        hub, size = x[chains.hub_vertex[chain]], len(stores)
        inverse = chains.inverse[chains.offset[chain] : chains.offset[chain + 1]]
        for i in range(size):
            s = stores[i]
            for t in range(slots):
                rest[i, t] = x[s, t] - (coupling[i, t] * hub[t] if downwards else 0.0)
            if meter >= 0:
                for t in range(slots):
                    rest[i, t] -= upward[s, t] * x[meter, t] / diagonal[meter, t]
        if size == 1:
            _solve_single(inverse, onward[stores[0]], rest[0], solved[0])
        else:
            _solve_several(inverse.reshape(slots, size, size), onward, stores, rest, solved)
        if not downwards:
            for i in range(size):
                for t in range(slots):
                    hub[t] -= coupling[i, t] * solved[i, t]
            if meter >= 0:
                for t in range(slots):
                    hub[t] -= upward[meter, t] * x[meter, t] / diagonal[meter, t]
            continue
        for i in range(size):
            for t in range(slots):
                x[stores[i], t] = solved[i, t]
        if meter >= 0:
            for t in range(slots):
                left = x[meter, t] - upward[meter, t] * hub[t]
                for i in range(size):
                    left -= upward[stores[i], t] * solved[i, t]
                x[meter, t] = left / diagonal[meter, t]


@compiled
def _solve_single(inverse: Floats, onward: Floats, rest: Floats, solved: Floats) -> None:
    carried = 0.0
    for t in range(len(inverse)):
        solved[t] = inverse[t] * (rest[t] - carried)
        carried = onward[t] * solved[t]
    for t in range(len(inverse) - 2, -1, -1):
        solved[t] -= inverse[t] * onward[t] * solved[t + 1]


@compiled
def _solve_several(inverse: Floats, onward: Floats, stores: Indices, rest: Floats, solved: Floats) -> None:
    slots, size = len(inverse), len(stores)
    for t in range(slots):
        for j in range(size):
            if t:
                rest[j, t] -= onward[stores[j], t - 1] * solved[j, t - 1]
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += inverse[t, i, j] * rest[j, t]
            solved[i, t] = total
    for t in range(slots - 2, -1, -1):
        for j in range(size):
            carried = onward[stores[j], t] * solved[j, t + 1]
            for i in range(size):
                solved[i, t] -= inverse[t, i, j] * carried
