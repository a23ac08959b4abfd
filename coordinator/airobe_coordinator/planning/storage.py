"""What the stores can do over the horizon. Arrays are (store, slot) unless they say otherwise."""

from typing import NamedTuple

import numpy as np

from airobe_coordinator.planning.compiled import compiled
from airobe_coordinator.planning.problem import Stores, by_slot
from airobe_core.timetable import Floats

PINNED_KWH = 1e-9  # a level with less freedom than this is a constant


class Storage(NamedTuple):
    """The stores' physics for each slot. From any level between one slot's floor and ceiling, the next
    slot's can be reached, so a schedule that keeps to them never runs into a dead end."""

    start_kwh: Floats  # (store,)
    max_charge_kw: Floats
    max_discharge_kw: Floats
    stored_kwh_per_kw: Floats  # of charging for the whole slot
    drawn_kwh_per_kw: Floats  # of discharging
    retention: Floats  # the share of the energy that outlasts the slot
    drain_kwh: Floats  # without what cannot be served even at full power
    optional_kwh: Floats  # the part of the drain that may go unmet at a price
    floor_kwh: Floats
    ceiling_kwh: Floats

    @classmethod
    def of(cls, stores: Stores, hours: Floats) -> "Storage":
        """A bound that is out of reach is approached at full power."""

        def table(values: Floats | float) -> Floats:
            return by_slot(values, len(stores), len(hours))

        priced, drain_kwh = np.isfinite(stores.shortfall_price), table(stores.drain_kw * hours)
        storage = cls(
            start_kwh=np.array(stores.energy_kwh, float),
            max_charge_kw=table(stores.max_charge_kw),
            max_discharge_kw=table(stores.max_discharge_kw),
            stored_kwh_per_kw=table(hours * stores.charge_efficiency),
            drawn_kwh_per_kw=table(hours / stores.discharge_efficiency),
            retention=table((1 - stores.loss_per_hour) ** hours if np.any(stores.loss_per_hour) else 1.0),
            drain_kwh=drain_kwh,
            optional_kwh=drain_kwh * priced,
            floor_kwh=table(stores.min_kwh * ~priced),
            ceiling_kwh=table(stores.max_kwh),
        )
        rise_kwh = storage.max_charge_kw * storage.stored_kwh_per_kw + storage.optional_kwh
        fall_kwh = storage.max_discharge_kw * storage.drawn_kwh_per_kw
        levels_kwh = storage.floor_kwh, storage.ceiling_kwh
        _fit_bounds(storage.start_kwh, storage.retention, rise_kwh, fall_kwh, drain_kwh, *levels_kwh)
        return storage

    def kept_kwh(self, energy_kwh: Floats) -> Floats:
        """What each slot inherits from the one before."""
        return np.asarray(self.retention * np.column_stack([self.start_kwh, energy_kwh[:, :-1]]))

    def round_trip(self) -> Floats:
        """The share of a charge that discharging gives back; 1 where the store cannot do both."""
        both = (self.max_charge_kw > 0) & (self.max_discharge_kw > 0)
        return np.where(both, self.stored_kwh_per_kw / self.drawn_kwh_per_kw, 1.0)


@compiled
def _fit_bounds(
    start_kwh: Floats,
    retention: Floats,
    rise_kwh: Floats,
    fall_kwh: Floats,
    drain_kwh: Floats,
    floor_kwh: Floats,
    ceiling_kwh: Floats,
) -> None:
    """Change the last three in place, so that they can be kept. The floor has priority over the ceiling."""
    slots = retention.shape[1]
    emptiest_kwh = np.empty(slots)
    for s in range(len(start_kwh)):
        keep, rise, fall = retention[s], rise_kwh[s], fall_kwh[s]
        drain, floor, ceiling = drain_kwh[s], floor_kwh[s], ceiling_kwh[s]
        level = start_kwh[s]  # of the fullest schedule
        for t in range(slots):
            drain[t] = min(drain[t], max(keep[t] * level + rise[t], 0.0))
            level = keep[t] * level - drain[t]
            level = min(max(ceiling[t], level - fall[t]), level + rise[t])
            floor[t] = min(floor[t], level)
        for t in range(slots - 1, 0, -1):
            floor[t - 1] = max(floor[t - 1], (floor[t] - rise[t] + drain[t] - 1e-13) / keep[t])
        level = start_kwh[s]  # of the emptiest
        for t in range(slots):
            level = emptiest_kwh[t] = max(floor[t], keep[t] * level - drain[t] - fall[t])
            ceiling[t] = max(ceiling[t], level)
        for t in range(slots - 1, 0, -1):
            reachable = (ceiling[t] + fall[t] + drain[t]) / keep[t]
            ceiling[t - 1] = max(min(ceiling[t - 1], reachable), emptiest_kwh[t - 1])
        level = start_kwh[s]  # of the fullest again
        for t in range(slots):
            level = min(ceiling[t], keep[t] * level - drain[t] + rise[t])
            if level - emptiest_kwh[t] < PINNED_KWH:
                floor[t] = ceiling[t] = emptiest_kwh[t]
