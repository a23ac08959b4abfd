"""Evenly spaced time series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
_NOTHING = np.empty(0)


@dataclass(frozen=True)
class TimeTable:
    """Columns of equal length. A row holds the mean over the step that starts at its time; NaN is a gap."""

    start_s: int
    step_s: int
    columns: Mapping[str, Floats]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def end_s(self) -> int:
        return self.start_s + len(self) * self.step_s

    @property
    def times_s(self) -> NDArray[np.int64]:
        return self.start_s + self.step_s * np.arange(len(self), dtype=np.int64)

    def values(self, column: str, start_s: int, count: int) -> Floats:
        """A copy of `count` rows from `start_s`, with NaN wherever the table has nothing."""
        offset, values = (start_s - self.start_s) // self.step_s, self.columns.get(column, _NOTHING)
        first, last = max(offset, 0), min(offset + count, len(values))
        if last - first == count:
            return np.array(values[first:last], float)
        found = np.full(count, np.nan)
        if first < last:
            found[first - offset : last - offset] = values[first:last]
        return found

    def between(self, start_s: int, end_s: int) -> "TimeTable":
        count = max(0, (end_s - start_s) // self.step_s)
        columns = {name: self.values(name, start_s, count) for name in self.columns}
        return TimeTable(start_s, self.step_s, columns)

    def overlaid(self, newer: "TimeTable") -> "TimeTable":
        """Both tables, which share a step, as one. The newer one wins where it has a value."""
        if not len(self) or not len(newer):
            return self if len(self) else newer
        start_s = min(self.start_s, newer.start_s)
        count = (max(self.end_s, newer.end_s) - start_s) // self.step_s
        columns = {}
        for name in {**self.columns, **newer.columns}:
            old, new = self.values(name, start_s, count), newer.values(name, start_s, count)
            columns[name] = np.where(np.isnan(new), old, new)
        return TimeTable(start_s, self.step_s, columns)

    def resampled(self, step_s: int, anchor_s: int = 0) -> "TimeTable":
        """Time-weighted means on steps that pass through `anchor_s`, so that energy is conserved.

        A step that the table does not wholly cover is a gap.
        """
        start_s = self.start_s - (self.start_s - anchor_s) % step_s
        if step_s == self.step_s and start_s == self.start_s:
            return self
        count = -((start_s - self.end_s) // step_s)
        edges_s = start_s + step_s * np.arange(count + 1)
        # Cut time at the edges of both grids; each piece then lies in one old and one new step.
        cuts_s = np.union1d(edges_s, np.append(self.times_s, self.end_s))
        old = np.clip((cuts_s[:-1] - self.start_s) // self.step_s, -1, len(self))
        new = (cuts_s[:-1] - start_s) // step_s
        share = np.diff(cuts_s) / step_s
        columns = {
            name: np.bincount(new, np.append(values, np.nan)[old] * share, count).astype(np.float64)
            for name, values in self.columns.items()
        }
        return TimeTable(start_s, step_s, columns)
