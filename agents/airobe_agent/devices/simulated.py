"""A site with synthetic load and PV, for trying a deployment without hardware."""

import math
import random
from datetime import datetime
from zoneinfo import ZoneInfo

from airobe_agent.devices.interface import Command, Measurement, SiteRatings
from airobe_agent.devices.settings import SimulatedSettings
from airobe_core.battery import NO_BATTERY, clamp_kw, energy_after
from airobe_core.slots import DAY_S, HOUR_S

LATITUDE = math.radians(50)
STEP_S = 60.0
# A household's load at each hour of the day, relative to its mean.
MORNING = (0.55, 0.5, 0.45, 0.45, 0.45, 0.55, 0.9, 1.3, 1.2, 0.95, 0.9, 0.95)
AFTERNOON = (1.05, 0.95, 0.85, 0.9, 1.15, 1.6, 1.9, 1.8, 1.55, 1.3, 1.05, 0.75)
DAILY_SHAPE = MORNING + AFTERNOON


def _wander(seed: str, time_s: float, period_s: float) -> float:
    """Noise between 0 and 1 that drifts over about a period, and is the same whenever it is asked."""
    knot, part = divmod(time_s / period_s, 1)
    before, after = (random.Random(f"{seed} {period_s} {knot + step}").random() for step in (0, 1))
    return before + (after - before) * part


def _hour(moment: datetime) -> float:
    return moment.hour + moment.minute / 60 + moment.second / HOUR_S


def _sun_height(moment: datetime) -> float:
    """The sine of the sun's elevation, with noon at 12:00 on the local clock."""
    declination = math.radians(-23.4) * math.cos(math.tau * (moment.timetuple().tm_yday + 10) / 365)
    swing = math.cos(LATITUDE) * math.cos(declination) * math.cos(math.tau * (_hour(moment) - 12) / 24)
    return max(math.sin(LATITUDE) * math.sin(declination) + swing, 0.0)


class SimulatedSite:
    """Like a hybrid inverter, it does self-consumption when it has no valid command."""

    def __init__(self, settings: SimulatedSettings, ratings: SiteRatings) -> None:
        self._mean_load_kw = settings.mean_load_kw
        self._ratings = ratings
        self._zone = ZoneInfo(ratings.timezone)
        self._battery = ratings.battery or NO_BATTERY
        self._energy_kwh = ratings.battery.start_kwh if ratings.battery else 0.0
        self._command: Command | None = None
        self._revert_s = 0.0
        self._time_s: float | None = None

    def read(self, now_s: float) -> Measurement:
        self._advance(now_s)
        return self._measure(now_s, 1.0)

    def apply(self, command: Command, now_s: float) -> None:
        self._advance(now_s)
        self._command, self._revert_s = command, now_s + command.valid_s

    def release(self) -> bool:
        self._command = None
        return True

    def close(self) -> None:
        """There is no connection."""

    def _advance(self, now_s: float) -> None:
        time_s = now_s if self._time_s is None else max(self._time_s, now_s - DAY_S)
        while time_s < now_s:
            end_s = min(now_s, time_s + STEP_S, self._revert_s if time_s < self._revert_s else now_s)
            power_kw = self._measure(time_s, end_s - time_s).battery_kw
            hours = (end_s - time_s) / HOUR_S
            self._energy_kwh = max(float(energy_after(self._battery, self._energy_kwh, power_kw, hours)), 0)
            time_s = end_s
        self._time_s = now_s

    def _measure(self, time_s: float, seconds: float) -> Measurement:
        command = self._command if time_s < self._revert_s else None
        load_kw, available_kw = self._load_kw(time_s), self._pv_kw(time_s)
        pv_kw = available_kw
        if command and command.pv_limit_kw is not None and self._ratings.curtailable:
            pv_kw = min(pv_kw, command.pv_limit_kw)
        wanted_kw = command.battery_kw if command and command.battery_kw is not None else pv_kw - load_kw
        battery_kw = float(clamp_kw(self._battery, self._energy_kwh, wanted_kw, seconds / HOUR_S))
        return Measurement(load_kw, pv_kw, battery_kw, self._energy_kwh, available_kw - pv_kw)

    def _load_kw(self, time_s: float) -> float:
        site = self._ratings.site
        habit_s = (random.Random(site).random() - 0.5) * 2 * HOUR_S
        hour, part = divmod(_hour(datetime.fromtimestamp(time_s + habit_s, self._zone)), 1)
        shape = DAILY_SHAPE[int(hour)] * (1 - part) + DAILY_SHAPE[(int(hour) + 1) % 24] * part
        noise = 0.55 + 0.7 * _wander(site, time_s, 1800) + 0.2 * _wander(site, time_s, 20)
        return self._mean_load_kw * shape * noise

    def _pv_kw(self, time_s: float) -> float:
        # Every site is under the same sky, but single clouds pass over each at its own time.
        sky = 0.25 + 0.75 * _wander("sky", time_s, DAY_S / 2)
        clouds = 1 - 0.5 * (1 - sky) * _wander(self._ratings.site, time_s, 300)
        sun = _sun_height(datetime.fromtimestamp(time_s, self._zone))
        return (self._ratings.pv_peak_kw or 0.0) * sun * sky * clouds
