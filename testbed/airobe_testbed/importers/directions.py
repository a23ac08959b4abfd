"""Whether a meter's flows point the right way, judged by the hours without sun."""

from datetime import datetime, timedelta

import numpy as np

from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables.zones import named_zone
from airobe_core.timetable import Floats, TimeTable

_FEWEST_SLOTS = 8


def counts_export_as_positive(net_kw: Floats, pv_kw: Floats) -> bool:
    """If so, the site seems to export whenever there is no PV, and turning the sign leaves a real load."""
    known = ~np.isnan(net_kw + pv_kw)
    net_kw, pv_kw = net_kw[known], pv_kw[known]
    dark_kw = net_kw[pv_kw <= 0.01]
    exports = len(dark_kw) >= _FEWEST_SLOTS and (dark_kw < 0).mean() > 0.5 and _is_mostly_positive(-dark_kw)
    return exports and _is_mostly_positive(pv_kw - net_kw)


def feeds_in_at_night(table: TimeTable, timezone: str) -> bool:
    """Whether nearly every night has more PV than load."""
    offset = datetime.fromtimestamp(table.start_s, named_zone(timezone)).utcoffset() or timedelta()
    night = (table.times_s + offset.total_seconds()) % DAY_S < 3 * HOUR_S
    net_kw = (table.columns["load_kw"] - table.columns["pv_kw"])[night]
    net_kw = net_kw[~np.isnan(net_kw)]
    return len(net_kw) >= _FEWEST_SLOTS and bool((net_kw < -0.02).mean() > 0.8)


def _is_mostly_positive(values: Floats) -> bool:
    return bool(values[values > 0].sum() > -10 * values[values < 0].sum())
