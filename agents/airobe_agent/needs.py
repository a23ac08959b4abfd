"""Completing a forecast with what the site's loads need, and what its member wishes."""

import math

import numpy as np

from airobe_agent.forecasting.past_errors import within_size
from airobe_agent.loads.site_loads import SiteLoads
from airobe_agent.wish_book import WishBook
from airobe_core.messages import Band, Forecast
from airobe_core.timetable import TimeTable

AWAY_SHARES = (0.02, 0.15, 0.35)  # the quantiles of the recent load that stand for an empty house's band
AWAY_DAYS = 14


def with_needs(
    forecast: Forecast, loads: SiteLoads, wishes: WishBook, history: TimeTable, now_s: float
) -> Forecast:
    """`history` has the load up to the forecast's start."""
    step_s = forecast.slot_minutes * 60
    edges_s = forecast.start + step_s * np.arange(len(forecast.load_kw.mid) + 1.0)
    changes: dict[str, object] = {
        "time": now_s,
        "stores": loads.stores(edges_s, now_s),
        "battery": wishes.battery_bounds(edges_s[:-1]),
    }
    recent_kw = history.columns["load_kw"][-AWAY_DAYS * 86_400 // step_s :]
    if (away := wishes.get("away")) and not np.isnan(recent_kw).all():
        load = forecast.load_kw
        bands_kw = np.array([load.low, load.mid, load.high])
        empty_kw = np.minimum(bands_kw, np.nanquantile(recent_kw, AWAY_SHARES).round(3)[:, None])
        low, mid, high = np.where(edges_s[1:] <= (away.until or math.inf), empty_kw, bands_kw).tolist()
        changes["load_kw"] = Band(low=low, mid=mid, high=high)
    return within_size(forecast.model_copy(update=changes))
