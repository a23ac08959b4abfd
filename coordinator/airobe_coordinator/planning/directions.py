"""Turn a schedule that charges and discharges at once into a choice between the two in each slot."""

import numpy as np

from airobe_coordinator.planning.program import Flags
from airobe_coordinator.planning.storage import Storage
from airobe_core.timetable import Floats

GOLDEN_RATIO = 0.618034


def fix_directions(storage: Storage, energy_kwh: Floats, wasting: Flags, fixed: Floats) -> Floats:
    """1 (charge), -1 (discharge) or 0 (free) for each slot and battery; some feasible schedule obeys them.

    The slots with any waste are fixed, and those that were `fixed` already.

    Where the schedule wastes energy, a real battery comes nearest by taking turns at full power. The turns
    are laid out backwards, since the level at the end of a cheap spell matters most.
    """
    before_kwh = np.vstack([storage.start_kwh, energy_kwh[:-1]])
    rise_kwh, fall_kwh = storage.rise_kwh, storage.fall_kwh
    # Batteries take their turns at different times, which keeps their total smooth.
    lean_kwh = (np.arange(len(storage)) * GOLDEN_RATIO + 0.5) % 1 * (rise_kwh + fall_kwh)
    wanted_kwh, charging = energy_kwh.copy(), energy_kwh >= before_kwh - 1e-9
    for slot in np.flatnonzero(wasting.any(axis=1))[::-1]:
        level_kwh, earlier = wanted_kwh[slot], max(slot - 1, 0)
        floor_kwh, ceiling_kwh = storage.floor_kwh[earlier], storage.ceiling_kwh[earlier]
        too_full = level_kwh + fall_kwh > ceiling_kwh + 0.5 * fall_kwh
        too_empty = level_kwh - rise_kwh < floor_kwh - 0.5 * rise_kwh
        charges = too_full | (~too_empty & (level_kwh + fall_kwh - lean_kwh > before_kwh[slot]))
        charging[slot] = np.where(wasting[slot], charges, charging[slot])
        if slot:
            came_from_kwh = np.clip(
                level_kwh + np.where(charges, -rise_kwh, fall_kwh), floor_kwh, ceiling_kwh
            )
            wanted_kwh[slot - 1] = np.where(wasting[slot], came_from_kwh, wanted_kwh[slot - 1])
    step_kwh = storage.steps_kwh(storage.follow(wanted_kwh))
    chosen = np.where(np.abs(step_kwh) > 1e-9, np.sign(step_kwh), np.where(charging, 1.0, -1.0))
    return np.where((wasting | (fixed != 0)).any(axis=1, keepdims=True), chosen, 0.0)
