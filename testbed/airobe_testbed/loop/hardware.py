"""One site's simulated meter, inverter and battery, in steps, with all their imperfections."""

import math
import random
from collections import deque

from airobe_core.battery import NO_BATTERY
from airobe_core.slots import HOUR_S
from airobe_testbed.imperfections import Imperfections
from airobe_testbed.loop.cues import RawSignals, Write
from airobe_testbed.scenario import SiteSpec

ON_CHANGE_KW = 0.05
TAPERED_SHARE = 0.1  # of the rated power, that is left at full
JUMP_EVERY_S = 6 * HOUR_S
LONGEST_DELAY_S = 300


class Hardware:
    """A meter shows the step before, and a command acts from the step in which it is given, plus any
    delay."""

    def __init__(self, site: SiteSpec, step_s: int) -> None:
        self._site, self._battery, self._step_s = site, site.battery or NO_BATTERY, step_s
        self._random = random.Random(site.id)
        self.flaws = Imperfections()
        self.frozen = False  # the meter repeats itself
        self.energy_kwh = site.battery.start_kwh if site.battery else 0.0
        self.battery_kw = self.curtailed_kw = self.grid_kw = self._pv_kw = self._wind_kw = (
            self._surplus_kw
        ) = 0.0
        self._grids_kw: deque[float] = deque(maxlen=LONGEST_DELAY_S // step_s + 2)
        self._shown = (0.0, -math.inf)  # the meter's last report, and its time
        self._commands: deque[tuple[float, float | None, float]] = deque([(-math.inf, None, math.inf)])
        self._limit = (math.inf, math.inf)  # and when it ends
        self._soc_error = (0.0, -math.inf)

    def begin(self, load_kw: float, pv_kw: float, wind_kw: float) -> None:
        """What the first reading shows."""
        self._pv_kw, self._wind_kw, self.grid_kw = pv_kw, wind_kw, load_kw - pv_kw - wind_kw
        self._grids_kw.append(self.grid_kw)

    def forced_kw(self, now_s: float) -> float | None:
        """The command that the battery is under, or is about to be."""
        _, power_kw, until_s = self._commands[-1]
        return power_kw if now_s < until_s else None

    def write(self, write: Write, now_s: float) -> None:
        """Take a command, or a release."""
        control, power_kw, valid_s = write
        until_s = now_s + valid_s if self.flaws.revert_timer and power_kw is not None else math.inf
        if control == "battery_kw":
            self._commands.append((now_s + self.flaws.battery_delay_seconds, power_kw, until_s))
        else:
            self._limit = (math.inf if power_kw is None else power_kw, until_s)

    def signals(self, now_s: float) -> RawSignals:
        """Each signal's number and age. The number is None where the device gives none."""
        flaws, site = self.flaws, self._site
        found: RawSignals = {"grid_kw": self._meter(now_s), "pv_kw": (self._pv_kw, 0.0)}
        if site.wind_peak_kw:
            found["wind_kw"] = (self._wind_kw, 0.0)
        if flaws.reports_curtailed and site.curtailable:
            found["curtailed_kw"] = (self.curtailed_kw, 0.0)
        if site.battery:
            pct = 100 * self.energy_kwh / (self._battery.capacity_kwh or 1)
            if flaws.soc_jump_pct:
                if now_s >= self._soc_error[1]:
                    error_pct = self._random.uniform(-1, 1) * flaws.soc_jump_pct
                    self._soc_error = (error_pct, now_s + JUMP_EVERY_S * self._random.uniform(0.5, 1.5))
                pct = min(max(pct + self._soc_error[0] * min(pct, 100 - pct, 10) / 10, 0), 100)
            found["battery_kw"] = (self.battery_kw, 0.0)
            found["soc_pct"] = (float(round(pct)) if flaws.whole_percents else pct, 0.0)
        return found

    def advance(self, load_kw: float, pv_kw: float, wind_kw: float, now_s: float) -> None:
        """One step. `load_kw` includes the steered loads."""
        site, battery, flaws, hours = self._site, self._battery, self.flaws, self._step_s / HOUR_S
        generation_kw = pv_kw + wind_kw
        limit_kw = self._limit[0] if now_s < self._limit[1] and site.curtailable else math.inf
        produced_kw = generation_kw if generation_kw < limit_kw else limit_kw
        power_kw = 0.0
        if site.battery:
            power_kw = battery.max_charge_kw if flaws.calibrating else self._commanded_kw(now_s)
            if site.ac_limit_kw is not None:  # a hybrid keeps its PV before its battery
                power_kw = max(power_kw, min(produced_kw - site.ac_limit_kw, 0.0))
            if power_kw > 0:
                most_kw = battery.max_charge_kw * flaws.derated_pct / 100
                if (
                    over_pct := 100 * self.energy_kwh / (battery.capacity_kwh or 1) - flaws.taper_from_pct
                ) > 1e-9:
                    most_kw *= 1 - (1 - TAPERED_SHARE) * over_pct / (100 - flaws.taper_from_pct or 1)
                room_kw = max(battery.capacity_kwh - self.energy_kwh, 0) / (battery.charge_efficiency * hours)
                power_kw = min(power_kw, most_kw, room_kw)
                self.energy_kwh += power_kw * battery.charge_efficiency * hours
            elif power_kw < 0:
                left_kw = max(self.energy_kwh - battery.min_kwh, 0) * battery.discharge_efficiency / hours
                power_kw = -min(-power_kw, battery.max_discharge_kw * flaws.derated_pct / 100, left_kw)
                self.energy_kwh += power_kw / battery.discharge_efficiency * hours
            self.energy_kwh = max(self.energy_kwh - flaws.standby_kw * hours, 0.0)
        if site.ac_limit_kw is not None:
            produced_kw = min(produced_kw, site.ac_limit_kw + power_kw)
        self.battery_kw, self.curtailed_kw = power_kw, generation_kw - produced_kw
        self._wind_kw = wind_kw and wind_kw * produced_kw / generation_kw
        self._pv_kw, self._surplus_kw = produced_kw - self._wind_kw, produced_kw - load_kw
        self.grid_kw = power_kw - self._surplus_kw
        self._grids_kw.append(self.grid_kw)

    def _commanded_kw(self, now_s: float) -> float:
        """The mean over the step, in which a late command may take over."""
        commands, end_s, total = self._commands, now_s + self._step_s, 0.0
        while len(commands) > 1 and commands[1][0] <= now_s:
            commands.popleft()
        own_kw = self._surplus_kw if self.flaws.runs_itself else 0.0
        for from_s, power_kw, until_s in reversed(commands):
            if from_s < end_s:
                from_s = max(from_s, now_s)
                total += (own_kw if power_kw is None or now_s >= until_s else power_kw) * (end_s - from_s)
                end_s = from_s
        return total / self._step_s

    def _meter(self, now_s: float) -> tuple[float | None, float]:
        flaws, grids_kw, (shown_kw, shown_s) = self.flaws, self._grids_kw, self._shown
        if flaws.meter_dead:
            return None, 0.0
        if self.frozen and shown_s > -math.inf:
            return shown_kw, 0.0
        if now_s - shown_s >= flaws.meter_period_seconds:
            grid_kw = grids_kw[-1]
            if flaws.meter_delay_seconds:  # the mean over a step's length that ended so long ago
                whole, part = divmod(flaws.meter_delay_seconds / self._step_s, 1)
                newer, older = (grids_kw[-min(int(whole) + back, len(grids_kw))] for back in (1, 2))
                grid_kw = newer + part * (older - newer)
            if flaws.meter_noise_kw:
                grid_kw += self._random.gauss(0, flaws.meter_noise_kw)
            grid_kw *= -1 if flaws.meter_flipped else 1
            if not flaws.meter_on_change or abs(grid_kw - shown_kw) >= ON_CHANGE_KW or shown_s == -math.inf:
                shown_kw, shown_s = self._shown = (grid_kw, now_s)
        return shown_kw, now_s - shown_s
