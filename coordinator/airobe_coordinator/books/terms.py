"""The terms that held at each time: the community's, and each site's. The first known ones reach back."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.config.sites import SiteRatings
from airobe_core.battery import Battery
from airobe_core.fields import Model, SlotMinutes
from airobe_core.messages import Description
from airobe_core.slots import Slots
from airobe_core.terms import Grid, Market

T = TypeVar("T")


class Terms(Model):
    """What a bill depends on, apart from prices and meters."""

    slot_minutes: SlotMinutes
    timezone: str
    currency: str
    grid: Grid
    market: Market | None

    @classmethod
    def of(cls, settings: CommunitySettings, time_s: float) -> "Terms":
        """As the configuration has them for that time."""
        limitless = settings.grid_at(time_s).model_copy(
            update={"import_limit_kw": None, "export_limit_kw": None}
        )
        shared = {
            name: getattr(settings, name) for name in ("slot_minutes", "timezone", "currency", "market")
        }
        return cls(grid=limitless, **shared)


class SiteTerms(Model):
    """A site as a member."""

    name: str | None = None
    battery: Battery | None = None
    member: bool = True
    ratings: SiteRatings | None = None  # the operator's; None in books from before they were kept

    @classmethod
    def of(cls, description: Description, ratings: SiteRatings | None = None) -> "SiteTerms":
        """From a description that has been cut to the site's ratings."""
        return cls(name=description.name, battery=description.battery, ratings=ratings)


class Dated(Generic[T]):
    """Values, each with the time from which it held."""

    def __init__(self, entries: Iterable[tuple[int, T]]) -> None:
        ordered = sorted(entries, key=lambda entry: entry[0])
        self.times_s, self.values = [time_s for time_s, _ in ordered], [value for _, value in ordered]

    def at(self, time_s: float) -> T:
        """The value that held then."""
        return self.values[max(bisect_right(self.times_s, time_s) - 1, 0)]

    def spans(self, start_s: int, end_s: int) -> list[tuple[int, int, T]]:
        """The stretches of a time span in which one value held."""
        edges_s = [start_s, *(time_s for time_s in self.times_s if start_s < time_s < end_s), end_s]
        return [(first_s, last_s, self.at(first_s)) for first_s, last_s in pairwise(edges_s)]


class Calendar(Dated[Terms]):
    """The community's terms, and the slots that they lay on time."""

    def __init__(self, entries: Iterable[tuple[int, Terms]]) -> None:
        super().__init__(entries)
        self._slots = [Slots(terms.slot_minutes, terms.timezone) for terms in self.values]

    def slots_at(self, time_s: float) -> Slots:
        """Of the length that held then."""
        return self._slots[max(bisect_right(self.times_s, time_s) - 1, 0)]

    def floor(self, time_s: float) -> int:
        """The start of the slot that holds this moment."""
        return self.slots_at(time_s).floor(time_s)

    def edges_s(self, start_s: int, end_s: int) -> NDArray[np.int64]:
        """The start of each slot in a span, and then its end."""
        starts_s = (
            np.arange(self.floor(first_s), last_s, terms.slot_minutes * 60)
            for first_s, last_s, terms in self.spans(start_s, end_s)
        )
        return np.unique(np.concatenate([*starts_s, [end_s]]))
