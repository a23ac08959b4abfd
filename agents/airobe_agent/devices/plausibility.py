"""Noticing wrong units and signs, which look like ordinary numbers to everything downstream."""

import math
from collections import Counter

from airobe_agent.devices.driver import Signal
from airobe_agent.devices.interface import SiteRatings
from airobe_core.battery import NO_BATTERY, Battery
from airobe_core.slots import HOUR_S

OVER_RATING = 1.5  # PV overshoots its peak at cloud edges, and batteries have short-term ratings
NOISE_KW = 0.2  # standby power and meter offsets
HOUSE_KW = 100.0  # more than a house connection carries, less than a house's base load in W
STRIKES = 3  # one wild value is a glitch; so many in a row are a mistake
DISTRUST_S = 900.0
OPPOSED_S = 60.0
ASTRAY_S = 300.0
FAINT_LOAD_KW = 0.01
FAINT_S = 600.0


class Lasting:
    """Whether something has been true without a break for so long."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since_s = math.inf

    def __call__(self, true_now: bool, now_s: float) -> bool:
        self._since_s = min(self._since_s, now_s) if true_now else math.inf
        return now_s - self._since_s >= self._seconds


class Ranges:
    """A signal that stays out of range is refused for a while: its small values are just as wrong."""

    def __init__(self, ratings: SiteRatings) -> None:
        self._pv_kw = ratings.pv_peak_kw or 0.0
        self._battery = ratings.battery or NO_BATTERY
        self._strikes: Counter[tuple[str, Signal]] = Counter()
        self._distrusted: dict[tuple[str, Signal], tuple[float, str]] = {}

    def fault(
        self, device: str, signal: Signal, number: float, max_kw: float | None, now_s: float
    ) -> str | None:
        key = (device, signal)
        fault = self._out_of_range(signal, number, max_kw)
        self._strikes[key] = self._strikes[key] + 1 if fault else 0
        if fault and self._strikes[key] >= STRIKES:
            self._distrusted[key] = (now_s, fault)
        since_s, earlier = self._distrusted.get(key, (-math.inf, None))
        return fault or (earlier if abs(now_s - since_s) < DISTRUST_S else None)

    def _out_of_range(self, signal: Signal, number: float, max_kw: float | None) -> str | None:
        largest, key = self._largest(signal, max_kw)
        if abs(number) > largest:
            mix_up = "check its unit" if signal == "soc_pct" else "check its unit (W taken for kW?)"
            return f"{signal} is more than the site can have; {mix_up} and {key}"
        # A load may dip below zero for a moment, and is judged once it has been put together.
        if signal in ("pv_kw", "soc_pct", "energy_kwh") and number < -max(NOISE_KW, 0.02 * self._pv_kw):
            return f"{signal} is negative; check its sign"
        return None

    def _largest(self, signal: Signal, max_kw: float | None) -> tuple[float, str]:
        battery_kw = max(self._battery.max_charge_kw, self._battery.max_discharge_kw)
        if signal == "soc_pct":
            return 101.0, "scale"
        if signal == "energy_kwh":
            return OVER_RATING * self._battery.capacity_kwh, "capacity_kwh"
        if signal == "pv_kw":
            return OVER_RATING * self._pv_kw + NOISE_KW, "pv_peak_kw"
        if signal == "battery_kw":
            return OVER_RATING * battery_kw + NOISE_KW, "[battery]"
        return max_kw or max(HOUSE_KW, 3 * (self._pv_kw + battery_kw)), "max_kw"


class BatteryWatch:
    """Holds the battery's power against its setpoint, and against its stored energy."""

    def __init__(self, battery: Battery) -> None:
        self.warning: str | None = None
        self._capacity_kwh = battery.capacity_kwh
        self._clear_kw = max(NOISE_KW, 0.05 * battery.max_discharge_kw)
        self._opposed = Lasting(OPPOSED_S)
        self._astray = Lasting(ASTRAY_S)
        self._reversed = (-math.inf, "")
        self._stuck = False
        self._last_s = self._start_kwh = self._moved_kwh = math.nan

    def reversed(self, now_s: float) -> bool:
        """With a sign the wrong way round, steering does the opposite of what is meant."""
        return abs(now_s - self._reversed[0]) < DISTRUST_S

    def watch(self, set_kw: float | None, power_kw: float | None, kwh: float | None, now_s: float) -> None:
        opposed = astray = False
        if set_kw is not None and power_kw is not None:
            opposed = set_kw * power_kw < 0 and min(abs(set_kw), abs(power_kw)) >= self._clear_kw
            astray = abs(power_kw - set_kw) > max(2 * self._clear_kw, abs(set_kw) / 2)
        if self._opposed(opposed, now_s):
            self._reversed = (
                now_s,
                "runs against its setpoint; check the signs of battery_kw and its command",
            )
        self._follow_energy(power_kw, kwh, now_s)

        self.warning = None
        if self._stuck:
            self.warning = "the battery's charge does not move with its power; check soc_pct and capacity_kwh"
        if self._astray(astray, now_s):
            self.warning = "the battery does not follow its setpoint; check the units and the device's limits"
        if self.reversed(now_s):
            self.warning = f"the battery is left alone, as it {self._reversed[1]}"

    def _follow_energy(self, power_kw: float | None, kwh: float | None, now_s: float) -> None:
        elapsed_s, self._last_s = now_s - self._last_s, now_s
        if power_kw is None or kwh is None or not 0 <= elapsed_s < ASTRAY_S or math.isnan(self._start_kwh):
            self._start_kwh, self._moved_kwh = math.nan if kwh is None else kwh, 0.0
            return
        if abs(power_kw) >= self._clear_kw:
            self._moved_kwh += power_kw * elapsed_s / HOUR_S
        # A fifth of the capacity is far more than steps in the reported charge and standby losses.
        if abs(self._moved_kwh) > self._capacity_kwh / 5:
            share = (kwh - self._start_kwh) / self._moved_kwh
            self._stuck = abs(share) < 0.1
            if share < -0.5:
                self._reversed = (now_s, "fills when it seems to discharge; check the sign of battery_kw")
            self._start_kwh, self._moved_kwh = kwh, 0.0
