"""What makes a schedule out of date before its slot has ended."""

import numpy as np

from airobe_coordinator.control.present import STEERED, Present
from airobe_coordinator.control.schedule import Schedule
from airobe_core.slots import HOUR_S

JUMP_SHARE = 0.05  # of the capacity, beyond what full power explains
RANGE_SHARE = 0.25  # of the rated power


def needs_more_sites(schedule: Schedule, present: Present) -> bool:
    """Whether a site that it does not count on can now be steered."""
    return bool((present.batteries(STEERED) & ~schedule.situation.present.batteries(STEERED)).any())


def surprise(schedule: Schedule, present: Present, now_s: float) -> str | None:
    """In a few words, for the log. `present` is of the schedule's own layout."""
    situation = schedule.situation
    then, fleet = situation.present, situation.layout.fleet
    if (present.state != then.state).any() or (present.loads.steered != then.loads.steered).any():
        return "a site has changed its mode"
    if (np.isnan(present.energy_kwh) != np.isnan(then.energy_kwh)).any():
        return "a battery has come or gone"
    rated_kw = np.maximum(fleet.max_charge_kw, fleet.max_discharge_kw)
    possible_kwh = 1.2 * rated_kw * (now_s - schedule.made_s) / HOUR_S + JUMP_SHARE * fleet.capacity_kwh
    if (np.abs(present.energy_kwh - then.energy_kwh) > possible_kwh).any():
        return "a state of charge has jumped"
    ends_kw = np.array([present.lowest_kw, present.highest_kw, then.lowest_kw, then.highest_kw])
    ends_kw = np.minimum(np.maximum(ends_kw, -rated_kw), rated_kw)
    if (np.abs(ends_kw[:2] - ends_kw[2:]) > RANGE_SHARE * rated_kw).any():
        return "a battery delivers more or less than before"
    for site, planned_on in zip(situation.layout.members, situation.needs, strict=True):
        latest = site.forecast.needs if site.forecast else None
        if latest is not planned_on and (latest or ())[1:] != (planned_on or ())[1:]:
            return "a site has new needs"
    return None
