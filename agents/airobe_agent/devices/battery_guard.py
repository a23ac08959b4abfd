"""The guards between the agent and one battery: its state of charge, its signs, and what it delivers."""

import math

from airobe_agent.devices.delivery import OFFSET_KW, RESPONSE_S, Delivery, tolerance_kw
from airobe_agent.devices.plausibility import DISTRUST_S, NOISE_KW, Lasting
from airobe_core.battery import Battery
from airobe_core.slots import HOUR_S

JUMP_SHARE = 0.025  # of the capacity: whole percents step by 0.01, and by twice that when one is skipped
JUMP_BELIEVED_S = 120.0  # glitches last seconds; a level that stays is the BMS's new calibration
LONGEST_GAP_S = 300.0
REPORTED_AFTER_S = 60.0
AT_END_KW = 0.05
PROBE_BEYOND_TOLERANCE_KW = 0.1


class LevelFilter:
    """The stored energy. Through a jump that physics forbids, it is counted on from the battery's power."""

    def __init__(self, battery: Battery) -> None:
        self.doubted = False
        self._capacity_kwh = battery.capacity_kwh
        self._fastest_kw = 1.5 * max(battery.max_charge_kw, battery.max_discharge_kw)
        self._kwh = self._time_s = self._trusted_since_s = self._agreed_s = math.nan
        self._former_kwh = math.nan  # the level before a jump that was believed, counted on

    def energy_kwh(self, reported_kwh: float, power_kw: float | None, now_s: float) -> float:
        elapsed_s, self._time_s = now_s - self._time_s, now_s
        if 0 <= elapsed_s < LONGEST_GAP_S:
            # Some batteries report their level only once a minute.
            possible_kwh = JUMP_SHARE * self._capacity_kwh + self._fastest_kw * max(elapsed_s, 60) / HOUR_S
            self._former_kwh += (power_kw or 0.0) * elapsed_s / HOUR_S
            returns = abs(reported_kwh - self._kwh) > possible_kwh >= abs(reported_kwh - self._former_kwh)
            if returns and now_s - self._trusted_since_s < DISTRUST_S:  # it was a long glitch
                self._kwh, self._former_kwh = reported_kwh, self._kwh
            if abs(reported_kwh - self._kwh) <= possible_kwh:
                self._kwh, self._agreed_s, self.doubted = reported_kwh, now_s, False
                return reported_kwh
            # The first level may itself have been the glitch, so it is defended no longer than it stood.
            if now_s - self._agreed_s < min(JUMP_BELIEVED_S, self._agreed_s - self._trusted_since_s + 10):
                counted_kwh = self._kwh + (power_kw or 0.0) * elapsed_s / HOUR_S
                self._kwh, self.doubted = min(max(counted_kwh, 0.0), self._capacity_kwh), True
                return self._kwh
        self._former_kwh = self._kwh if 0 <= elapsed_s < LONGEST_GAP_S else math.nan
        self._kwh, self.doubted = reported_kwh, False
        self._trusted_since_s = self._agreed_s = now_s
        return reported_kwh


class BatteryGuard:
    """Holds a battery's power against its commands, and against its stored energy."""

    def __init__(self, battery: Battery) -> None:
        self.warning: str | None = None
        self.delivery = Delivery(battery)
        self.moved_kwh = 0.0  # since the reported level last changed
        self._battery = battery
        self._clear_kw = max(NOISE_KW, 0.05 * battery.max_discharge_kw)
        self._level = LevelFilter(battery)
        self._astray = Lasting(REPORTED_AFTER_S)
        self._reversed = (-math.inf, "")
        self._trial: tuple[float, float] | None = None  # a command that tests the sign, and since when
        self._tried_s = -math.inf
        self._stuck = False
        self._last_s = self._last_kwh = self._start_kwh = self._net_kwh = math.nan

    def reversed(self, now_s: float) -> bool:
        """With a sign the wrong way round, steering does the opposite of what is meant."""
        return abs(now_s - self._reversed[0]) < DISTRUST_S

    def watch(self, power_kw: float | None, reported_kwh: float | None, now_s: float) -> float | None:
        """Returns the stored energy to go by."""
        kwh = None if reported_kwh is None else self._level.energy_kwh(reported_kwh, power_kw, now_s)
        missed_kw = 0.0
        if power_kw is not None:
            missed_kw = self.delivery.observe(power_kw, now_s)
            if missed_kw or self._trial:
                self._test_sign(power_kw, now_s)
        self._follow_energy(power_kw, reported_kwh, now_s)

        self.warning = None
        if self._astray(missed_kw != 0, now_s) and power_kw is not None:
            self.warning = f"the battery does not follow its setpoint: {self._symptom(power_kw, missed_kw)}"
        elif self._stuck:
            self.warning = "the state of charge does not move with the power; check soc_pct and capacity_kwh"
        elif kwh is not None and self._level.doubted:
            self.warning = "the state of charge jumped further than the battery can move, and is not believed"
        if self.reversed(now_s):
            self.warning = f"the battery is left alone, as it {self._reversed[1]}"
            return None
        return kwh

    def steer(self, wanted_kw: float | None, now_s: float) -> float | None:
        """The power to write. At the end of a narrowed range it asks a little more, to see a recovery."""
        delivery, told_kw = self.delivery, wanted_kw
        if wanted_kw is None or self.reversed(now_s):
            told_kw = self._trial = None
        elif self._trial:
            told_kw = self._trial[0]
        elif delivery.narrowed:
            lowest_kw, highest_kw = delivery.lowest_kw, delivery.highest_kw
            told_kw = min(max(wanted_kw, lowest_kw), highest_kw)
            probe_kw = tolerance_kw(told_kw) * 1.1 + PROBE_BEYOND_TOLERANCE_KW
            # Only in the direction that is wanted, which the agent has found safe for the battery.
            # An end that is only standby power beyond zero must not keep the probe from crossing it.
            if wanted_kw <= lowest_kw + AT_END_KW and lowest_kw > OFFSET_KW * (wanted_kw < 0):
                told_kw = max(min(wanted_kw, told_kw - probe_kw), 0.0)
            elif wanted_kw >= highest_kw - AT_END_KW and highest_kw < -OFFSET_KW * (wanted_kw > 0):
                told_kw = min(max(wanted_kw, told_kw + probe_kw), 0.0)
            elif wanted_kw >= highest_kw - AT_END_KW and wanted_kw > 0:
                told_kw = min(told_kw + probe_kw, self._battery.max_charge_kw)
            elif wanted_kw <= lowest_kw + AT_END_KW and wanted_kw < 0:
                told_kw = max(told_kw - probe_kw, -self._battery.max_discharge_kw)
            elif not lowest_kw <= wanted_kw <= highest_kw:
                told_kw = wanted_kw
        delivery.tell(told_kw, now_s)
        return told_kw

    def _test_sign(self, power_kw: float, now_s: float) -> None:
        """A flipped sign mirrors every command. A battery that calibrates mirrors one at most, by chance."""
        if self._trial:
            trial_kw, since_s = self._trial
            if abs(now_s - since_s) >= RESPONSE_S:
                self._trial = None
                if abs(power_kw + trial_kw) <= abs(trial_kw) / 3:
                    mend = "check the signs of battery_kw and its command"
                    self._reversed = (now_s, f"runs against its setpoint; {mend}")
                    self.delivery = Delivery(self._battery)
        elif abs(power_kw) >= 2 * self._clear_kw and abs(now_s - self._tried_s) >= LONGEST_GAP_S:
            told_kw, slack_kw = self.delivery.told_kw, tolerance_kw(power_kw)
            if min(told_kw) - slack_kw <= -power_kw <= max(told_kw) + slack_kw:
                self._trial, self._tried_s = (-power_kw / 2, now_s), now_s

    def _symptom(self, power_kw: float, missed_kw: float) -> str:
        if abs(power_kw) < self._clear_kw:
            return "it rests; check the device's own limits, and that remote control is allowed"
        if power_kw * missed_kw < 0:
            verb = "takes" if power_kw > 0 else "gives"
            return f"it {verb} less; it may be cold, nearly full or empty, or at its inverter's limit"
        verb = "charges" if power_kw > 0 else "discharges"
        return f"it {verb} by itself; it may be calibrating, or the command's unit is wrong"

    def _follow_energy(self, power_kw: float | None, kwh: float | None, now_s: float) -> None:
        elapsed_s, self._last_s = now_s - self._last_s, now_s
        if kwh is not None and kwh != self._last_kwh:
            self._last_kwh, self.moved_kwh = kwh, 0.0
        if power_kw is None or not 0 <= elapsed_s < LONGEST_GAP_S:
            self._start_kwh = math.nan
            return
        step_kwh = power_kw * elapsed_s / HOUR_S if abs(power_kw) >= self._clear_kw else 0.0
        self.moved_kwh += step_kwh
        if kwh is None or self._level.doubted or math.isnan(self._start_kwh):
            self._start_kwh, self._net_kwh = math.nan if kwh is None or self._level.doubted else kwh, 0.0
            return
        self._net_kwh += step_kwh
        # A fifth of the capacity is far more than steps in the reported charge and standby losses.
        if abs(self._net_kwh) > self._battery.capacity_kwh / 5:
            share = (kwh - self._start_kwh) / self._net_kwh
            self._stuck = abs(share) < 0.1
            if share < -0.5:
                self._reversed = (now_s, "fills when it seems to discharge; check the sign of battery_kw")
            self._start_kwh, self._net_kwh = kwh, 0.0
