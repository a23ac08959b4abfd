"""From the battery's moves to findings on signs, units and delays."""

import math
from collections.abc import Iterator, Sequence

from airobe_agent.commissioning.bench import Bench
from airobe_agent.commissioning.course import TOLERANCE, Step, Weights, delay_s, factor, gains
from airobe_agent.commissioning.mends import mend_command, mend_signal
from airobe_agent.devices.delivery import RESPONSE_S
from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.plausibility import NOISE_KW
from airobe_agent.devices.worker import BlockingWorker
from airobe_core.findings import Finding

BATTERY: Weights = {"battery_kw": 1}
GRID: Weights = {"grid_kw": 1}
PV: Weights = {"pv_kw": 1}
# Where clouds or an export limit move the PV, the meter is seen together with it, for either of its signs.
METERS: Sequence[Weights] = (GRID, {"grid_kw": 1, "pv_kw": 1}, {"grid_kw": 1, "pv_kw": -1})
LONGEST_METER_LAG_S = 15.0  # what the control is made for


class Verdict:
    """Judges the steps of one test, which begin with a rest."""

    def __init__(self, bench: Bench, steerer: BlockingWorker, control: Control, steps: list[Step]) -> None:
        self._bench, self._steerer, self._control, self._steps = bench, steerer, control, steps
        self._battery = factor(steps, BATTERY)
        seen = [(found, weights) for weights in METERS if (found := factor(steps, weights))]
        self._meter: float | None = None
        self._meter_weights = GRID
        if seen:
            self._meter, self._meter_weights = min(seen, key=lambda one: abs(one[0]) != 1)

    def findings(self) -> Iterator[Finding]:
        """What is proved, and what is to be mended."""
        if self._meter and self._pv_moves():
            yield self._pv_fault()
        elif self._battery is None or not (abs(self._battery) >= 1 or abs(self._meter or 0) >= 1):
            yield from self._not_followed()
        else:
            yield from self._signs_and_scales(self._battery)
            yield from self._delays()

    def _pv_moves(self) -> bool:
        """With an export limit the PV may move in the meter's place, but never together with it."""
        moved = sum(abs(gain) > 0.5 for gain in gains(self._steps, PV))
        return self._meter_weights is GRID and moved >= 2

    def _pv_fault(self) -> Finding:
        text = "pv_kw moves with the battery: it includes the battery's power"
        giver = self._bench.giver("battery_kw")
        if giver and giver is self._bench.giver("pv_kw") and hasattr(giver.settings, "battery_sign"):
            return False, f"{text}; {mend_signal(giver.name, giver.settings, 'battery_kw', -1)}"
        return False, f"{text}; give it the DC inputs, or add the battery's power to it as a second term"

    def _not_followed(self) -> Iterator[Finding]:
        levels = [(step.told_kw, step.level(BATTERY)) for step in self._steps]
        course = ", ".join(
            f"{'no value' if kw is None else f'{kw:z.2f} kW'} when told {told_kw:z.2f}"
            for told_kw, kw in levels
        )
        if self._meter and abs(self._meter) == 1:
            advice = "the grid meter did follow, so check where battery_kw is read from"
        else:
            advice = (
                "check that remote control and charging from the grid are allowed on the device, "
                "that nothing else steers it, and the command's unit"
            )
        yield False, f"the battery did not follow: {course}; {advice}"

    def _signs_and_scales(self, battery: float) -> Iterator[Finding]:
        meter, anchor = self._meter, self._grid_sign()
        if meter and anchor:
            command = math.copysign(1, meter * anchor)
        else:  # the fewest faults that explain it: one that both signals show is the command's
            command = -1 if battery < 0 and (meter is None or meter < 0) else 1
        if abs(battery) != 1 and (meter is None or abs(meter) == abs(battery)):
            command *= abs(battery)
        name, control = self._steerer.name, self._control
        if command == 1:
            yield True, f"{name}: the battery follows {control}, in the right direction and unit"
        else:
            mend = mend_command(name, self._steerer.settings, control, command)
            yield False, f"{name}: the command {control} {_wrong(command)}; {mend}"
        yield self._signal("battery_kw", battery / command, "positive when charging")
        if meter:
            yield self._signal("grid_kw", meter / command, "positive when importing")
        elif gains(self._steps, GRID):
            advice = "check that it is at the site's connection, and try again while the load is steady"
            yield False, f"grid_kw did not follow the battery; {advice}"
        if not (meter and anchor):
            why = "without a grid meter that follows" if meter is None else "while the PV covers the load"
            doubt = f"the signs are held only against each other {why}"
            yield None, f"{doubt}; see on the device's display that it charges when `check` says so"
        if (self._steps[0].level(PV) or 0) < -NOISE_KW:
            yield self._signal("pv_kw", -1, "")
        rest_kw = (self._steps[0].level(BATTERY) or 0) / abs(battery / command)
        if abs(rest_kw) > max(2 * NOISE_KW, TOLERANCE * max(abs(step.told_kw) for step in self._steps)):
            advice = "the command may set the inverter's AC power, which includes its PV"
            yield False, f"told to rest, the battery ran at {rest_kw:.2f} kW; {advice}"

    def _grid_sign(self) -> int | None:
        """The meter's true sign, if the other would make the load negative while the battery rests."""
        rest = self._steps[0]
        scale = abs(self._meter or 1)
        # A scale that both signals show is the command's.
        grid_kw = (rest.level(GRID) or 0) / (1 if scale == abs(self._battery or 1) else scale)
        if abs(grid_kw) <= abs(rest.level(PV) or 0) + NOISE_KW:
            return None
        return 1 if grid_kw > 0 else -1

    def _signal(self, signal: Signal, found: float, convention: str) -> Finding:
        giver, found = self._bench.giver(signal), float(f"{found:g}")
        who = f"{giver.name}: " if giver else ""
        if found == 1:
            return True, f"{who}{signal} is {convention}, in the right unit"
        mend = mend_signal(giver.name, giver.settings, signal, found) if giver else "check each device"
        return False, f"{who}{signal} {_wrong(found)}; {mend}"

    def _delays(self) -> Iterator[Finding]:
        battery_s = delay_s(self._steps, BATTERY)
        text = f"the battery answers after {battery_s:.0f} s"
        if battery_s <= RESPONSE_S:
            yield True, text
        else:
            yield None, f"{text}; after {RESPONSE_S:.0f} s it is taken not to follow: shorten its ramp"
        if self._meter:
            lag_s = max(delay_s(self._steps, self._meter_weights) - battery_s, 0)
            text = f"the grid meter shows it {lag_s:.0f} s later"
            if lag_s <= LONGEST_METER_LAG_S:
                yield True, text
            else:
                yield None, f"{text}; have it report at least every {LONGEST_METER_LAG_S:.0f} s"


def _wrong(found: float) -> str:
    faults = ["has the wrong sign"] if found < 0 else []
    if abs(found) != 1:
        size = abs(found)
        faults.append(f"is {size:g} times too large" if size > 1 else f"is {1 / size:g} times too small")
    return " and ".join(faults)
