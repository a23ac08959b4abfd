"""Several devices as one site: its measurement from their signals, and their orders from its command."""

import logging
import math
import time
from collections.abc import Callable, Sequence

from airobe_agent.devices.battery_guard import JUMP_SHARE, BatteryGuard
from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.interface import Command, Measurement, SiteRatings
from airobe_agent.devices.load_estimate import LoadEstimate
from airobe_agent.devices.plausibility import FAINT_LOAD_KW, FAINT_S, NOISE_KW, Lasting
from airobe_agent.devices.signals import Signals, SignalSource
from airobe_agent.devices.steering import Order
from airobe_agent.devices.worker import BlockingWorker, Clock, Observation
from airobe_core.battery import NO_BATTERY

log = logging.getLogger(__name__)

PATIENCE_S = 0.5  # a later answer is used at the next reading
RELEASE_PATIENCE_S = 5.0
SLOW_PV_S = 2.5  # a PV value that is so much older than the grid's belongs to another sky
BATTERY_CONTROLS: frozenset[Control] = frozenset({"battery_kw", "grid_kw"})
PV_CONTROLS: frozenset[Control] = frozenset({"pv_limit_kw"})


class Site:
    """Real devices, or a testbed's, behind the guards that every driver gets."""

    def __init__(
        self, workers: Sequence[BlockingWorker], ratings: SiteRatings, clock: Clock = time.monotonic
    ) -> None:
        self.workers = workers
        self.patience_s = PATIENCE_S
        self._ratings, self._clock = ratings, clock
        self._source = SignalSource(workers, ratings, self._stands_still)
        self._guard = BatteryGuard(ratings.battery or NO_BATTERY)
        self._estimate = LoadEstimate()
        self._faint = Lasting(FAINT_S)
        self._warnings: list[str] = []
        self._last = Measurement()
        self._now_s = 0.0
        self._pv_seen_s = -math.inf
        self._limit_kw: float | None = None

    def read(self, now_s: float) -> Measurement:
        self._ask_all(BlockingWorker.request_read)
        self._now_s, self._warnings = now_s, []
        clock_s = self._clock()
        signals = self._source.gather(clock_s, now_s, self._warnings)
        pv_kw = self._pv_kw(signals)
        battery_kw, energy_kwh = self._battery(signals)
        load_kw, grid_kw = self._number(signals, "load_kw", "grid_kw"), None
        if grid := signals.get("grid_kw"):
            grid_kw = grid.number
        if "load_kw" in signals:
            load_kw = self._judged(load_kw, 0.0, "check the sign of load_kw")
        elif grid and pv_kw is not None and battery_kw is not None:
            load_kw, pv_kw = self._derive(signals, grid, pv_kw, battery_kw, clock_s)
            grid_kw = None if load_kw is None else grid_kw  # a flipped meter must not reach the bills
        else:
            load_kw = None
            self._estimate.forget()
        curtailed, delivery = signals.get("curtailed_kw"), self._guard.delivery
        self._last = Measurement(
            load_kw,
            pv_kw,
            battery_kw,
            energy_kwh,
            max(curtailed.number, 0.0) if curtailed else None,
            tuple(self._warnings),
            grid_kw,
            (delivery.lowest_kw, delivery.highest_kw) if self._ratings.battery else None,
            "load_kw" in signals or "grid_kw" in signals or not self._all_answered(),
        )
        return self._last

    def apply(self, command: Command, now_s: float) -> None:
        """Each of two devices would follow the whole command, so then neither gets it."""
        orders: dict[Control, Order | None] = {}
        if self._ratings.battery:
            wanted_kw = command.battery_kw if len(self.steerers(BATTERY_CONTROLS)) == 1 else None
            battery_kw, last = self._guard.steer(wanted_kw, now_s), self._last
            orders["battery_kw"] = orders["grid_kw"] = None
            if battery_kw is not None:
                orders["battery_kw"] = Order(battery_kw, command.valid_s, command.grid_charging)
                if last.load_kw is not None and last.pv_kw is not None:
                    orders["grid_kw"] = Order(last.load_kw - last.pv_kw + battery_kw, command.valid_s)
        if self._ratings.curtailable:
            limit_kw = command.pv_limit_kw
            if limit_kw is not None and len(self.steerers(PV_CONTROLS)) != 1:
                limit_kw = None
            orders["pv_limit_kw"] = None if limit_kw is None else Order(limit_kw, command.valid_s)
            self._limit_kw = limit_kw
        self._ask_all(lambda worker: worker.request_steer(orders, now_s))

    def release(self) -> bool:
        self.apply(Command(None, None, 0.0), self._now_s)
        return all(worker.released for worker in self.workers)

    def close(self) -> None:
        """A release that is still on its way is given time to arrive."""
        until_s = time.monotonic() + RELEASE_PATIENCE_S
        for worker in self.workers:
            worker.request_close()
        for worker in self.workers:
            worker.wait(until_s)
            for problem in worker.write_problems:
                log.warning("%s: %s", worker.name, problem)

    def steerers(self, controls: frozenset[Control]) -> list[BlockingWorker]:
        """The devices that take any of these controls."""
        return [worker for worker in self.workers if not worker.controls.isdisjoint(controls)]

    def _ask_all(self, request: Callable[[BlockingWorker], None]) -> None:
        until_s = time.monotonic() + self.patience_s
        prompt = [worker for worker in self.workers if worker.idle]  # the others have had their time
        for worker in self.workers:
            request(worker)
        for worker in prompt:
            worker.wait(until_s)

    def _stands_still(self, signal: Signal, number: float) -> bool:
        """Live powers jitter. But a resting battery's level stands still, and so does a power of zero."""
        if signal in ("soc_pct", "energy_kwh"):
            capacity_kwh = (self._ratings.battery or NO_BATTERY).capacity_kwh
            return abs(self._guard.moved_kwh) <= 2 * JUMP_SHARE * capacity_kwh
        return number == 0 and signal in ("pv_kw", "battery_kw", "curtailed_kw")

    def _all_answered(self) -> bool:
        return all(worker.answered or worker.settings.sleeps for worker in self.workers)

    def _number(self, signals: Signals, *choices: Signal) -> float | None:
        """The first of these that some device gives. A warning, if none ever will."""
        for signal in choices:
            if signal in signals:
                observation = signals[signal]
                return observation.number if observation else None
        if self._all_answered():
            self._warnings.append(f"no device gives {' or '.join(choices)}; add one under [devices]")
        return None

    def _pv_kw(self, signals: Signals) -> float | None:
        if not self._ratings.pv_peak_kw:
            # PV that is measured but not rated is out of range, so it is not known and has its warning.
            return None if "pv_kw" in signals and signals["pv_kw"] is None else 0.0
        pv_kw = self._number(signals, "pv_kw")
        if self._ratings.curtailable:
            self._warn_unless_one(PV_CONTROLS, "pv_limit_kw")
        return None if pv_kw is None else max(pv_kw, 0.0)

    def _battery(self, signals: Signals) -> tuple[float | None, float | None]:
        if not self._ratings.battery:
            return 0.0, 0.0
        capacity_kwh, guard = self._ratings.battery.capacity_kwh, self._guard
        power_kw, kwh = self._number(signals, "battery_kw"), self._number(signals, "energy_kwh", "soc_pct")
        if kwh is not None:
            kwh = min(max(kwh if "energy_kwh" in signals else kwh / 100 * capacity_kwh, 0.0), capacity_kwh)
        self._warn_unless_one(BATTERY_CONTROLS, "battery_kw")
        kwh = guard.watch(power_kw, kwh, self._now_s)
        if guard.warning:
            self._warnings.append(guard.warning)
        return None if guard.reversed(self._now_s) else power_kw, kwh

    def _warn_unless_one(self, controls: frozenset[Control], name: str) -> None:
        steerers = self.steerers(controls)
        if len(steerers) > 1:
            names = " and ".join(worker.name for worker in steerers)
            self._warnings.append(f"{names} each take {name}; ignore it in all but one")
        elif not steerers and not self._ratings.shadow and all(worker.answered for worker in self.workers):
            self._warnings.append(f"no device takes {name} commands, so plans cannot be followed")

    def _derive(
        self, signals: Signals, grid: Observation, pv_kw: float, battery_kw: float, clock_s: float
    ) -> tuple[float | None, float]:
        """The load from the grid meter, and the PV that goes with it."""
        pv, battery, last = signals.get("pv_kw"), signals.get("battery_kw"), self._last
        if pv and pv_kw > NOISE_KW:
            is_old = pv.time_s < min(grid.time_s - SLOW_PV_S, self._pv_seen_s + SLOW_PV_S / 5)
            self._pv_seen_s = pv.time_s
            if is_old and last.load_kw is not None:
                # Until the PV reports again, what the meter shows is put down to clouds, not to the load.
                pv_kw = min(max(last.load_kw + battery_kw - grid.number, 0.0), self._ratings.pv_peak_kw or 0)
        seen_s = max(pv.time_s if pv else -math.inf, battery.time_s if battery else -math.inf)
        supply = Observation(pv_kw - battery_kw, seen_s if pv or battery else clock_s)
        delivery = self._guard.delivery
        allowed_kw = pv_kw if self._limit_kw is None else min(pv_kw, self._limit_kw)
        told_kw = [
            allowed_kw - min(max(kw, delivery.lowest_kw), delivery.highest_kw) for kw in delivery.told_kw
        ]
        load_kw = self._estimate.update(grid, supply, told_kw, bool(told_kw) or not self._ratings.battery)
        if self._estimate.flipped(clock_s):
            self._warnings.append("the grid meter counts export as positive; check the sign of grid_kw")
            return None, pv_kw
        advice = "check the signs of grid_kw and battery_kw, and that all PV is metered"
        return self._judged(load_kw, pv_kw + abs(battery_kw), advice), pv_kw

    def _judged(self, load_kw: float | None, metered_kw: float, advice: str) -> float | None:
        if self._faint(load_kw is not None and 0 < abs(load_kw) < FAINT_LOAD_KW, self._now_s):
            self._warnings.append("the load stays under 10 W; check its unit (kW taken for W?)")
        if load_kw is None:
            return None
        if load_kw < -(NOISE_KW + 0.05 * metered_kw):  # meters disagree by a few percent
            self._warnings.append(f"the load comes out negative; {advice}")
            return None
        return max(load_kw, 0.0)
