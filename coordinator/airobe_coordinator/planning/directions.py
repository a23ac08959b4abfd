"""Turn a schedule that charges and discharges at once into a choice between the two in each slot."""

import numpy as np

from airobe_coordinator.planning.prepared import Candidate, PreparedProblem
from airobe_coordinator.planning.problem import Flags
from airobe_core.timetable import Floats

GOLDEN_RATIO = 0.618034


def fix_directions(prepared: PreparedProblem, near: Candidate, wasting: Flags, fixed: Floats) -> Floats:
    """1 (charge), -1 (discharge) or 0 (free) for each store and slot; some feasible schedule obeys them.

    The slots with any waste are fixed, and those that were `fixed` already.

    Where the relaxation wastes energy, a real store comes nearest by taking turns at full power. The turns
    are laid out backwards, since the level at the end of a cheap spell matters most.
    """
    storage = prepared.storage
    rise_kwh = storage.max_charge_kw * storage.stored_kwh_per_kw - storage.drain_kwh
    fall_kwh = storage.max_discharge_kw * storage.drawn_kwh_per_kw + storage.drain_kwh
    before_kwh = storage.kept_kwh(near.energy_kwh)
    # Stores take their turns at different times, which keeps their total smooth.
    phase = (np.arange(len(wasting)) * GOLDEN_RATIO + 0.5) % 1
    wanted_kwh, charging = near.energy_kwh.copy(), near.power_kw >= -1e-9
    for slot in np.flatnonzero(wasting.any(axis=0))[::-1]:
        level, rise, fall, wastes = (
            wanted_kwh[:, slot],
            rise_kwh[:, slot],
            fall_kwh[:, slot],
            wasting[:, slot],
        )
        floor, ceiling = (table[:, max(slot - 1, 0)] for table in (storage.floor_kwh, storage.ceiling_kwh))
        too_full, too_empty = level + 0.5 * fall > ceiling, level - 0.5 * rise < floor
        charges = too_full | (~too_empty & (level + fall - phase * (rise + fall) > before_kwh[:, slot]))
        charging[:, slot] = np.where(wastes, charges, charging[:, slot])
        if slot:
            came_from = np.clip(level + np.where(charges, -rise, fall), floor, ceiling)
            wanted_kwh[:, slot - 1] = np.where(wastes, came_from, wanted_kwh[:, slot - 1])
    power_kw = prepared.candidate(wanted_kwh, near.unmet_kwh, near.curtailed_kw, steer_stores=True).power_kw
    chosen = np.where(np.abs(power_kw) > 1e-9, np.sign(power_kw), np.where(charging, 1.0, -1.0))
    return np.where((wasting | (fixed != 0)).any(axis=0), chosen, 0.0)
