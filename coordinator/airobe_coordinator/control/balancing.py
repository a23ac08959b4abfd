"""Between plans: correct the running slot's setpoints from live readings.

The plan is cheapest for one net demand, but its marginal price holds more widely. Where the planned
exchange sits at a knee of the cost (zero, the commitment, a limit, the month's peak), stored energy is
worth more than the one side and less than the other, so batteries hold the exchange there. Between
two knees they keep their planned power, and act only to stop the exchange from crossing either.

The correction is fed forward from load and PV, never back from the batteries' own response, so late
readings make it late but cannot make it oscillate.
"""

import numpy as np

from airobe_coordinator.control.present import Present
from airobe_coordinator.control.schedule import Schedule, limit_kw
from airobe_core.battery import power_range_kw
from airobe_core.terms import Grid
from airobe_core.timetable import Floats

AT_KNEE_KW = 1e-3
# A load derived from meters that are read at different moments echoes the battery. Halving damps that.
SMOOTHING = 0.5
DEADBAND_KW = 0.05  # for one site; many sites' small errors mostly cancel, so it grows as their root
SHORT_HOURS = 1 / 60


class Balancer:
    """For one schedule's first slot."""

    def __init__(self, schedule: Schedule, grid: Grid) -> None:
        self._schedule = schedule
        self._highest_kw = np.inf if grid.import_limit_kw is None else grid.import_limit_kw
        self._lowest_kw = -np.inf if grid.export_limit_kw is None else -grid.export_limit_kw
        self._smoothed_kw = float(schedule.problem.tree.net_kw[0, 0])
        planned_kw, knees_kw = schedule.plan.grid_kw[0], schedule.knees_kw
        self._floor_kw = max((k for k in knees_kw if k <= planned_kw + AT_KNEE_KW), default=-np.inf)
        self._ceiling_kw = min((k for k in knees_kw if k >= planned_kw - AT_KNEE_KW), default=np.inf)
        self._planned = self._in_force = (
            schedule.plan.power_kw[:, 0],
            schedule.pv_limit_kw(slice(1))[:, 0],
        )

    def correct(self, present: Present) -> tuple[Floats, Floats]:
        """Each site's battery power and PV limit (NaN for none). Small changes wait, but for a limit."""
        net_kw = np.where(
            np.isnan(present.net_kw), self._schedule.outlook.mean_kw[:, 0], present.net_kw
        ).sum()
        net_kw += present.unsteered_kw.sum()
        self._smoothed_kw += SMOOTHING * (net_kw - self._smoothed_kw)
        pv_kw = np.nan_to_num(present.pv_kw) * (present.curtailable & ~present.shadow)
        battery_kw, limits_kw = self._best(present, net_kw, pv_kw)

        old_kw, old_limits_kw = self._in_force
        grid_kw = net_kw + old_kw[~present.shadow].sum() + _curtailed_kw(pv_kw, old_limits_kw)
        moved_kw = np.abs(battery_kw - old_kw).sum() + np.nansum(np.abs(limits_kw - old_limits_kw))
        if (
            moved_kw > DEADBAND_KW * np.sqrt(len(old_kw))
            or (np.isnan(limits_kw) != np.isnan(old_limits_kw)).any()
            or not self._lowest_kw - AT_KNEE_KW <= grid_kw <= self._highest_kw + AT_KNEE_KW
        ):
            self._in_force = (battery_kw, limits_kw)
        return self._in_force

    def _best(self, present: Present, net_kw: float, pv_kw: Floats) -> tuple[Floats, Floats]:
        steered, (planned_kw, planned_limits_kw) = ~present.shadow, self._planned
        short_range_kw = power_range_kw(present.fleet, present.energy_kwh, SHORT_HOURS)
        battery_kw = np.clip(planned_kw, *short_range_kw) * steered
        curtailed_kw = _curtailed_kw(pv_kw, planned_limits_kw)

        devices_kw, smoothed_kw = battery_kw.sum() + curtailed_kw, self._smoothed_kw
        wanted_kw = np.clip(smoothed_kw + devices_kw, self._floor_kw, self._ceiling_kw) - smoothed_kw
        # A limit cannot wait for the smoothing.
        change_kw = np.clip(wanted_kw, self._lowest_kw - net_kw, self._highest_kw - net_kw) - devices_kw

        released_kw = min(max(-change_kw, 0), curtailed_kw)  # the sun is cheaper than a battery
        change_kw += released_kw
        curtailed_kw -= released_kw
        # First by what each could keep up for a slot, which spares those that are nearly full or empty.
        slot_range_kw = power_range_kw(present.fleet, present.energy_kwh, self._schedule.problem.hours[0])
        for lowest_kw, highest_kw in (slot_range_kw, short_range_kw):
            room_kw = highest_kw - battery_kw if change_kw > 0 else battery_kw - lowest_kw
            room_kw = np.maximum(room_kw, 0) * steered
            share = np.sign(change_kw) * min(abs(change_kw) / max(room_kw.sum(), 1e-9), 1)
            battery_kw += share * room_kw
            change_kw -= share * room_kw.sum()

        if self._schedule.prices.columns["export_price"][0] < 0:
            curtailed_kw += max(change_kw, 0)
        curtailed_kw = max(curtailed_kw, self._lowest_kw - net_kw - battery_kw.sum())
        share = min(curtailed_kw / max(pv_kw.sum(), 1e-9), 1)
        return np.where(steered, battery_kw, planned_kw), limit_kw(pv_kw, share * pv_kw)


def _curtailed_kw(pv_kw: Floats, limits_kw: Floats) -> float:
    return float(np.nansum(np.maximum(pv_kw - limits_kw, 0)))
