"""Every member's forecast on one horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.members.roster import Member
from airobe_core.bands import Bands
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import Floats

LOAD, PV = 0, 1  # wind counts with PV
MEAN_WEIGHTS = np.array([0.3, 0.4, 0.3])  # Swanson's rule: the mean from the 0.1, 0.5 and 0.9 quantiles
BAND_IN_SIGMAS = 2.563
ASSUMED_CORRELATION = 0.2  # between sites' errors; only a start, since realised errors rescale it
SILENT_WIDENING = 1.5  # at once, and a half more over the first day


@dataclass(frozen=True)
class Outlook:
    """The sites' bands of load and of generation."""

    start_s: int
    step_s: int
    sites: list[str]
    bands: Floats  # (site, load or PV, quantile, slot)

    def __len__(self) -> int:
        return int(self.bands.shape[-1])

    @property
    def times_s(self) -> NDArray[np.int64]:
        return self.start_s + self.step_s * np.arange(len(self), dtype=np.int64)

    @property
    def load(self) -> Bands:
        return Bands(*self.bands[:, LOAD].swapaxes(0, 1))

    @property
    def pv(self) -> Bands:
        return Bands(*self.bands[:, PV].swapaxes(0, 1))

    @cached_property
    def total_median_kw(self) -> Floats:
        """The community's summed medians."""
        return np.asarray(self.load.mid.sum(axis=0) - self.pv.mid.sum(axis=0))

    @property
    def median_kw(self) -> Floats:
        """Load less PV by the medians, as (site, slot)."""
        return self.load.mid - self.pv.mid

    @cached_property
    def mean_kw(self) -> Floats:
        """Expected load less PV, as (site, slot). Means add up over sites; medians do not."""
        net_kw: Floats = MEAN_WEIGHTS @ self.bands[:, LOAD] - MEAN_WEIGHTS @ self.bands[:, PV]
        return net_kw

    @cached_property
    def spread_kw(self) -> Floats:
        """A standard deviation of the community's net demand in each slot, as the bands suggest it."""
        width_kw = self.bands[:, :, 2] - self.bands[:, :, 0]
        apart, together = np.einsum("sqt,sqt->t", width_kw, width_kw), (width_kw.sum(axis=0) ** 2).sum(axis=0)
        variance: Floats = (1 - ASSUMED_CORRELATION) * apart + ASSUMED_CORRELATION * together
        return np.sqrt(variance / BAND_IN_SIGMAS**2 + 1e-6)

    @cached_property
    def site_spread_kw(self) -> Floats:
        """The same for each site alone, as (site, slot)."""
        return np.asarray(
            np.hypot(*(self.bands[:, :, 2] - self.bands[:, :, 0]).swapaxes(0, 1)) / BAND_IN_SIGMAS
        )

    def first(self, count: int) -> "Outlook":
        return Outlook(self.start_s, self.step_s, self.sites, self.bands[..., :count])


def gather(
    members: Sequence[Member], live: Sequence[bool], slots: Slots, now_s: float, count: int
) -> Outlook:
    """From the running slot on. The bands of an old forecast are widened."""
    start_s = slots.floor(now_s)
    bands = np.zeros((len(members), 2, 3, count))
    for row, site, is_live in zip(bands, members, live, strict=True):
        if site.forecast:
            age_s = start_s - int(site.forecast.start)
            row[:] = _from_slot(site.forecast.bands, age_s // slots.seconds, count, slots.per_day)
            if age_s > slots.seconds or (age_s > 0 and not is_live):
                widening = SILENT_WIDENING + 0.5 * min(age_s / DAY_S, 1)
                row[:] = np.maximum(row[:, 1:2] + widening * (row - row[:, 1:2]), 0)
        elif site.reading:  # an agent that does not forecast: its load goes on, and its PV is not counted on
            row[LOAD] = (site.reading.load_kw or 0) * np.array([[0], [1], [2]])
    return Outlook(start_s, slots.seconds, [site.id for site in members], bands)


def _from_slot(bands: Floats, offset: int, count: int, per_day: int) -> Floats:
    """Beyond its end, a forecast repeats its last 24 hours."""
    known = bands.shape[-1]
    if 0 <= offset <= known - count:
        return bands[..., offset : offset + count]
    index = offset + np.arange(count)
    index = np.where(index < known, index, known - per_day + (index - known) % per_day)
    return bands[..., np.clip(index, 0, known - 1)]
