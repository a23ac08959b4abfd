"""The errors of a site's past midnight forecasts, from which a new coordinator learns its risk."""

from collections.abc import Callable

import numpy as np

from airobe_agent.forecasting.cleaning import without_dead_stretches
from airobe_agent.forecasting.days import Ints
from airobe_core.messages import MAX_PAST_DAYS, Forecast, PastDay
from airobe_core.past_days import pack_day
from airobe_core.slots import Slots
from airobe_core.timetable import Floats, TimeTable
from airobe_core.topics import channel_of

# Bands (quantile, slot) for the slots of whole past days, each day's made without it; NaN where none were.
Hindcast = Callable[[TimeTable, Ints], Floats]

_MOST_BYTES = 40_000  # a forecast's own bands take up to 20,000 of the 65,536 that a coordinator reads


def past_days(hindcasts: dict[str, Hindcast], history: TimeTable, slots: Slots, now_s: int) -> list[PastDay]:
    """Of the last four weeks, the days that are at least half known. `hindcasts` is by history column."""
    midnights_s = [slots.day_start(now_s, day) for day in range(-MAX_PAST_DAYS, 1)]
    first_s = midnights_s[0]
    edges = [slots.count(first_s, midnight_s) for midnight_s in midnights_s]
    times_s = slots.times(first_s, edges[-1])
    bands_kw, net_kw = np.zeros((2, 3, len(times_s))), np.zeros(len(times_s))
    for column, hindcast in hindcasts.items():
        generated = column != "load_kw"
        bands_kw[int(generated)] += hindcast(history, times_s)
        power_kw = without_dead_stretches(
            history.values(column, first_s, len(times_s)), slots.hours, generated
        )
        net_kw += -power_kw if generated else power_kw
    known = ~np.isnan(net_kw + bands_kw.sum(axis=(0, 1)))
    days = [
        pack_day(start_s, bands_kw[..., part], net_kw[part], slots.minutes)
        for start_s, part in zip(midnights_s, map(slice, edges, edges[1:]), strict=False)
        if known[part].mean() >= 0.5
    ]
    sizes = np.cumsum([len(day.model_dump_json()) + 1 for day in reversed(days)])
    return days[np.count_nonzero(sizes > _MOST_BYTES) :]


def within_size(forecast: Forecast) -> Forecast:
    """Without as many of its oldest past days as its topic's limit demands."""
    while forecast.past_days and len(forecast.model_dump_json()) > channel_of(forecast).max_bytes:
        forecast = forecast.model_copy(update={"past_days": forecast.past_days[2:]})
    return forecast
