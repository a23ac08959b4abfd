"""Which end of its interval a time marks, and which rows are totals of others."""

import numpy as np
from numpy.typing import NDArray

from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables.formats import Marks
from airobe_core.timetable import Floats


def tell_marks(clock_s: Floats) -> Marks | None:
    """Exports cover whole days: starts run from 00:00 to 23:45, and ends from 00:15 to 00:00."""
    times_s = np.unique(clock_s)
    if len(times_s) < 12:
        return None
    first_step_s, last_step_s = np.diff(times_s[:6]).min(), np.diff(times_s[-6:]).min()
    opens_s, closes_s = times_s[0] % DAY_S, times_s[-1] % DAY_S
    if closes_s + last_step_s == DAY_S:
        return "start" if opens_s == 0 else None
    # A file that is cut short still shows it by 00:15; but 01:00 may be another zone's midnight.
    return "end" if opens_s == first_step_s and (closes_s == 0 or opens_s < HOUR_S) else None


def last_moments(clock_s: Floats) -> tuple[float, float] | None:
    """The step, and how far short of its end the times fall, if all are such as 00:14 or 00:59:59."""
    times_s = np.unique(clock_s[~np.isnan(clock_s)])
    step_s = float(np.round(np.diff(times_s).min())) if len(times_s) >= 12 else 0
    for short_s in (1, 60) if step_s in (300, 600, 900, 1800, HOUR_S) else ():
        if step_s >= 15 * short_s and not ((np.floor(times_s) + short_s) % step_s).any():
            return step_s, short_s
    return None


def closing_midnights(clock_s: Floats) -> NDArray[np.intp]:
    """Rows at 00:00 that stand for 24:00: each follows its own date's last hours, in a file in order."""
    midnights, steps_s = np.flatnonzero(clock_s % DAY_S == 0), np.diff(clock_s)
    if len(steps_s) < 11 or max((steps_s > 0).mean(), (steps_s < 0).mean()) < 0.9:
        return midnights[:0]
    padded_s = np.pad(clock_s, 1, constant_values=np.nan)
    ahead_s = np.array([padded_s[midnights], padded_s[midnights + 2]]) - clock_s[midnights]
    closing = ((ahead_s >= DAY_S - HOUR_S) & (ahead_s < DAY_S)).any(axis=0)
    closing &= ~(abs(ahead_s) <= 2 * HOUR_S).any(axis=0)
    return midnights if closing.all() else midnights[:0]


def totals(starts_s: Floats, lengths_s: Floats, longest_s: float) -> NDArray[np.bool_]:
    """Rows that span several shorter ones, or that exceed `longest_s` among rows that do not."""
    found = np.zeros(len(starts_s), dtype=bool)
    sizes_s = np.unique(lengths_s[~np.isnan(lengths_s)])
    if len(sizes_s) < 2:
        return found
    for size in np.unique(np.floor(np.log2(sizes_s / sizes_s[0])))[1:]:
        least_s = sizes_s[0] * 2**size
        rows = np.flatnonzero((lengths_s >= least_s) & (lengths_s < 2 * least_s))
        shorter_s = np.unique(starts_s[lengths_s < least_s])
        first, last = np.searchsorted(shorter_s, [starts_s[rows], starts_s[rows] + lengths_s[rows]])
        # By the clock, the row before a skipped hour seems to span it, but no row starts with it.
        found[rows] = (last - first >= 2) & (
            (lengths_s[rows] > 2 * HOUR_S) | np.isin(starts_s[rows], shorter_s)
        )
    if sizes_s[0] <= longest_s:
        found |= lengths_s > longest_s
    return found
