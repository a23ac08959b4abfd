"""Cumulative energy counters, which glitch, restart and get replaced."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airobe_core.slots import HOUR_S
from airobe_core.tables.formats import Readings
from airobe_core.tables.intervals import Intervals
from airobe_core.timetable import Floats

_ROUNDING_KWH = 0.011
_SHORT_GLITCH, _LONG_GLITCH = 3, 200  # readings


@dataclass(frozen=True)
class Counted:
    power: Intervals
    glitches_s: Floats  # readings that were left out
    resets_s: Floats
    breaks_s: Floats  # the counter went on from another level, so one interval is unknown


def tell_readings(values: Floats) -> Readings | None:
    """Whether energies, oldest first, are a running total or one amount a row. None: they do not show it."""
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    rises, falls = changes[changes > 0], changes < 0
    if falls.any() and falls.sum() * 2 >= len(rises):
        return "interval"
    if not len(rises):
        return None
    if np.median(values) > 50 * np.median(rises) and falls.sum() * 10 <= len(rises):
        return "counter"
    restarts = values[1:][falls] <= 2 * rises.max()
    if (~restarts).sum() * 50 > len(rises):
        return "interval"
    return "counter" if len(rises) >= 20 and falls.sum() * 5 <= len(rises) else None


def count_power(times_s: Floats, totals_kwh: Floats) -> Counted:
    """The mean power between readings, of which there are at least two, oldest first."""
    glitches = _glitches(totals_kwh)
    glitches_s, times_s, totals_kwh = times_s[glitches], times_s[~glitches], totals_kwh[~glitches]
    used_kwh, hours = np.diff(totals_kwh), np.diff(times_s) / HOUR_S
    fell = used_kwh < -_ROUNDING_KWH
    # After a reset the counter shows what was used since, which cannot be far more than ever before.
    highest_kw = (used_kwh / hours).max(initial=0)
    reset = fell & (totals_kwh[1:] < 0.9 * totals_kwh[:-1]) & (totals_kwh[1:] <= 2 * highest_kw * hours)
    reset &= totals_kwh[1:] >= 0
    broken = (fell & ~reset) | _leaps(used_kwh, hours)
    used_kwh = np.where(reset, totals_kwh[1:], np.where(broken, np.nan, np.maximum(used_kwh, 0)))
    power = Intervals(times_s[:-1], times_s[1:], used_kwh / hours)
    return Counted(power, glitches_s, times_s[1:][reset], times_s[1:][broken])


def _leaps(used_kwh: Floats, hours: Floats) -> NDArray[np.bool_]:
    """Rises beyond any use, as when a sensor starts at 0 and then shows the meter's total."""
    power_kw = used_kwh / hours
    if (power_kw > 0).sum() < 10:
        return np.zeros(len(power_kw), dtype=bool)
    usual_kw = np.quantile(power_kw[power_kw > 0], 0.99, method="lower")
    return np.asarray((power_kw > 100 * usual_kw) & (power_kw > 100) & (used_kwh > 50))


def _glitches(totals_kwh: Floats) -> NDArray[np.bool_]:
    """Readings off the counter's course, after which it goes on as if nothing had happened."""
    changes = np.diff(totals_kwh)
    usual_kwh = np.median(changes[changes > 0]) if (changes > 0).any() else 0.0
    glitches = np.zeros(len(totals_kwh), dtype=bool)
    for last in np.flatnonzero(changes < 0).tolist():
        level, drop = totals_kwh[last], -changes[last]
        if glitches[last]:
            continue
        # A daily counter also gets back to its old level, but by small steps or from a small height.
        reach = _LONG_GLITCH if drop > 200 * usual_kwh else _SHORT_GLITCH
        ahead = totals_kwh[last + 1 : last + 2 + reach]
        back = int(np.argmax(ahead >= level))
        if last and 0 < totals_kwh[last - 1] <= ahead[0]:
            glitches[last] = True
        elif back and ahead[back] - ahead[back - 1] >= drop / 2:
            glitches[last + 1 : last + 1 + back] = True
    return glitches
