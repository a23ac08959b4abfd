"""Turn wanted energy levels into a schedule that every store can follow, and that keeps limits if it can."""

import numpy as np

from airobe_coordinator.planning.compiled import compiled
from airobe_coordinator.planning.network import Network
from airobe_coordinator.planning.problem import Indices
from airobe_coordinator.planning.storage import Storage
from airobe_core.timetable import Floats

ROUNDING_KW = 1e-10


@compiled
def follow(
    storage: Storage,
    network: Network,
    wanted_kwh: Floats,
    unmet_kwh: Floats,
    curtailed_kw: Floats,
    steer_stores: bool,
) -> tuple[Floats, Floats]:
    """The stores' power and energy, staying as near the wanted levels as they can, slot by slot.

    Where a limit would be passed, curtailment changes first and then, with `steer_stores`, the stores' power.
    `unmet_kwh` and `curtailed_kw` are corrected in place.
    """
    stores, slots = wanted_kwh.shape
    sources = len(network.source_node)
    power_kw, energy_kwh = np.empty((stores, slots)), np.empty((stores, slots))
    # The stores and then the sources, in one slot.
    node = np.empty(stores + sources, np.intp)
    now_kw, least_kw, most_kw = np.empty(len(node)), np.empty(len(node)), np.empty(len(node))
    resting_kwh = np.empty(stores)
    for s in range(stores):
        node[s] = network.store_node[s]
    for g in range(sources):
        node[stores + g] = network.source_node[g]
    for t in range(slots):
        for s in range(stores):
            stored, drawn = storage.stored_kwh_per_kw[s, t], storage.drawn_kwh_per_kw[s, t]
            rise, fall = storage.max_charge_kw[s, t] * stored, storage.max_discharge_kw[s, t] * drawn
            floor, ceiling = storage.floor_kwh[s, t], storage.ceiling_kwh[s, t]
            level = energy_kwh[s, t - 1] if t else storage.start_kwh[s]
            level = level * storage.retention[s, t] - storage.drain_kwh[s, t]
            unmet = max(min(unmet_kwh[s, t], ceiling + fall - level), floor - rise - level, 0.0)
            unmet_kwh[s, t] = min(unmet, storage.optional_kwh[s, t])
            level = resting_kwh[s] = level + unmet_kwh[s, t]
            least, most = min(max(floor - level, -fall), rise), min(max(ceiling - level, -fall), rise)
            step = min(max(wanted_kwh[s, t] - level, least), most)
            now_kw[s] = step / (stored if step > 0 else drawn)
            least_kw[s] = least / (stored if least > 0 else drawn)
            most_kw[s] = most / (stored if most > 0 else drawn)
        for g in range(sources):
            least_kw[stores + g], most_kw[stores + g] = 0.0, network.curtailable_kw[g, t]
            now_kw[stores + g] = min(max(curtailed_kw[g, t], 0.0), most_kw[stores + g])
        bounds_kw = network.net_kw[:, t].copy(), network.least_kw[:, t].copy(), network.most_kw[:, t].copy()
        for turn in range(2 if steer_stores else 1):
            if not keep_limits(
                network.parent, bounds_kw, node, now_kw, least_kw, most_kw, 0 if turn else stores
            ):
                break
        for s in range(stores):
            power = now_kw[s] if abs(now_kw[s]) > ROUNDING_KW else 0.0
            power = power_kw[s, t] = min(
                max(power, -storage.max_discharge_kw[s, t]), storage.max_charge_kw[s, t]
            )
            per_kw = storage.stored_kwh_per_kw[s, t] if power > 0 else storage.drawn_kwh_per_kw[s, t]
            energy_kwh[s, t] = resting_kwh[s] + power * per_kw
        for g in range(sources):
            curtailed_kw[g, t] = min(max(now_kw[stores + g], 0.0), most_kw[stores + g])
    return power_kw, energy_kwh


@compiled
def keep_limits(
    parent: Indices,
    nodes_kw: tuple[Floats, Floats, Floats],
    node: Indices,
    now_kw: Floats,
    least_kw: Floats,
    most_kw: Floats,
    first: int,
) -> bool:
    """Change `now_kw` of the assets from `first` on, each in proportion to how far it can go, and a node's
    limit before its parent's. `nodes_kw` has each node's own net demand, and its least and most exchange.
    Returns whether any limit would have been passed."""
    nodes, (net_kw, lowest_kw, highest_kw) = len(parent), nodes_kw
    exchange_kw, change_kw = np.zeros(nodes), np.zeros(nodes)
    down_kw, up_kw = np.zeros(nodes), np.zeros(nodes)  # how far each subtree can go
    for i in range(len(node)):
        exchange_kw[node[i]] += now_kw[i]
        if i >= first:
            down_kw[node[i]] += now_kw[i] - least_kw[i]
            up_kw[node[i]] += most_kw[i] - now_kw[i]
    passed = False
    allowed_down_kw, allowed_up_kw = np.empty(nodes), np.empty(nodes)  # the same, within the node's limits
    for n in range(nodes - 1, -1, -1):
        exchange_kw[n] += net_kw[n]
        below, above = lowest_kw[n] - exchange_kw[n], highest_kw[n] - exchange_kw[n]
        passed = passed or below > ROUNDING_KW or above < -ROUNDING_KW
        below, above = min(max(below, -down_kw[n]), up_kw[n]), min(max(above, -down_kw[n]), up_kw[n])
        change_kw[n] = min(max(below, 0.0), above)
        allowed_down_kw[n], allowed_up_kw[n] = change_kw[n] - below, above - change_kw[n]
        if n:
            exchange_kw[parent[n]] += exchange_kw[n] + change_kw[n]
            down_kw[parent[n]] += allowed_down_kw[n]
            up_kw[parent[n]] += allowed_up_kw[n]
    if not passed:
        return False
    share = np.zeros(nodes)  # of its room that each member of a node uses; negative: downwards
    for n in range(nodes):
        if n:
            asked = share[parent[n]]
            change_kw[n] += asked * (allowed_up_kw[n] if asked > 0 else allowed_down_kw[n])
        share[n] = change_kw[n] / max(up_kw[n] if change_kw[n] > 0 else down_kw[n], 1e-300)
    for i in range(first, len(node)):
        asked = share[node[i]]
        now_kw[i] += asked * (most_kw[i] - now_kw[i] if asked > 0 else now_kw[i] - least_kw[i])
    return True
