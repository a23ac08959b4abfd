"""Noticing wrong units and signs, which look like ordinary numbers to everything downstream."""

import math
from collections import Counter

from airobe_agent.devices.driver import Signal
from airobe_agent.devices.interface import SiteRatings
from airobe_agent.devices.worker import Observation
from airobe_core.battery import NO_BATTERY

OVER_RATING = 1.5  # PV overshoots its peak at cloud edges, and batteries have short-term ratings
NOISE_KW = 0.2  # standby power and meter offsets
HOUSE_KW = 100.0  # more than a house connection carries, less than a house's base load in W
STRIKES = 3  # one wild value is a glitch; so many in a row are a mistake
DISTRUST_S = 900.0
FAINT_LOAD_KW = 0.01
FAINT_S = 600.0
UNMISSABLE_KW = 1.0  # a move of the PV or the battery that any meter shows
FROZEN_S = 60.0  # far beyond a meter's lag
FROZEN_BY_ITSELF_S = 600.0  # an inverter that runs itself does hold the meter nearly still


class Lasting:
    """Whether something has been true without a break for so long."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since_s = math.inf

    def __call__(self, true_now: bool, now_s: float) -> bool:
        self._since_s = min(self._since_s, now_s) if true_now else math.inf
        return now_s - self._since_s >= self._seconds


class FrozenMeter:
    """Whether a grid meter repeats one number while the PV or the battery moves.

    The load that is derived from it then moves too, so it looks alive, and a battery that follows runs away.
    """

    def __init__(self) -> None:
        self._grid_kw, self._supply_kw, self._moved_s, self._frozen = math.nan, 0.0, math.inf, False

    def __call__(self, grid: Observation, supply_kw: float, exogenous: bool) -> bool:
        if grid.number != self._grid_kw or abs(grid.number) < FAINT_LOAD_KW:  # zero is held on purpose
            self._grid_kw, self._supply_kw, self._moved_s = grid.number, supply_kw, math.inf
            self._frozen = False
        elif abs(supply_kw - self._supply_kw) > UNMISSABLE_KW:
            self._moved_s = min(self._moved_s, grid.time_s)
        self._frozen |= grid.time_s - self._moved_s >= (FROZEN_S if exogenous else FROZEN_BY_ITSELF_S)
        return self._frozen


class Ranges:
    """A signal that stays out of range is refused for a while: its small values are just as wrong."""

    def __init__(self, ratings: SiteRatings) -> None:
        pv_kw, battery = ratings.pv_peak_kw or 0.0, ratings.battery or NO_BATTERY
        wind_kw = ratings.wind_peak_kw or 0.0
        battery_kw, below_zero = (
            max(battery.max_charge_kw, battery.max_discharge_kw),
            max(NOISE_KW, 0.02 * pv_kw),
        )
        # Each signal's lowest and largest number, and the key that sets the largest.
        self._bounds: dict[Signal, tuple[float, float, str]] = {
            "soc_pct": (-below_zero, 101.0, "scale"),
            "energy_kwh": (-below_zero, OVER_RATING * battery.capacity_kwh, "capacity_kwh"),
            "pv_kw": (-below_zero, OVER_RATING * pv_kw + NOISE_KW, "pv_peak_kw"),
            "wind_kw": (-max(NOISE_KW, 0.05 * wind_kw), OVER_RATING * wind_kw + NOISE_KW, "wind_peak_kw"),
            "curtailed_kw": (-below_zero, OVER_RATING * (pv_kw + wind_kw) + NOISE_KW, "pv_peak_kw"),
            "battery_kw": (-math.inf, OVER_RATING * battery_kw + NOISE_KW, "[battery]"),
        }
        self._site_kw = max(HOUSE_KW, 3 * (pv_kw + wind_kw + battery_kw))
        self._strikes: Counter[tuple[str, Signal]] = Counter()
        self._distrusted: dict[tuple[str, Signal], tuple[float, str]] = {}

    def fault(
        self, device: str, signal: Signal, number: float, max_kw: float | None, now_s: float
    ) -> str | None:
        """Why the number is not to be used, if it is not."""
        # A load may dip below zero for a moment, and is judged once it has been put together.
        lowest, largest, setting = self._bounds.get(signal) or (-math.inf, max_kw or self._site_kw, "max_kw")
        fault = None
        if abs(number) > largest:
            mix_up = "check its unit" if signal == "soc_pct" else "check its unit (W taken for kW?)"
            fault = f"{signal} is more than the site can have; {mix_up} and {setting}"
        elif number < lowest:
            fault = f"{signal} is negative; check its sign"
        elif not self._strikes:
            return None
        key = (device, signal)
        self._strikes[key] = self._strikes[key] + 1 if fault else 0
        if fault and self._strikes[key] >= STRIKES:
            self._distrusted[key] = (now_s, fault)
        since_s, earlier = self._distrusted.get(key, (-math.inf, None))
        return fault or (earlier if abs(now_s - since_s) < DISTRUST_S else None)
