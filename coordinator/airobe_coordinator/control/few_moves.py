"""A large community's correction, put on few batteries.

Spread over thousands, a correction is a few watts each: below any inverter's deadband, and a message to every
site every few seconds.
"""

import numpy as np

from airobe_coordinator.control.units import Range
from airobe_core.timetable import Floats

MANY_SITES = 50
LEEWAY_KW = 0.3  # how far a battery may be from its own share


def with_few_moves(held_kw: Floats, wanted_kw: Floats, possible: Range) -> Floats:
    """Powers with the sum of the wanted ones, each within the leeway, and as many as can be left as held."""
    lowest_kw, highest_kw = (
        np.minimum(np.maximum(possible.lowest_kw, wanted_kw - LEEWAY_KW), wanted_kw),
        np.maximum(np.minimum(possible.highest_kw, wanted_kw + LEEWAY_KW), wanted_kw),
    )
    # A battery that should rest does, and none turns round: that would only lose energy.
    lowest_kw = np.where(wanted_kw >= 0, np.maximum(lowest_kw, 0), lowest_kw)
    highest_kw = np.where(wanted_kw <= 0, np.minimum(highest_kw, 0), highest_kw)
    power_kw = np.where((lowest_kw <= held_kw) & (held_kw <= highest_kw), held_kw, wanted_kw)
    gap_kw = float((wanted_kw - power_kw).sum())
    sign, ends_kw = (1, highest_kw) if gap_kw > 0 else (-1, lowest_kw)
    lag_kw = sign * (wanted_kw - power_kw)
    # Only to halfway, so that the next small change does not move it again.
    room_kw = (lag_kw + sign * (ends_kw - wanted_kw) / 2) * (lag_kw > 0)
    order = np.argsort(-room_kw, kind="stable")
    room_kw = room_kw[order]
    power_kw[order] += sign * np.clip(abs(gap_kw) - (room_kw.cumsum() - room_kw), 0, room_kw)
    return power_kw
