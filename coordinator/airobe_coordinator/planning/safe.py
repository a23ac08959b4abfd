"""A plan that needs no solver: the best of a few simple rules."""

import numpy as np

from airobe_coordinator.planning.response import grid_bound, respond
from airobe_coordinator.planning.task import Outcome, Schedule, Task, best
from airobe_core.timetable import Floats


def plan_safely(task: Task, failure: str) -> Outcome:
    """Idle, defend the limits only, or pooled self-consumption."""
    problem = task.problem
    aims_kw = (problem.net_kw, np.zeros(task.slots))
    rules = [_steer(task, np.clip(aim, -task.export_limit_kw, task.import_limit_kw)) for aim in aims_kw]
    price = np.where(problem.net_kw > 0, problem.import_price, problem.export_price)
    no_peaks = np.zeros((task.slots, len(problem.peak_charges)))
    bound = respond(task.storage, price, problem.end_value).cost
    bound += grid_bound(task, task.exchange, price, no_peaks)
    return Outcome(best(task.idle, *rules), bound, "safe", failure)


def _steer(task: Task, aim_kw: Floats) -> Schedule:
    """Slot by slot, bring the exchange as near the aim as it goes. Batteries share by what they can do."""
    storage = task.storage
    energy_kwh, level_kwh = np.empty_like(storage.floor_kwh), storage.start_kwh
    for slot, wanted_kw in enumerate(aim_kw - task.problem.net_kw):
        least_kwh, most_kwh = storage.reach_kwh(slot, level_kwh)
        rest_kwh = np.clip(level_kwh, least_kwh, most_kwh)
        rest_kw = storage.power_kw(rest_kwh - level_kwh).sum()
        utmost_kwh = most_kwh if wanted_kw > rest_kw else least_kwh
        range_kw = storage.power_kw(utmost_kwh - level_kwh).sum() - rest_kw
        share = np.clip((wanted_kw - rest_kw) / range_kw, 0, 1) if range_kw else 0.0
        level_kwh = energy_kwh[slot] = rest_kwh + share * (utmost_kwh - rest_kwh)
    return task.schedule(energy_kwh, np.zeros(task.slots))
