"""What an import tells its user."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airobe_core.slots import DAY_S, HOUR_S, to_iso
from airobe_core.timetable import Floats, TimeTable

_GAPS_NAMED = 5


@dataclass
class Notes:
    understood: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # what was assumed, mended or left out

    def doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)

    def doubt_at(self, times_s: NDArray[Any], text: str) -> None:
        if len(times_s):
            when = "at" if len(times_s) == 1 else f"{len(times_s):,} times, first at"
            self.doubt(f"{text} ({when} {to_iso(round(times_s[0]))})")


def duration(seconds: float) -> str:
    for size_s, name, least in ((DAY_S, "days", 2), (HOUR_S, "h", 1), (60, "min", 1)):
        if seconds >= least * size_s:
            return f"{round(seconds / size_s, 1):g} {name}"
    return f"{seconds:g} s"


def coverage(table: TimeTable) -> list[str]:
    """The table's span, and its gaps."""
    span = f"from {to_iso(table.start_s)} to {to_iso(table.end_s)}"
    lines = [f"{len(table):,} rows of {table.step_s // 60} minutes {span}"]
    names_by_gaps: dict[str, list[str]] = {}
    for name, values in table.columns.items():
        if np.isnan(values).any():
            names_by_gaps.setdefault(_gaps(table, values), []).append(name)
    return lines + (
        [f"{', '.join(names)}: {gaps}" for gaps, names in names_by_gaps.items()] or ["no slot is empty"]
    )


def _gaps(table: TimeTable, values: Floats) -> str:
    edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).reshape(-1, 2)
    lengths = edges[:, 1] - edges[:, 0]
    longest = np.sort(np.argsort(-lengths, kind="stable")[:_GAPS_NAMED])
    named = ", ".join(
        f"{duration(int(lengths[gap]) * table.step_s)} from {to_iso(int(table.times_s[edges[gap, 0]]))}"
        for gap in longest
    )
    count = "1 gap" if len(edges) == 1 else f"{len(edges):,} gaps"
    return f"{count}, left empty{'; the longest' if len(edges) > _GAPS_NAMED else ''}: {named}"
