"""A large community's correction, put on few batteries.

Spread over thousands, a correction is a few watts each: below any inverter's deadband, and a message to every
site every few seconds.
"""

import numpy as np

from airobe_coordinator.control.units import NodesKw, Range, Units
from airobe_coordinator.planning.network import inherited
from airobe_core.timetable import Floats

MANY_SITES = 50
LEEWAY_KW = 0.3  # how far a battery may be from its own share
TRIES = 4


def spare_most(units: Units, held_kw: Floats, possible: Range, nodes_kw: NodesKw | None) -> None:
    """Leave most batteries as they are held. Those below a limit that this would pass get their own share."""
    wanted_kw, layout = units.battery_kw.copy(), units.layout
    if nodes_kw is None:
        units.battery_kw[:] = with_few_moves(held_kw, wanted_kw, possible)
        return
    own_kw, lowest_kw, highest_kw = nodes_kw
    exact_kw = units.exchange_kw(own_kw)
    allowed = Range(np.minimum(lowest_kw, exact_kw), np.maximum(highest_kw, exact_kw))
    for _ in range(TRIES):
        units.battery_kw[:] = with_few_moves(held_kw, wanted_kw, possible)
        exchange_kw = units.exchange_kw(own_kw)
        if not (passed := np.abs(exchange_kw - allowed.nearest(exchange_kw)) > 1e-6).any():
            return
        possible = possible.pinned(inherited(passed, layout.parent)[layout.inverter], wanted_kw)
    units.battery_kw[:] = wanted_kw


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
