"""Each battery's cheapest schedule at given prices, and the lower bound that follows from it."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.planning.exchange import Exchange
from airobe_coordinator.planning.storage import Storage
from airobe_coordinator.planning.task import Task
from airobe_core.timetable import Floats

# So many batteries are worked on at once, which keeps the arrays in the processor's cache.
BATCH = 256


@dataclass(frozen=True)
class Response:
    energy_kwh: Floats  # (slot, battery)
    cost: float  # no feasible schedules cost less at these prices


def respond(storage: Storage, price: Floats, end_value: float, direction: Floats | float = 0.0) -> Response:
    """Exact, except where a price is so low that waste pays: there a battery may share the slot between
    charging and discharging, unless `direction` (1 or -1) allows only one of them."""
    fleet = storage.fleet
    rise_kwh = np.broadcast_to(storage.rise_kwh * (np.asarray(direction) >= 0), storage.floor_kwh.shape)
    fall_kwh = np.broadcast_to(storage.fall_kwh * (np.asarray(direction) <= 0), storage.floor_kwh.shape)
    # What a stored kWh costs to put in, and earns when taken out.
    buy = price[:, None] / fleet.charge_efficiency
    sell = (price[:, None] - fleet.wear_cost) * fleet.discharge_efficiency
    # Where waste pays, the cost of a step lies on the chord from full discharge to full charge.
    wasteful = sell > buy
    chord = (buy * rise_kwh + sell * fall_kwh) / np.maximum(rise_kwh + fall_kwh, 1e-300)
    waste_cost = ((buy - chord) * rise_kwh).sum(where=wasteful)
    buy, sell = np.where(wasteful, chord, buy), np.where(wasteful, chord, sell)

    slots, count = buy.shape
    aim_kwh = np.empty((slots, 2, count))
    for first in range(0, count, BATCH):
        batch = np.s_[..., first : first + BATCH]
        arrays = (buy, sell, rise_kwh, fall_kwh, storage.floor_kwh, storage.ceiling_kwh)
        aim_kwh[batch] = _aims_kwh(end_value, *(array[batch] for array in arrays))

    energy_kwh, level_kwh = np.empty((slots, count)), storage.start_kwh
    for slot, (charge_to_kwh, discharge_to_kwh) in enumerate(aim_kwh):
        wanted_kwh = np.minimum(np.maximum(level_kwh, charge_to_kwh), discharge_to_kwh)
        level_kwh = np.minimum(np.maximum(wanted_kwh, level_kwh - fall_kwh[slot]), level_kwh + rise_kwh[slot])
        energy_kwh[slot] = level_kwh
    step_kwh = storage.steps_kwh(energy_kwh)
    cost = np.maximum(step_kwh * buy, step_kwh * sell).sum() + waste_cost - end_value * level_kwh.sum()
    return Response(energy_kwh, float(cost))


def _aims_kwh(
    end_value: float, buy: Floats, sell: Floats, rise: Floats, fall: Floats, floor: Floats, ceiling: Floats
) -> Floats:
    """(slot, 2, battery): the level worth charging up to, and the level worth discharging down to.

    Dynamic programming, backwards. The value of stored energy is concave, so for any threshold there is
    one level at which a further kWh stops being worth it. A slot earlier that level is lower by a full
    charge if the slot sells energy for less than the threshold, and higher by a full discharge if it
    pays more. Only the slots' own prices are needed as thresholds.
    """
    # A hair apart, so that a battery rests when moving gains nothing.
    threshold = np.stack([np.nextafter(buy, np.inf), np.nextafter(sell, -np.inf)], axis=1)
    level = np.where(threshold < end_value, ceiling[-1], floor[-1])
    for slot in range(len(buy) - 1, 0, -1):
        earlier, levels = threshold[:slot], level[:slot]
        levels -= (earlier > buy[slot]) * rise[slot]
        levels += (earlier < sell[slot]) * fall[slot]
        np.maximum(levels, floor[slot - 1], out=levels)
        np.minimum(levels, ceiling[slot - 1], out=levels)
    return level


def grid_bound(task: Task, exchange: Exchange, price: Floats, peak_duals: Floats) -> float:
    """With the batteries' response to the same prices, a lower bound on the merit of any schedule.

    The power balance is priced instead of enforced (Lagrangian relaxation), and each peak charge is
    spread over its slots in proportion to `peak_duals`, shaped (slot, peak).
    """
    corner_kw = exchange.corner_kw.T
    merit = (task.hourly_merit(corner_kw) - price * corner_kw) * task.hours
    for peak, duals in zip(task.problem.peak_charges, peak_duals.T, strict=True):
        share = np.maximum(duals, 0) * peak.slots
        if share.sum() > peak.price_per_kw:
            share *= peak.price_per_kw / share.sum()
        merit += share * (corner_kw - peak.paid_kw)
    curtailment = np.minimum(price + task.curtail_cost, 0) @ task.curtailable_kw
    return float(merit.min(axis=0).sum() + (price @ task.problem.net_kw + curtailment) * task.hours)
