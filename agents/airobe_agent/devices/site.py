"""Several devices as one site: its measurement from their signals, and their orders from its command."""

import math
import time
from collections.abc import Mapping, Sequence

from airobe_agent.devices.battery_guard import JUMP_SHARE, BatteryGuard
from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.interface import Command, LoadDevices, Measurement, SiteRatings
from airobe_agent.devices.load_estimate import LoadEstimate
from airobe_agent.devices.plausibility import FAINT_LOAD_KW, FAINT_S, NOISE_KW, FrozenMeter, Lasting
from airobe_agent.devices.sharing import BatteryPool, UnknownGeneration, answering, split_limit, unlimited_kw
from airobe_agent.devices.signals import Signals, SignalSource
from airobe_agent.devices.steering import Order
from airobe_agent.devices.worker import PATIENCE_S, BlockingWorker, Clock, Observation, ask_all, close_all
from airobe_core.battery import NO_BATTERY

SLOW_PV_S = 2.5  # a PV value that is so much older than the grid's belongs to another sky
BATTERY_CONTROLS: frozenset[Control] = frozenset({"battery_kw", "grid_kw"})
PV_CONTROLS: frozenset[Control] = frozenset({"pv_limit_kw"})


class Site:
    """Real devices, or a testbed's, behind the guards that every driver gets."""

    def __init__(
        self,
        workers: Sequence[BlockingWorker],
        ratings: SiteRatings,
        clock: Clock = time.monotonic,
        loads: LoadDevices | None = None,
    ) -> None:
        self.workers, self.loads = workers, loads
        self.patience_s = PATIENCE_S
        self._ratings, self._clock = ratings, clock
        self._source = SignalSource(workers, ratings, self._stands_still)
        self._guard = BatteryGuard(ratings.battery or NO_BATTERY)
        self._pool = BatteryPool(workers, ratings.battery or NO_BATTERY)
        self._estimate = LoadEstimate()
        self._frozen, self._unknown = FrozenMeter(), UnknownGeneration()
        self._faint = Lasting(FAINT_S)
        self._warnings: list[str] = []
        self._last = Measurement(dimmed=None)
        self._now_s = self._other_kw = 0.0  # the wind less the steered loads
        self._steered_kw, self._doubt_kw = 0.0, (0.0, 0.0)
        self._pv_seen_s = -math.inf
        self._limit_kw: float | None = None
        self._steerers: tuple[object, list[BlockingWorker], list[BlockingWorker]] = (None, [], [])

    def read(self, now_s: float) -> Measurement:
        """The site now."""
        ask_all(self.workers, BlockingWorker.request_read, self.patience_s)
        self._now_s, self._warnings = now_s, []
        loads = self.loads.read(now_s, self._warnings) if self.loads else None
        clock_s = self._clock()
        signals = self._source.gather(clock_s, now_s, self._warnings)
        pv_kw, wind_kw = self._generation_kw(signals)
        battery_kw, energy_kwh = self._battery(signals)
        if loads:
            self._steered_kw = sum(load.power_kw or 0.0 for load in loads.values())
            less_kw, more_kw = zip(*(load.doubt_kw for load in loads.values()), strict=True)
            self._doubt_kw = sum(less_kw), sum(more_kw)
        self._other_kw = wind_kw - self._steered_kw
        load_kw, grid = self._number(signals, "load_kw", "grid_kw"), signals.get("grid_kw")
        grid_kw = grid.number if grid else None
        if "load_kw" in signals:
            load_kw = self._judged(load_kw, 0.0, "check the sign of load_kw")
            load_kw = load_kw and self._without_steered(load_kw)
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
            wind_kw,
            loads,
            self._dimmed(signals),
        )
        return self._last

    def apply(self, command: Command, now_s: float) -> None:
        """Devices that share a command need their own ratings. Without, none gets it."""
        orders: dict[BlockingWorker, dict[Control, Order | None]] = {worker: {} for worker in self.workers}
        (batteries, inverters), valid_s = self._steering(), command.valid_s
        if self._ratings.battery:
            powers_kw, last = self._battery_powers_kw(command.battery_kw, batteries, now_s), self._last
            for worker, its_own in orders.items():
                its_own["battery_kw"] = its_own["grid_kw"] = None
                if (power_kw := powers_kw.get(worker)) is not None:
                    its_own["battery_kw"] = Order(power_kw, valid_s, command.grid_charging)
                    if len(batteries) == 1 and last.load_kw is not None and last.pv_kw is not None:
                        its_own["grid_kw"] = Order(
                            last.load_kw - last.pv_kw - self._other_kw + power_kw, valid_s
                        )
        if self._ratings.curtailable:
            limit_kw, limits_kw = command.pv_limit_kw, {}
            if limit_kw is not None and len(inverters) < len(self.workers):
                limit_kw = max(limit_kw - unlimited_kw(self.workers, inverters), 0.0)
            if limit_kw is not None and len(inverters) == 1:
                limits_kw = {inverters[0]: limit_kw}
            elif limit_kw is not None and all(worker.settings.peak_kw for worker in inverters):
                limits_kw = split_limit(limit_kw, inverters)
            if limits_kw and command.pv_limit_kw is not None and self._last.pv_kw is None:
                for worker, kw in self._limits_beside_silence(command.pv_limit_kw, inverters).items():
                    limits_kw[worker] = min(limits_kw[worker], kw)
            for worker, its_own in orders.items():
                its_own["pv_limit_kw"] = Order(limits_kw[worker], valid_s) if worker in limits_kw else None
            self._limit_kw = command.pv_limit_kw if limits_kw else None
        ask_all(self.workers, lambda worker: worker.request_steer(orders[worker], now_s), self.patience_s)
        if self.loads:
            self.loads.apply(command.loads or {}, valid_s, now_s)

    def release(self) -> bool:
        """Hand everything back. True once every device has confirmed it."""
        self.apply(Command(None, None, 0.0), self._now_s)
        return all(worker.released for worker in self.workers) and (not self.loads or self.loads.released())

    def close(self) -> None:
        """Close the connections."""
        close_all(self.workers)
        if self.loads:
            self.loads.close()

    def _steering(self) -> tuple[list[BlockingWorker], list[BlockingWorker]]:
        """The devices that take the battery's commands, and those that take a PV limit."""
        if (controls := [worker.controls for worker in self.workers]) != self._steerers[0]:
            batteries = [worker for worker in self.workers if worker.controls & BATTERY_CONTROLS]
            self._steerers = (
                controls,
                batteries,
                [worker for worker in self.workers if worker.controls & PV_CONTROLS],
            )
        return self._steerers[1:]

    def _limits_beside_silence(
        self, limit_kw: float, inverters: list[BlockingWorker]
    ) -> dict[BlockingWorker, float]:
        """An inverter that is silent may run free, and then the others must make room for it."""
        last, clock_s = self._last, self._clock()
        if last.grid_kw is None or not (known := answering(inverters, clock_s)):
            return {}
        net_kw = (last.battery_kw or 0.0) + self._steered_kw - last.grid_kw
        limit_kw = max(limit_kw - self._unknown.room_kw(net_kw, known, clock_s), 0.0)
        return split_limit(limit_kw, known) if len(known) > 1 else {known[0]: limit_kw}

    def _battery_powers_kw(
        self, wanted_kw: float | None, batteries: list[BlockingWorker], now_s: float
    ) -> Mapping[BlockingWorker, float | None]:
        if len(batteries) == 1:
            by_mode = batteries[0].settings.takes_modes and not self._guard.reversed(now_s)
            return {batteries[0]: wanted_kw if by_mode else self._guard.steer(wanted_kw, now_s)}
        pooled = bool(batteries) and self._pool.covers(batteries)
        return self._pool.split(self._guard.steer(wanted_kw if pooled else None, now_s), now_s)

    def _stands_still(self, signal: Signal, number: float) -> bool:
        """Live powers jitter. But a resting battery's level stands still, and so does a power of zero."""
        if signal in ("soc_pct", "energy_kwh"):
            capacity_kwh = (self._ratings.battery or NO_BATTERY).capacity_kwh
            return abs(self._guard.moved_kwh) <= 2 * JUMP_SHARE * capacity_kwh
        return signal == "dimmed" or (
            number == 0 and signal in ("pv_kw", "wind_kw", "battery_kw", "curtailed_kw")
        )

    def _dimmed(self, signals: Signals) -> bool | None:
        """A contact that is lost stays as it was."""
        if contact := signals.get("dimmed"):
            return contact.number > 0
        if self._last.dimmed is None and "dimmed" not in signals and self._all_answered():
            return False
        return self._last.dimmed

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

    def _generation_kw(self, signals: Signals) -> tuple[float | None, float]:
        """PV and wind. While the wind is not known, neither is."""
        ratings = self._ratings
        # PV that is measured but not rated is out of range, so it is not known and has its warning.
        pv_kw = None if "pv_kw" in signals and signals["pv_kw"] is None else 0.0
        pv_kw = self._number(signals, "pv_kw") if ratings.pv_peak_kw else pv_kw
        wind_kw = self._number(signals, "wind_kw") if ratings.wind_peak_kw else 0.0
        if ratings.curtailable and (ratings.pv_peak_kw or ratings.wind_peak_kw):
            inverters = self._steering()[1]
            if len(inverters) != 1 and not (
                inverters and all(worker.settings.peak_kw for worker in inverters)
            ):
                self._warn_of_steerers(inverters, "pv_limit_kw", "peak_kw")
        return None if pv_kw is None or wind_kw is None else max(pv_kw, 0.0), max(wind_kw or 0.0, 0.0)

    def _battery(self, signals: Signals) -> tuple[float | None, float | None]:
        if not self._ratings.battery:
            return 0.0, 0.0
        capacity_kwh, guard = self._ratings.battery.capacity_kwh, self._guard
        power_kw, kwh = self._number(signals, "battery_kw"), self._number(signals, "energy_kwh", "soc_pct")
        if kwh is not None:
            kwh = min(max(kwh if "energy_kwh" in signals else kwh / 100 * capacity_kwh, 0.0), capacity_kwh)
        batteries = self._steering()[0]
        if len(batteries) != 1 and not (batteries and self._pool.covers(batteries)):
            self._warn_of_steerers(batteries, "battery_kw", "battery table")
        if self._source.parts:
            self._pool.watch(self._source.parts, self._now_s)
        if power_kw is None or any(worker.read_problem for worker in batteries):
            guard.delivery.tell(None, self._now_s)  # a device that is away is not judged by its command
        kwh = guard.watch(power_kw, kwh, self._now_s)
        if guard.warning:
            self._warnings.append(guard.warning)
        return None if guard.reversed(self._now_s) else power_kw, kwh

    def _warn_of_steerers(self, steerers: list[BlockingWorker], name: str, key: str) -> None:
        if steerers:
            names = " and ".join(worker.name for worker in steerers)
            self._warnings.append(
                f"{names} each take {name}; ignore it in all but one, or give each its {key}"
            )
        elif not self._ratings.shadow and all(worker.answered for worker in self.workers):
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
                pv_kw = min(
                    max(last.load_kw + battery_kw - self._other_kw - grid.number, 0.0),
                    self._ratings.pv_peak_kw or 0,
                )
        seen_s = max(pv.time_s if pv else -math.inf, battery.time_s if battery else -math.inf)
        supply = Observation(pv_kw + self._other_kw - battery_kw, seen_s if pv or battery else clock_s)
        delivery = self._guard.delivery
        allowed_kw = pv_kw if self._limit_kw is None else min(pv_kw, self._limit_kw)
        allowed_kw += self._other_kw
        told_kw = [
            allowed_kw - min(max(kw, delivery.lowest_kw), delivery.highest_kw) for kw in delivery.told_kw
        ]
        self._estimate.note_uncontrolled(pv_kw + self._other_kw, clock_s)
        exogenous = bool(told_kw) or not self._ratings.battery
        if self._frozen(grid, supply.number, exogenous):
            self._warnings.append("the grid meter repeats its last reading; check the meter")
            self._estimate.forget()
            return None, pv_kw
        load_kw = self._estimate.update(grid, supply, told_kw, exogenous, self._doubt_kw)
        if load_kw < 0 and self._steered_kw:  # a steered load has stopped by itself, and not reported it yet
            load_kw = min(last.load_kw or 0.0, load_kw + self._steered_kw)
        if self._estimate.flipped(clock_s):
            self._warnings.append("the grid meter counts export as positive; check the sign of grid_kw")
            return None, pv_kw
        advice = "check the signs of grid_kw and battery_kw, and that all PV is metered"
        return self._judged(load_kw, pv_kw + abs(battery_kw) + abs(self._other_kw), advice), pv_kw

    def _without_steered(self, total_kw: float) -> float:
        """Of the loads that the steered ones' doubt allows, the one nearest to the last."""
        load_kw, (less_kw, more_kw) = total_kw - self._steered_kw, self._doubt_kw
        last_kw = load_kw if self._last.load_kw is None else self._last.load_kw
        return max(min(last_kw, load_kw + less_kw), load_kw - more_kw, 0.0)

    def _judged(self, load_kw: float | None, metered_kw: float, advice: str) -> float | None:
        if self._faint(load_kw is not None and 0 < abs(load_kw) < FAINT_LOAD_KW, self._now_s):
            self._warnings.append("the load stays under 10 W; check its unit (kW taken for W?)")
        if load_kw is None:
            return None
        if load_kw < -(NOISE_KW + 0.05 * metered_kw):  # meters disagree by a few percent
            self._warnings.append(f"the load comes out negative; {advice}")
            return None
        return max(load_kw, 0.0)
