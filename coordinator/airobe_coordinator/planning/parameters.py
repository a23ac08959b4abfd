"""The values of the model's parameters for one problem."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from airobe_coordinator.planning.exchange import Exchange
from airobe_coordinator.planning.network import sum_rows
from airobe_coordinator.planning.peaks import PeakPeriods
from airobe_coordinator.planning.prepared import PreparedProblem
from airobe_coordinator.planning.problem import Flags
from airobe_coordinator.planning.stencil import Incidence
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class Variant:
    """How one solve treats the model's binaries. Arrays broadcast to (store, slot)."""

    exchange: Exchange
    shared: Flags | bool = False  # where charging and discharging share the slot
    switched: Flags | bool = False  # where they have a binary, or its relaxation, and the cuts
    direction: Floats | float = 0.0  # 1: may only charge. -1: may only discharge
    binaries: Collection[str] = ()  # the variables that are not relaxed
    extra_peaks: Sequence[PeakPeriods] = ()


@dataclass(frozen=True)
class Parameters:
    """The length of each of the model's axes, and the value of each of its parameters."""

    sizes: dict[str, int]
    numbers: dict[str, Any]
    constant: float  # the part of the objective that the model leaves out


def model_parameters(prepared: PreparedProblem, variant: Variant) -> Parameters:
    """For this problem, solved in this way."""
    network, exchange, peaks = prepared.network, variant.exchange, [*prepared.peaks, *variant.extra_peaks]
    sizes = {
        "s": len(network.store_node),
        "n": len(network.parent),
        "k": len(exchange.node),
        "g": len(network.source_node),
        "p": len(peaks),
        "h": sum(len(peak.known_kw) for peak in peaks),
        "t": prepared.slots,
    }
    numbers = _stores(prepared, variant) | _nodes(prepared, exchange) | _peaks(prepared, exchange, peaks)
    out_of_reach_kwh = np.maximum(prepared.problem.stores.min_kwh - numbers["target_kwh"], 0)
    constant = prepared.hinges.hourly_cost(exchange.anchor_kw) @ prepared.hours
    constant += (out_of_reach_kwh * prepared.shortfall_price).sum() - sum(p.already_due for p in peaks)
    return Parameters(sizes, numbers | {"hours": prepared.hours}, float(constant))


def _stores(prepared: PreparedProblem, variant: Variant) -> dict[str, Any]:
    storage, stores, direction = prepared.storage, prepared.problem.stores, variant.direction
    inflow_kwh = -storage.drain_kwh
    inflow_kwh[:, 0] += storage.retention[:, 0] * storage.start_kwh
    end_value = np.zeros_like(inflow_kwh)
    end_value[:, -1] = stores.end_value
    target_kwh = np.minimum(np.maximum(stores.min_kwh, storage.floor_kwh), storage.ceiling_kwh)
    target_kwh = np.where(np.isfinite(stores.shortfall_price), target_kwh, storage.floor_kwh)
    gains: Any = False  # by charging and discharging at once
    if np.any(variant.shared) or np.any(variant.switched):
        gains = (np.abs(storage.round_trip() - 1) > 1e-9) & (direction == 0)
    lowest_kwh, highest_kwh = storage.floor_kwh, storage.ceiling_kwh
    if np.any(variant.switched):
        lowest_kwh = np.minimum(lowest_kwh, storage.kept_kwh(lowest_kwh) - storage.drain_kwh)
        highest_kwh = np.maximum(highest_kwh, storage.kept_kwh(highest_kwh))
    return {
        "max_charge_kw": storage.max_charge_kw * (direction >= 0),
        "max_discharge_kw": storage.max_discharge_kw * (direction <= 0),
        "stored_kwh_per_kw": storage.stored_kwh_per_kw,
        "drawn_kwh_per_kw": storage.drawn_kwh_per_kw,
        "retention": storage.retention,
        "inflow_kwh": inflow_kwh,
        "optional_kwh": storage.optional_kwh,
        "target_kwh": target_kwh,
        "ceiling_kwh": storage.ceiling_kwh,
        "most_shortfall_kwh": target_kwh - storage.floor_kwh,
        "wear_cost": stores.wear_cost + prepared.tie_break,
        "charge_price": stores.charge_price,
        "shortfall_price": prepared.shortfall_price,
        "end_value": end_value,
        "store_shared": np.asarray(variant.shared & gains, float),
        "store_switched": np.asarray(variant.switched & gains, float),
        "lowest_either_way_kwh": lowest_kwh,
        "highest_either_way_kwh": highest_kwh,
    }


def _nodes(prepared: PreparedProblem, exchange: Exchange) -> dict[str, Any]:
    network, anchor_kw = prepared.network, exchange.anchor_kw
    least_kw, most_kw = exchange.bounds_kw()
    pieces = np.arange(len(exchange.node))
    inner = pieces[exchange.at_root.stop :]
    ends = np.append(exchange.node, network.parent[exchange.node[inner]])
    import_kw, export_kw = (kw[exchange.at_root] * exchange.concave for kw in (most_kw, -least_kw))
    return {
        "net_kw": network.net_kw + sum_rows(anchor_kw[1:], network.parent[1:], len(anchor_kw)) - anchor_kw,
        "least_piece_kw": least_kw,
        "most_piece_kw": most_kw,
        "price": exchange.price,
        "curtailable_kw": network.curtailable_kw,
        "curtail_price": network.curtail_price + prepared.curtail_tie_break,
        "grid_switched": exchange.concave.astype(float),
        "most_import_kw": import_kw.sum(axis=0),
        "most_export_kw": export_kw.sum(axis=0),
        "store_at": Incidence((np.arange(len(network.store_node)), network.store_node)),
        "source_at": Incidence((np.arange(len(network.source_node)), network.source_node)),
        "piece_at": Incidence(
            (np.append(pieces, inner), ends), np.repeat([1.0, -1], [len(pieces), len(inner)])
        ),
        "imports": Incidence(np.nonzero(import_kw)),
        "exports": Incidence(np.nonzero(export_kw)),
    }


def _peaks(prepared: PreparedProblem, exchange: Exchange, peaks: list[PeakPeriods]) -> dict[str, Any]:
    def joined(parts: Any, kind: type = float) -> Any:
        return np.concatenate([np.zeros(0, kind), *parts])

    entries, first = [], 0
    for peak in peaks:
        piece = np.flatnonzero(exchange.node == peak.node)[:, None]
        entries.append(np.broadcast_arrays(first + peak.period, piece, peak.slot, peak.weight))
        first += len(peak.known_kw)
    index = tuple(joined((entry[axis].ravel() for entry in entries), np.intp) for axis in range(3))
    highest_kw = [np.maximum(peak.import_kw(prepared.highest_kw), 0) for peak in peaks]
    owner = np.arange(first), joined((np.full(len(p.known_kw), i) for i, p in enumerate(peaks)), np.intp)
    return {
        "known_kw": joined(peak.import_kw(exchange.anchor_kw) for peak in peaks),
        "most_period_kw": joined(kw * (p.charge.count > 1) for kw, p in zip(highest_kw, peaks, strict=True)),
        # A little more than is ever needed, as the interior-point method needs room on both sides.
        "most_peak_kw": np.array([kw.max(initial=0) + 1 for kw in highest_kw]),
        "free_kw": np.array([peak.charge.free_kw for peak in peaks]),
        "peak_price": np.array([peak.charge.price_per_kw for peak in peaks]),
        "period_of": Incidence(owner),
        "period_share": Incidence(owner, joined(peak.repeats / peak.charge.count for peak in peaks)),
        "period_weight": Incidence(index, joined(entry[3].ravel() for entry in entries)),
    }
