"""The periods of a plan: single slots at first, and longer ones far ahead, where forecasts are vague."""

import numpy as np

from airobe_coordinator.control.outlook import Outlook
from airobe_core.slots import HOUR_S
from airobe_core.timetable import Floats

LARGE_SITES = 2_000
# Up to so many sites: for how many hours single slots last, and whole hours. Two hours at a time follow.
RESOLUTIONS = ((LARGE_SITES, 5, 48), (np.inf, 2, 12))
SHORTEST_S = 30  # of the first period, which is what is left of its slot


class Periods:
    """Groups of an outlook's slots. Longer ones end on whole hours before the outlook's end."""

    def __init__(self, outlook: Outlook, now_s: float, single_slots: int | None = None) -> None:
        """At least the first `single_slots` slots are periods of their own."""
        count, per_hour = len(outlook), HOUR_S // outlook.step_s
        _, slot_hours, whole_hours = next(row for row in RESOLUTIONS if len(outlook.sites) <= row[0])
        slot, left = np.arange(count), count - np.arange(count)
        length = np.where(slot < whole_hours * per_hour, per_hour, 2 * per_hour)
        self.first = np.flatnonzero(
            (slot <= max(slot_hours * per_hour, single_slots or 0)) | (left % length == 0)
        )
        self.slots = np.diff(self.first, append=count)
        self.of_slot = np.repeat(np.arange(len(self.first)), self.slots)
        self.edges_s = outlook.start_s + np.append(self.first, count).astype(float) * outlook.step_s
        self.edges_s[0] = min(max(now_s, self.edges_s[0]), self.edges_s[1] - SHORTEST_S)
        self.hours = np.diff(self.edges_s) / HOUR_S

    def __len__(self) -> int:
        return len(self.first)

    def mean(self, by_slot: Floats) -> Floats:
        """Along the last axis, as are the next two."""
        return np.asarray(np.add.reduceat(by_slot, self.first, axis=-1) / self.slots)

    def highest(self, by_slot: Floats) -> Floats:
        return np.asarray(np.maximum.reduceat(by_slot, self.first, axis=-1))

    def last(self, by_slot: Floats) -> Floats:
        return by_slot[..., self.first + self.slots - 1]
