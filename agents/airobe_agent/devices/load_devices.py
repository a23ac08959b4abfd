"""The real devices of a site's steered loads, one for each."""

import math
import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path

from airobe_agent.devices.driver import SG_BLOCKED, SG_NORMAL, Control, Signal
from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.devices.load_estimate import LONGEST_LAG_S
from airobe_agent.devices.plausibility import NOISE_KW, OVER_RATING
from airobe_agent.devices.sg_ready import Blocks
from airobe_agent.devices.signals import alive, why_stale
from airobe_agent.devices.steering import Order
from airobe_agent.devices.worker import PATIENCE_S, BlockingWorker, Clock, Orders, ask_all, close_all
from airobe_agent.loads.kinds import AnyLoadSettings
from airobe_core.slots import HOUR_S

TEMPERATURES_C = (-40.0, 110.0)
SETTLE_S = 60.0  # a car ramps for up to half a minute, and evcc reports every half minute
STUCK_TANK_S = 6 * HOUR_S  # of one temperature; a tank that is not even used cools by degrees meanwhile
STUCK_BUILDING_S = 24 * HOUR_S
SLOW_SIGNALS: frozenset[Signal] = frozenset({"plugged", "temperature_c"})  # often sent only on change


def orders_for(numbers: Mapping[Control, float], worker: BlockingWorker, valid_s: float) -> Orders:
    """A charger that has a switch is paused by that alone, as it may refuse 0 A."""
    return {
        control: Order(number, valid_s)
        for control, number in numbers.items()
        if number or control != "power_kw" or "switch" not in worker.controls
    }


class RealLoads:
    """A load whose device has no power meter is taken to draw its rating while it is switched on."""

    def __init__(
        self,
        workers: Mapping[str, BlockingWorker],
        loads: Mapping[str, AnyLoadSettings],
        clock: Clock = time.monotonic,
        state_dir: Path | None = None,
    ) -> None:
        self.workers, self._loads, self._clock = workers, loads, clock
        self.patience_s = PATIENCE_S
        self._rated_kw = {load_id: load.describe(load_id).max_kw for load_id, load in loads.items()}
        self._told_kw: Mapping[str, float | None] = {}
        self._blocks = Blocks(state_dir)
        self._temperatures: dict[str, tuple[float, float]] = {}  # the last one, and since when
        self._expected: dict[str, deque[tuple[float, float]]] = {load_id: deque() for load_id in loads}

    def read(self, now_s: float, warnings: list[str]) -> dict[str, LoadMeasurement]:
        """What is wrong is added to `warnings`."""
        ask_all(list(self.workers.values()), BlockingWorker.request_read, self.patience_s)
        return {load_id: self._measure(load_id, worker, warnings) for load_id, worker in self.workers.items()}

    def apply(self, powers_kw: Mapping[str, float | None], valid_s: float, now_s: float) -> None:
        """A load that has no power here is handed back."""
        self._told_kw = powers_kw
        orders = {worker: self._orders(load_id, valid_s, now_s) for load_id, worker in self.workers.items()}
        ask_all(list(orders), lambda worker: worker.request_steer(orders[worker], now_s), self.patience_s)

    def released(self) -> bool:
        """Whether every device has confirmed it."""
        return all(worker.released for worker in self.workers.values())

    def close(self) -> None:
        """Close the connections."""
        close_all(list(self.workers.values()))

    def _orders(self, load_id: str, valid_s: float, now_s: float) -> Orders:
        power_kw = self._told_kw.get(load_id)
        numbers = self._loads[load_id].orders(power_kw or 0.0)
        if power_kw is None or numbers.get("sg_ready") != SG_BLOCKED:
            self._blocks.lift(load_id, now_s)
        elif "sg_ready" in self.workers[load_id].controls and not self._blocks.may_block(load_id, now_s):
            numbers["sg_ready"] = SG_NORMAL
        return (
            dict.fromkeys(numbers)
            if power_kw is None
            else orders_for(numbers, self.workers[load_id], valid_s)
        )

    def _measure(self, load_id: str, worker: BlockingWorker, warnings: list[str]) -> LoadMeasurement:
        settings, numbers = worker.settings, {}
        fresh_s = self._clock() - settings.max_age_s
        problems = [worker.read_problem] if worker.read_problem else [*worker.write_problems, *worker.advice]
        for signal, seen in worker.observations.items():
            stands = settings.on_change or signal in SLOW_SIGNALS or seen.number == 0
            if seen.time_s >= fresh_s or (stands and not seen.problem and alive(worker, fresh_s)):
                numbers[signal] = seen.number
            elif not worker.read_problem:
                problems.append(why_stale(signal, seen, settings.max_age_s))
        power_kw, celsius = numbers.get("load_kw"), numbers.get("temperature_c")
        if (
            power_kw is not None
            and not -NOISE_KW <= power_kw <= OVER_RATING * self._rated_kw[load_id] + NOISE_KW
        ):
            problems.append(
                "load_kw is not within the load's rating; check that, its sign and its unit (W for kW?)"
            )
            power_kw = None
        if celsius is not None and not TEMPERATURES_C[0] <= celsius <= TEMPERATURES_C[1]:
            problems.append("temperature_c is out of range; check its scale, and that it is in Celsius")
            celsius = None
        if celsius is not None and self._is_stuck(load_id, celsius):
            problems.append("temperature_c has not moved for hours; check the sensor")
            celsius = None
        plugged = None if math.isnan(number := numbers.get("plugged", math.nan)) else float(number != 0)
        told_kw = 0.0 if plugged == 0 else self._told_kw.get(load_id)
        told_kw = told_kw and self._loads[load_id].orders(told_kw).get("power_kw", told_kw)
        unseen = power_kw is None
        if worker.answered and not worker.read_problem:
            problems += self._lacks(load_id, worker)
            if "load_kw" not in worker.observations:
                power_kw, unseen = told_kw or 0.0, told_kw is None
        warnings += [f"{worker.name}: {problem}" for problem in problems]
        power_kw = None if power_kw is None else max(power_kw, 0.0)
        away = bool(worker.read_problem or (worker.observations and not alive(worker, fresh_s)))
        doubt_kw = self._doubt_kw(load_id, power_kw or 0.0, told_kw)
        return LoadMeasurement(power_kw, plugged, celsius, doubt_kw=doubt_kw, unseen=unseen, away=away)

    def _is_stuck(self, load_id: str, celsius: float) -> bool:
        """A sensor that sticks at warm would keep the relay off, and the thermostat with it."""
        last_c, since_s = self._temperatures.get(load_id, (math.nan, 0.0))
        if celsius != last_c:
            self._temperatures[load_id] = (celsius, self._clock())
            return False
        is_tank = getattr(self._loads[load_id], "litres", None) is not None
        return self._clock() - since_s >= (STUCK_TANK_S if is_tank else STUCK_BUILDING_S)

    def _lacks(self, load_id: str, worker: BlockingWorker) -> list[str]:
        """What the device would need for this kind of load."""
        load = self._loads[load_id]
        found = [
            f"gives no {each}; add that signal" for each in load.needs if each not in worker.observations
        ]
        if worker.controls.isdisjoint(controls := load.orders(0.0)):
            found.append(f"takes no command; give it one of {', '.join(controls)}")
        elif "power_kw" not in worker.controls and load.describe(load_id).min_kw < self._rated_kw[load_id]:
            found.append("a switch gives all or nothing; set min_charge_kw to max_charge_kw")
        return found

    def _doubt_kw(self, load_id: str, reported_kw: float, told_kw: float | None) -> tuple[float, float]:
        """After a command, the grid meter and the load's own show the change at different times."""
        expected, now_s = self._expected[load_id], self._clock()
        expected.append((now_s, reported_kw if told_kw is None else told_kw))
        while len(expected) > 2 and expected[0][0] < now_s - SETTLE_S:
            expected.popleft()
        step_kw = max(kw for _, kw in expected) - min(kw for _, kw in expected)
        shown_kw = [kw for time_s, kw in expected if time_s >= now_s - LONGEST_LAG_S]  # by a late grid meter
        least_kw, most_kw = min(shown_kw), max(shown_kw)
        return min(max(reported_kw - least_kw, 0.0), step_kw), min(max(most_kw - reported_kw, 0.0), step_kw)
