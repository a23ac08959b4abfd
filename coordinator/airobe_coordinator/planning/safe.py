"""Plans that need no solver."""

import numpy as np

from airobe_coordinator.planning.bound import battery_bound, grid_bound
from airobe_coordinator.planning.task import Outcome, Task, best
from airobe_core.battery import energy_after
from airobe_core.timetable import Floats


def plan_safely(task: Task) -> Outcome:
    """The best of three rules: rest, only defend the limits, or pooled self-consumption."""
    problem, storage = task.problem, task.storage
    lowest_kw, highest_kw = task.least_grid_kw, task.import_limit_kw
    balanced_kw = np.clip(0, lowest_kw, highest_kw)
    rules = steer(task, lowest_kw, highest_kw), steer(task, balanced_kw, balanced_kw)
    schedule = best(task.idle, *(task.schedule(energy_kwh, np.zeros(task.slots)) for energy_kwh in rules))
    price = np.where(problem.net_kw > 0, problem.import_price, problem.export_price)
    worth = np.broadcast_to(np.median(price), storage.floor_kwh.shape)
    bound = battery_bound(storage, price, worth, problem.end_value)
    bound += grid_bound(task, price, np.zeros((task.slots, len(problem.peak_charges))))
    return Outcome(schedule, bound, "safe")


def steer(task: Task, lowest_kw: Floats, highest_kw: Floats, wanted_kwh: Floats | None = None) -> Floats:
    """Follow the wanted levels, or rest, but leave them as far as it takes to keep the exchange in range.

    The batteries share a correction by how far each can go.
    """
    storage = task.storage
    energy_kwh, level_kwh = np.empty_like(storage.floor_kwh), storage.start_kwh
    for slot, net_kw in enumerate(task.problem.net_kw):
        least_kwh, most_kwh = storage.reach_kwh(slot, level_kwh)
        next_kwh = np.clip(level_kwh if wanted_kwh is None else wanted_kwh[slot], least_kwh, most_kwh)
        power_kw = storage.power_kw(next_kwh - level_kwh)
        grid_kw = net_kw + power_kw.sum()
        if change_kw := min(max(grid_kw, lowest_kw[slot]), highest_kw[slot]) - grid_kw:
            range_kw = storage.power_kw((most_kwh if change_kw > 0 else least_kwh) - level_kwh) - power_kw
            power_kw += range_kw * min(abs(change_kw) / max(abs(range_kw.sum()), 1e-12), 1)
            next_kwh = energy_after(storage.fleet, level_kwh, power_kw, task.hours)
        level_kwh = energy_kwh[slot] = next_kwh
    return energy_kwh
