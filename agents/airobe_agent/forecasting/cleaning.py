"""Finding the stretches in which a meter was dead."""

import numpy as np

from airobe_core.timetable import Floats

ZERO_KW = 0.0005
_STUCK_HOURS = 26  # longer than any night, and than a quiet Sunday in a meter's last digit
_NO_LOAD_HOURS = 6
_HABITUAL_ZEROS = 0.2  # above this share, zero is what the site does: a car charger, an import register
_BELIEVED_HOURS = 72  # a stretch that has lasted this long and still goes on is the new normal


def without_dead_stretches(values_kw: Floats, slot_hours: float, solar: bool) -> Floats:
    """A copy with NaN where the meter stuck at one value, or a load read zero for hours."""
    values_kw = np.where(np.isfinite(values_kw), np.where(values_kw < ZERO_KW, 0.0, values_kw), np.nan)
    known = np.flatnonzero(~np.isnan(values_kw))
    if not len(known):
        return values_kw
    readings_kw = values_kw[known]
    run = np.cumsum(np.diff(readings_kw, prepend=readings_kw[0]) != 0)
    hours = np.bincount(run)[run] * slot_hours
    dead = hours >= _STUCK_HOURS
    if not solar and np.mean(readings_kw == 0) < _HABITUAL_ZEROS:
        dead |= (readings_kw == 0) & (hours >= _NO_LOAD_HOURS)
    dead &= (run != run[-1]) | (hours < _BELIEVED_HOURS)
    values_kw[known[dead]] = np.nan
    return values_kw
