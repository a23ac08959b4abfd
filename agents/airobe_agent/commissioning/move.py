"""`airobe-agent check --move`: a short, small charge and discharge, and a test of the revert timer."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace

from airobe_agent.commissioning.bench import Bench
from airobe_agent.commissioning.course import TOLERANCE, Step, Weights, factor
from airobe_agent.commissioning.release import hand_back
from airobe_agent.commissioning.verdict import BATTERY, GRID, Verdict
from airobe_agent.config import SiteSettings
from airobe_agent.devices.driver import Control, Controllable, DeviceError, Signal
from airobe_agent.devices.signals import OF_BATTERY
from airobe_agent.devices.site import BATTERY_CONTROLS
from airobe_agent.devices.steering import Order
from airobe_agent.devices.worker import BlockingWorker
from airobe_core.battery import Battery
from airobe_core.findings import Finding

SMALLEST_KW = 0.3  # less drowns in a house's load
VALID_S = 60.0
STEP_S = 40.0  # the longest, for a slow battery behind a slow meter
FIRST_VALUES_S = 65.0  # for a meter that reports once a minute
TIMER_S = 15.0
TIMER_SLACK_S = 5.0
LONGEST_TIMER_S = 300.0
END_SHARE = 0.04  # of the capacity: so near to full or to its floor, a battery tapers or refuses
RUNAWAY = 2.5  # times the commanded power


class Stopped(Exception):
    """The test cannot go on. The text says why."""


def move_kw(battery: Battery) -> float:
    """The test's power: 1 kW, a tenth of a large battery's rating, and never above a rating."""
    rated_kw = min(filter(None, (battery.max_charge_kw, battery.max_discharge_kw)), default=0.0)
    return min(max(1.0, rated_kw / 10), rated_kw)


def move_batteries(bench: Bench, site: SiteSettings, whole: Battery) -> list[Finding]:
    """Run the test on the site's battery, or on each of several while the others rest."""
    pool = {worker: ratings for worker in bench.workers if (ratings := worker.settings.battery)}
    if len(pool) < 2:
        return move_battery(bench, site, whole)
    findings, floor_share = [], whole.min_kwh / whole.capacity_kwh
    try:
        for worker, ratings in pool.items():
            _tell(f"the battery of {worker.name}:")
            battery = Battery(**ratings.model_dump(), min_kwh=floor_share * ratings.capacity_kwh)
            others = [other for other in pool if other is not worker]
            findings += move_battery(replace(bench, resting=others), site, battery)
    finally:
        last = [hand_back(bench, worker, ["battery_kw"]) for worker in pool]
    return findings + [finding for finding in last if not finding[0]]


def move_battery(bench: Bench, site: SiteSettings, battery: Battery) -> list[Finding]:
    """Run the test. However it ends, the battery is handed back."""
    own = _first_values(bench)
    steerers = [worker for worker in bench.workers if worker.controls & BATTERY_CONTROLS]
    steerers = [worker for worker in steerers if worker not in bench.resting]
    if len(steerers) != 1:
        return [(False, f"nothing was moved: {len(steerers)} devices take battery commands, and one must")]
    if steerers[0].settings.takes_modes:
        return [
            (None, f"{steerers[0].name}: not moved, as it takes only a mode and would charge at full power")
        ]
    if not _knows_battery(own):
        return [(False, "nothing was moved: the battery's power and state of charge must be known first")]
    test, findings = _Test(bench, steerers[0], site, battery, own), list[Finding]()
    try:
        findings.extend(test.findings())
    except Stopped as reason:
        findings.append((False, str(reason)))
    finally:
        findings.append(last := hand_back(bench, steerers[0], [test.control]))
        if sys.exception():  # the findings will not be printed
            _tell(last[1])
    return findings


class _Test:
    def __init__(
        self,
        bench: Bench,
        steerer: BlockingWorker,
        site: SiteSettings,
        battery: Battery,
        own: dict[Signal, float],
    ) -> None:
        """`own` is what the site did under the device's own control."""
        self.control: Control = "battery_kw" if "battery_kw" in steerer.controls else "grid_kw"
        self._bench, self._steerer, self._site, self._battery, self._own = bench, steerer, site, battery, own
        self._size_kw = move_kw(battery)
        self._demand_kw = own.get("grid_kw", 0.0) - own["battery_kw"]  # load less PV
        self._note_demand(own)

    def findings(self) -> Iterator[Finding]:
        name = self._steerer.name
        steps = [self._step(0.0, None)]
        yield True, f"{name}: accepts {self.control} commands"
        if (grid_kw := steps[0].level(GRID)) is not None and self.control == "battery_kw":
            self._demand_kw = grid_kw
        moves_kw = []
        for verb, power_kw, obstacle in self._moves():
            if abs(power_kw) >= min(SMALLEST_KW, self._size_kw) > 0:
                moves_kw.append(power_kw)
            else:
                yield None, f"{verb} was not tried: {obstacle}"
        if not moves_kw:
            raise Stopped("nothing is proved; try again when the battery can move")
        for power_kw in moves_kw:
            steps.append(self._step(power_kw, steps[-1]))
            if self._runs_away(steps[0], steps[-1]):
                steps.append(self._step(0.0, steps[-1]))
                if factor(steps, BATTERY) is None:
                    raise Stopped("the battery ran at far more than it was told; check the command's unit")
                break
        else:
            steps.append(self._step(0.0, steps[-1]))
        findings = list(Verdict(self._bench, self._steerer, self.control, steps).findings())
        yield from findings
        yield from ((False, f"{name}: {text}") for text in self._steerer.write_problems)
        if any(good is False for good, _ in findings) or factor(steps, BATTERY) != 1:
            yield None, "the revert timer was not tried; mend the above first"
        else:
            # It must show when the device goes back to what it did before.
            yield self._timer(max(moves_kw, key=lambda kw: abs(kw - self._own["battery_kw"])), steps[-1])

    def _moves(self) -> Iterator[tuple[str, float, str]]:
        """Each direction's power within the battery's and the owner's limits, and the tightest of those."""
        site, battery, own, demand_kw = self._site, self._battery, self._own, self._demand_kw
        kwh = own["energy_kwh"] if "energy_kwh" in own else own["soc_pct"] / 100 * battery.capacity_kwh
        end_kwh = END_SHARE * battery.capacity_kwh
        charge = {
            "max_charge_kw is 0": min(self._size_kw, battery.max_charge_kw),
            "the battery is full": math.inf if kwh < battery.capacity_kwh - end_kwh else 0.0,
            "grid_charging is false, and there is no surplus": math.inf if site.grid_charging else -demand_kw,
            "import_limit_kw leaves no room": _or_any(site.import_limit_kw) - demand_kw,
        }
        discharge = {
            "max_discharge_kw is 0": min(self._size_kw, battery.max_discharge_kw),
            "the battery is at its floor": math.inf if kwh > battery.min_kwh + end_kwh else 0.0,
            "battery_export is false, and the load is small": math.inf if site.battery_export else demand_kw,
            "export_limit_kw leaves no room": _or_any(site.export_limit_kw) + demand_kw,
        }
        for verb, sign, limits in (("charging", 1, charge), ("discharging", -1, discharge)):
            obstacle = min(limits, key=limits.__getitem__)
            yield verb, sign * round(max(limits[obstacle], 0.0), 2), obstacle

    def _step(self, power_kw: float, before: Step | None, valid_s: float = VALID_S) -> Step:
        """Hold a power until the battery and the meter have settled, or time is up."""
        verb = "charging" if power_kw > 0 else "discharging"
        _tell(f"{verb} at {abs(power_kw):.2f} kW" if power_kw else "holding the battery at rest")
        step = Step(power_kw, [])
        was_kw = before.told_kw if before else self._own["battery_kw"]
        start = before or Step(was_kw, [(0.0, self._own)])
        watched = [weights for weights in (BATTERY, GRID) if start.level(weights) is not None]
        for elapsed_s in self._bench.ticks(STEP_S):
            self._command(power_kw, valid_s)
            step.readings.append((elapsed_s, values := self._bench.read()))
            self._note_demand(values)
            if all(self._settled(start, step, weights) for weights in watched):
                break
        return step

    def _settled(self, before: Step, step: Step, weights: Weights) -> bool:
        old, new, change_kw = before.level(weights), step.level(weights), abs(step.told_kw - before.told_kw)
        if old is None or new is None or (change_kw >= SMALLEST_KW and abs(new - old) < change_kw / 2):
            return False
        return step.steady(weights, TOLERANCE / 3 * max(abs(new - old), self._size_kw))

    def _runs_away(self, rest: Step, step: Step) -> bool:
        """Whether every signal shows far more power than was asked for."""
        levels = [(rest.level(weights), step.level(weights)) for weights in (BATTERY, GRID)]
        moved_kw = [abs(new - old) for old, new in levels if old is not None and new is not None]
        return min(moved_kw, default=0.0) > RUNAWAY * abs(step.told_kw)

    def _note_demand(self, values: dict[Signal, float]) -> None:
        if "load_kw" in values:
            self._demand_kw = values["load_kw"] - values.get("pv_kw", 0.0)

    def _command(self, power_kw: float, valid_s: float) -> None:
        steerer = self._steerer
        order = Order(power_kw, valid_s, power_kw > 0 and self._site.grid_charging)
        if self.control == "grid_kw":
            order = Order(self._demand_kw + power_kw, valid_s)
        for _ in self._bench.ticks(3):  # a busy device, or a dropped connection, is no lack of access
            steerer.request_steer({self.control: order}, self._bench.clock())
            if not any(problem.startswith("cannot") for problem in steerer.write_problems):
                return
        raise Stopped(f"{steerer.name}: {'; '.join(steerer.write_problems)}")

    def _timer(self, power_kw: float, rest: Step) -> Finding:
        """Leave a command in force as a dead agent would, and see whether the device ends it."""
        steerer, bench = self._steerer, self._bench
        name, risk = steerer.name, "a command stays in force if the agent dies"
        said = next((text for text in steerer.advice if "revert timer" in text), None)
        if self.control in getattr(steerer.driver, "without_timer", ()):
            return None, f"{name}: {said or f'no revert timer: {risk}'}"
        if said:
            return False, f"{name}: {said}"
        if (timer_s := self._timer_s()) > LONGEST_TIMER_S:
            return None, f"{name}: its revert timer of {timer_s:g} s is too long to try; shorten it"
        level_kw = self._step(power_kw, rest, TIMER_S).level(BATTERY) or 0.0
        if abs(level_kw - power_kw) > TOLERANCE * abs(power_kw):
            return False, f"{name}: the battery does not follow a command that lasts {TIMER_S:g} s"
        held = self._holds()
        _tell(f"silent for {timer_s + TIMER_SLACK_S:g} s, for the revert timer")
        bench.sleep(timer_s + TIMER_SLACK_S)  # without reading: any request restarts a Fronius's timer
        for _ in bench.ticks(STEP_S / 2):
            moved = abs(bench.read().get("battery_kw", level_kw) - level_kw) > TOLERANCE * abs(power_kw)
            if moved or (held and not self._holds()):
                return True, f"{name}: its revert timer ends a command that is not renewed"
        if abs(self._own["battery_kw"] - level_kw) <= 2 * TOLERANCE * abs(power_kw):
            return None, f"{name}: its revert timer is not proved, as its own control runs at the same power"
        return False, f"{name}: its revert timer did NOT end a command of {timer_s:g} s: {risk}"

    def _timer_s(self) -> float:
        """How long the device keeps a command that is valid for `TIMER_S`."""
        command = getattr(self._steerer.settings, "commands", {}).get(self.control)
        in_minutes = getattr(command, "timer_unit", "s") == "min"
        return getattr(command, "revert_s", None) or (60.0 if in_minutes else TIMER_S)

    def _holds(self) -> bool:
        driver = self._steerer.driver
        try:
            return not isinstance(driver, Controllable) or driver.holds(self.control)
        except DeviceError:
            return True


def _first_values(bench: Bench) -> dict[Signal, float]:
    """The signals, once those that are sent and not polled have had time to arrive."""
    values: dict[Signal, float] = {}
    for elapsed_s in bench.ticks(FIRST_VALUES_S):
        values = bench.read()
        awaited = {signal for worker in bench.workers for signal in worker.observations} - values.keys()
        awaited -= {"heartbeat", "dimmed"} | (OF_BATTERY if _knows_battery(values) else set())
        away = any(worker.read_problem and not worker.settings.sleeps for worker in bench.workers)
        if elapsed_s >= 3 if away else not awaited:
            break
    return values


def _knows_battery(values: dict[Signal, float]) -> bool:
    return "battery_kw" in values and ("soc_pct" in values or "energy_kwh" in values)


def _or_any(limit_kw: float | None) -> float:
    return math.inf if limit_kw is None else limit_kw


def _tell(text: str) -> None:
    print(f"  {text}", file=sys.stderr, flush=True)
