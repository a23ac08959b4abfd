"""Which steered loads must wait, when the batteries cannot hold an import limit."""

import numpy as np

from airobe_coordinator.control.present import Loads
from airobe_coordinator.control.units import NodesKw, Range, Units
from airobe_coordinator.planning.steering import keep_limits
from airobe_core.timetable import Floats

MOST_TIERS = 16  # of urgency; loads within one tier give way in proportion


def load_limits_kw(
    units: Units,
    nodes_kw: NodesKw,
    batteries: Range,
    loads: Loads,
    drawn_kw: Floats,
    wanted_kw: Floats,
    slot_means: bool,
) -> Floats:
    """For each load the most that it may draw, or NaN. Those with the most slack give way first.

    `drawn_kw` is what the nodes' own net demand includes, and `wanted_kw` each load's mean from now on.
    """
    layout, (own_kw, _, highest_kw) = units.layout, nodes_kw
    node, least_kw = layout.meter[layout.load_site], np.array([load.min_kw for _, load in layout.loads])
    if not slot_means:  # a low mean is made of spells at the least power, or of a relay's full power
        wanted_kw = np.maximum(np.where(wanted_kw > 0.01, np.maximum(wanted_kw, least_kw), 0), drawn_kw)
    helping_kw = np.minimum(batteries.lowest_kw, units.battery_kw)
    own_kw = (
        own_kw
        - np.bincount(node, drawn_kw, len(own_kw))
        + np.bincount(layout.inverter, helping_kw, len(own_kw))
    )
    bounds_kw, allowed_kw = (own_kw, np.full(len(own_kw), -np.inf), highest_kw), wanted_kw.copy()
    running = np.flatnonzero(wanted_kw > 0)
    order = running[np.argsort(-loads.slack_hours[running], kind="stable")]
    for tier in np.array_split(order, max(min(len(order), MOST_TIERS), 1)):
        lowest_kw = allowed_kw.copy()
        lowest_kw[tier] = 0
        if not keep_limits(layout.parent, bounds_kw, node, allowed_kw, lowest_kw, allowed_kw.copy(), 0):
            break
        if not slot_means:
            allowed_kw[(allowed_kw < wanted_kw) & (allowed_kw < least_kw - 1e-6)] = 0
    return np.where(allowed_kw < wanted_kw - 1e-6, allowed_kw.clip(0), np.nan)
