"""What the batteries may do over the horizon. Arrays are (battery,) or (slot, battery).

A schedule is held as the energy at each slot's end. The feasible ones then form a convex set whatever
the losses, so any blend of feasible schedules is feasible, and each has one power in each slot.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from airobe_coordinator.planning.program import Indices
from airobe_core.battery import Fleet
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class Storage:
    """From anywhere between one slot's floor and ceiling, the next slot's can be reached."""

    fleet: Fleet
    hours: float
    start_kwh: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats

    @classmethod
    def of(cls, fleet: Fleet, hours: float, slots: int, start_kwh: Floats, final_kwh: Floats) -> "Storage":
        """A level out of range returns at full power. A final level out of reach is approached."""
        rise_kwh = fleet.max_charge_kw * fleet.charge_efficiency * hours
        fall_kwh = fleet.max_discharge_kw / fleet.discharge_efficiency * hours
        elapsed = np.arange(1, slots + 1)[:, None]
        fullest_kwh, emptiest_kwh = start_kwh + elapsed * rise_kwh, start_kwh - elapsed * fall_kwh
        in_time_kwh = np.minimum(final_kwh, fleet.capacity_kwh) - (slots - elapsed) * rise_kwh
        floor_kwh = np.minimum(np.maximum(fleet.min_kwh, in_time_kwh), fullest_kwh)
        return cls(fleet, hours, start_kwh, floor_kwh, np.maximum(fleet.capacity_kwh, emptiest_kwh))

    def __len__(self) -> int:
        return len(self.start_kwh)

    @cached_property
    def rise_kwh(self) -> Floats:
        """The most that the energy can grow in a slot."""
        return self.fleet.max_charge_kw * self.fleet.charge_efficiency * self.hours

    @cached_property
    def fall_kwh(self) -> Floats:
        return self.fleet.max_discharge_kw / self.fleet.discharge_efficiency * self.hours

    def take(self, index: Any) -> "Storage":
        floor_kwh, ceiling_kwh = (
            np.ascontiguousarray(a[:, index]) for a in (self.floor_kwh, self.ceiling_kwh)
        )
        return Storage(self.fleet.take(index), self.hours, self.start_kwh[index], floor_kwh, ceiling_kwh)

    def reach_kwh(self, slot: int, before_kwh: Floats) -> tuple[Floats, Floats]:
        """The least and the most energy that the slot can end with."""
        return (
            np.maximum(before_kwh - self.fall_kwh, self.floor_kwh[slot]),
            np.minimum(before_kwh + self.rise_kwh, self.ceiling_kwh[slot]),
        )

    def follow(self, wanted_kwh: Floats) -> Floats:
        """The feasible schedule that stays as near the wanted one as it can, slot by slot."""
        energy_kwh, level_kwh = np.empty_like(self.floor_kwh), self.start_kwh
        for slot, wanted in enumerate(np.broadcast_to(wanted_kwh, energy_kwh.shape)):
            least_kwh, most_kwh = self.reach_kwh(slot, level_kwh)
            level_kwh = energy_kwh[slot] = np.minimum(np.maximum(wanted, least_kwh), most_kwh)
        return energy_kwh

    def steps_kwh(self, energy_kwh: Floats) -> Floats:
        return np.diff(energy_kwh, axis=0, prepend=self.start_kwh[None])

    def power_kw(self, step_kwh: Floats) -> Floats:
        """The power that changes the energy by so much in a slot."""
        fleet = self.fleet
        return (
            np.maximum(step_kwh / fleet.charge_efficiency, step_kwh * fleet.discharge_efficiency) / self.hours
        )

    def copies(self) -> Indices:
        """A label for each battery, the same for those that are scaled copies of one another."""
        fleet = self.fleet
        usable_kwh = np.maximum(fleet.capacity_kwh - fleet.min_kwh, self.rise_kwh + self.fall_kwh)
        levels = (self.start_kwh, self.floor_kwh[-1], fleet.capacity_kwh)
        sized = np.array([self.rise_kwh, self.fall_kwh, *(level - fleet.min_kwh for level in levels)])
        traits = np.vstack(
            [sized / usable_kwh, fleet.charge_efficiency, fleet.discharge_efficiency, fleet.wear_cost]
        )
        seen: dict[tuple[float, ...], int] = {}
        return np.array(
            [seen.setdefault(tuple(row), len(seen)) for row in traits.T.round(10).tolist()], np.intp
        )

    def merge(self, labels: Indices) -> "Storage":
        """One battery for each label, with its members' total size and their mean losses."""
        if np.array_equal(labels, np.arange(len(self))):
            return self
        fleet, order = self.fleet, np.argsort(labels, kind="stable")
        firsts = np.flatnonzero(np.diff(labels[order], prepend=-1))

        def total(values: Floats) -> Floats:
            return np.add.reduceat(values[..., order], firsts, axis=-1)

        def mean(values: Floats, weight: Floats) -> Floats:
            return total(values * (weight + 1e-12)) / total(weight + 1e-12)

        merged = Fleet(
            capacity_kwh=total(fleet.capacity_kwh),
            max_charge_kw=total(fleet.max_charge_kw),
            max_discharge_kw=total(fleet.max_discharge_kw),
            min_kwh=total(fleet.min_kwh),
            charge_efficiency=mean(fleet.charge_efficiency, fleet.max_charge_kw),
            discharge_efficiency=mean(fleet.discharge_efficiency, self.fall_kwh),
            wear_cost=mean(fleet.wear_cost, self.fall_kwh),
        )
        return Storage(
            merged, self.hours, total(self.start_kwh), total(self.floor_kwh), total(self.ceiling_kwh)
        )

    def share_out(self, labels: Indices, merged: "Storage", merged_kwh: Floats) -> Floats:
        """Each battery keeps as far between its floor and ceiling as the merged one. Exact for copies."""
        room_kwh = np.maximum(merged.ceiling_kwh - merged.floor_kwh, 1e-12)
        fullness = ((merged_kwh - merged.floor_kwh) / room_kwh)[:, labels]
        return self.follow(self.floor_kwh + fullness * (self.ceiling_kwh - self.floor_kwh))
