"""All of a site's steered loads, sharing its fuse."""

import math
from collections.abc import Mapping
from typing import Any

from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.follower import Room
from airobe_agent.loads.kinds import KINDS, AnyLoadSettings
from airobe_agent.loads.load import Asked, SteeredLoad, Surroundings
from airobe_agent.plans import Planned
from airobe_core.stores import MAX_STORES, LoadReading, StoreForecast
from airobe_core.timetable import Floats

_UNKNOWN = LoadMeasurement()


class SiteLoads:
    """Asks each load in turn. It never asks for the kind."""

    def __init__(self, settings: Mapping[str, AnyLoadSettings], around: Surroundings) -> None:
        kinds: Mapping[str, Any] = KINDS
        self.loads: dict[str, SteeredLoad] = {
            load_id: kinds[each.kind](load_id, each, around) for load_id, each in settings.items()
        }
        self._readings: dict[str, LoadReading] = {}
        # What each was last allowed; at the start, all have been left to themselves.
        self._allowed_kw = {load_id: each.describe(load_id).max_kw for load_id, each in settings.items()}

    @property
    def changes(self) -> int:
        """Counts up when a load's needs change."""
        return sum(load.changes for load in self.loads.values())

    @property
    def unsteered_kw(self) -> float:
        """What they would draw now with no control."""
        return sum(load.unsteered_kw for load in self.loads.values())

    def measure(self, measured: Mapping[str, LoadMeasurement] | None, now_s: float) -> dict[str, LoadReading]:
        """Each load's reading."""
        self._readings = {
            load_id: load.measure((measured or {}).get(load_id, _UNKNOWN), now_s)
            for load_id, load in self.loads.items()
        }
        return self._readings

    def stores(self, edges_s: Floats, now_s: float) -> list[StoreForecast]:
        """Their needs; those that are only expected go first if there are too many."""
        stores = [store for load in self.loads.values() for store in load.stores(edges_s, now_s)]
        return sorted(stores, key=lambda store: store.id not in self.loads)[:MAX_STORES]

    def command(
        self, planned: Planned | None, room: Room, now_s: float
    ) -> tuple[dict[str, float | None], float]:
        """Each load's power, and what they will draw together.

        Those that can wait least get theirs first.
        """
        powers_kw, total_kw, counted_kw = {}, 0.0, 0.0
        for load_id in sorted(self._readings, key=lambda load_id: self._readings[load_id].slack_hours):
            mean_kw, limit_kw = planned.loads.get(load_id, (None, None)) if planned else (None, None)
            load, left_kw = self.loads[load_id], max(room.kw - total_kw + counted_kw, 0.0)
            # An unseen load's power is already off the fuse's room, so it may keep that while any is left.
            own_kw = self._allowed_kw[load_id] if load.unseen and left_kw > 1e-6 and not room.dimmed else 0.0
            left_kw += own_kw
            watched = room.watched and not (load.unseen and room.kw < math.inf)
            asked = Asked(mean_kw, left_kw if limit_kw is None else min(limit_kw, left_kw), watched)
            powers_kw[load_id], drawn_kw = load.command(asked, now_s)
            self._allowed_kw[load_id] = drawn_kw
            total_kw, counted_kw = total_kw + drawn_kw, counted_kw + min(own_kw, drawn_kw)
        return powers_kw, total_kw
