"""Values that each hold for a stretch of time, and how they are laid on an even grid."""

from dataclasses import dataclass

import numpy as np

from airobe_core.slots import HOUR_S
from airobe_core.timetable import Floats

_STEADY_ROWS = 12  # so many equal steps in a row are a resolution, not missing rows


@dataclass(frozen=True)
class Intervals:
    """Oldest first and not overlapping. Each value is the mean over its interval."""

    starts_s: Floats
    ends_s: Floats
    means: Floats

    def on_grid(self, start_s: int, step_s: int, count: int) -> Floats:
        """Time-weighted means, which conserve energy. A step that is not wholly covered is NaN."""
        edges_s = start_s + step_s * np.arange(count + 1.0)
        # Cut time at every edge; each piece then lies in one step and at most one interval.
        cuts_s = np.sort(np.concatenate([edges_s, self.starts_s, self.ends_s]), kind="stable")
        cuts_s = cuts_s[(cuts_s >= edges_s[0]) & (cuts_s <= edges_s[-1])]
        widths_s = np.diff(cuts_s)
        pieces_s, widths_s = cuts_s[:-1][widths_s > 1e-4], widths_s[widths_s > 1e-4]
        source = np.searchsorted(self.starts_s, pieces_s + 1e-4) - 1
        covered = (source >= 0) & (pieces_s + 1e-4 < self.ends_s[source])
        parts = np.where(covered, self.means[source], np.nan) * (widths_s / step_s)
        steps = ((pieces_s + 1e-4 - start_s) // step_s).astype(np.intp)
        return np.bincount(steps, parts, count).astype(np.float64)


def steps_in_force(times_s: Floats, lone_step_s: float) -> Floats:
    """The file's resolution at each of these rising times. It may change, as from hours to quarters."""
    spans_s = np.maximum(np.round(np.diff(times_s)), 1)
    if not len(spans_s):
        return np.array([lone_step_s])
    firsts = np.flatnonzero(np.append(True, np.diff(spans_s) != 0))
    lengths = np.diff(np.append(firsts, len(spans_s)))
    usual_s = float(np.quantile(spans_s, 0.5, method="lower"))
    steady = (lengths >= _STEADY_ROWS) & (spans_s[firsts] <= max(usual_s, HOUR_S))
    if lengths[steady].sum() < len(spans_s) / 2:
        # In an even file with rows missing, every span is a multiple of the shortest.
        even = spans_s.min() >= 60 and not (spans_s % spans_s.min()).any() and spans_s.min() % 300 == 0
        return np.full(len(times_s), spans_s.min() if even else usual_s)
    latest = np.searchsorted(firsts[steady], np.arange(len(times_s)), side="right") - 1
    return spans_s[firsts[steady]][np.maximum(latest, 0)]


def lengths_s(times_s: Floats, steps_s: Floats, hold_s: float) -> Floats:
    """How long each row lasts: until the next, unless rows are missing in between."""
    spans_s = np.append(np.diff(times_s), steps_s[-1])
    reach_s = np.minimum(1.5 * steps_s, steps_s + HOUR_S)
    return np.where(spans_s <= np.maximum(reach_s, hold_s), spans_s, steps_s)
