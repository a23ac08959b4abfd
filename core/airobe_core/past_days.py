"""A past day's forecast errors, between arrays and the message `PastDay`.

Bands are shaped (load or generation, quantile, slot), and net demand is load less generation.
"""

import numpy as np

from airobe_core.fields import LARGEST
from airobe_core.messages import PastDay
from airobe_core.timetable import Floats
from airobe_core.weather_log import with_nulls


def pack_day(start_s: int, bands_kw: Floats, net_kw: Floats, slot_minutes: int) -> PastDay:
    """From the midnight forecast and the measured net demand; either may have gaps."""
    median_kw = bands_kw[0, 1] - bands_kw[1, 1]
    error_kw = net_kw - median_kw
    hours = np.arange(len(net_kw)) * slot_minutes // 60
    sides_kw = np.nan_to_num(np.diff(bands_kw, axis=1)).reshape(4, -1)
    hourly_kw = np.array([np.bincount(hours, side_kw) for side_kw in sides_kw]) / np.bincount(hours)
    digits = int(np.clip(2 - np.floor(np.log10(hourly_kw.max() + 1e-3)), 0, 3))  # three significant ones
    load_below, load_above, below, above = hourly_kw.clip(0, LARGEST).round(digits).tolist()
    generates = bool(sides_kw[2:].any())
    return PastDay(
        start=start_s,
        error_kw=with_nulls(error_kw.clip(-LARGEST, LARGEST).round(digits)),
        median_kw=(np.bincount(hours, np.nan_to_num(median_kw)) / np.bincount(hours))
        .clip(-LARGEST, LARGEST)
        .round(digits)
        .tolist(),
        load_below_kw=load_below,
        load_above_kw=load_above,
        generation_below_kw=below if generates else [],
        generation_above_kw=above if generates else [],
    )


def unpack_day(day: PastDay, slot_minutes: int, count: int) -> tuple[Floats, Floats]:
    """Bands and net demand for `count` slots, with the day's errors and widths. NaN is not known.

    Only the net level is sent, so the load's band carries all of it.
    """
    hours = np.arange(count) * slot_minutes // 60
    sides = day.load_below_kw, day.load_above_kw, day.generation_below_kw, day.generation_above_kw
    sides_kw = np.array([np.append(side, 0.0)[np.minimum(hours, len(side))] for side in sides])
    bands_kw = np.pad(sides_kw.reshape(2, 2, count).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    error_kw = np.array([*day.error_kw, *[None] * count][:count], dtype=float)
    if day.median_kw:
        bands_kw[0] += np.take(day.median_kw, hours, mode="clip") - bands_kw[0, 1] + bands_kw[1, 1]
    return bands_kw, error_kw + bands_kw[0, 1] - bands_kw[1, 1]
