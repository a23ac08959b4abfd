"""Several real devices as one site. Staleness is decided here, and only here."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.interface import Command, Measurement, SiteRatings
from airobe_agent.devices.plausibility import (
    FAINT_LOAD_KW,
    FAINT_S,
    NOISE_KW,
    BatteryWatch,
    Lasting,
    Ranges,
)
from airobe_agent.devices.steering import Order
from airobe_agent.devices.worker import Observation, Worker
from airobe_core.battery import NO_BATTERY

log = logging.getLogger(__name__)

PATIENCE_S = 0.5  # a later answer is used at the next reading
RELEASE_PATIENCE_S = 5.0
ADDED: tuple[Signal, ...] = ("pv_kw", "load_kw")
OF_BATTERY: tuple[Signal, ...] = ("battery_kw", "soc_pct", "energy_kwh")

Signals = dict[Signal, Observation | None]  # absent: no device gives it; None: not known now


class Site:
    def __init__(self, workers: Sequence[Worker], ratings: SiteRatings) -> None:
        self.workers = workers
        self.patience_s = PATIENCE_S
        self._ratings = ratings
        self._ranges = Ranges(ratings)
        self._watch = BatteryWatch(ratings.battery or NO_BATTERY)
        self._faint = Lasting(FAINT_S)
        self._warnings: list[str] = []
        self._last = Measurement()
        self._set_kw: float | None = None
        self._now_s = 0.0
        self._derived_kw: float | None = None
        self._moved_s = -math.inf  # when the battery was first told to move after the load was derived

    def read(self, now_s: float) -> Measurement:
        self._ask_all(Worker.request_read)
        self._now_s, self._warnings = now_s, []
        signals = self._gather()
        pv_kw = self._pv_kw(signals)
        battery_kw, energy_kwh = self._battery(signals)
        load_kw = self._load_kw(signals, pv_kw, battery_kw)
        self._last = Measurement(load_kw, pv_kw, battery_kw, energy_kwh, warnings=tuple(self._warnings))
        return self._last

    def apply(self, command: Command, now_s: float) -> None:
        set_kw = None if self._watch.reversed(now_s) else command.battery_kw
        if set_kw != self._set_kw and self._moved_s == -math.inf:
            self._moved_s = time.monotonic()
        self._steer(set_kw, command.pv_limit_kw, command.valid_s, now_s)

    def release(self) -> None:
        self._steer(None, None, 0.0, self._now_s)

    def close(self) -> None:
        """A release that is still on its way is given time to arrive."""
        until_s = time.monotonic() + RELEASE_PATIENCE_S
        for worker in self.workers:
            worker.request_close()
        for worker in self.workers:
            worker.wait(until_s)
            for problem in worker.write_problems:
                log.warning("%s: %s", worker.name, problem)

    def steerers(self, *controls: Control) -> list[Worker]:
        return [worker for worker in self.workers if worker.controls.intersection(controls)]

    def _ask_all(self, request: Callable[[Worker], None]) -> None:
        until_s = time.monotonic() + self.patience_s
        prompt = [worker for worker in self.workers if worker.idle]  # the others have had their time
        for worker in self.workers:
            request(worker)
        for worker in prompt:
            worker.wait(until_s)

    def _steer(self, battery_kw: float | None, limit_kw: float | None, valid_s: float, now_s: float) -> None:
        """Each of two devices would follow the whole command, so then neither gets it."""
        if len(self.steerers("battery_kw", "grid_kw")) != 1:
            battery_kw = None
        if len(self.steerers("pv_limit_kw")) != 1:
            limit_kw = None
        self._set_kw = battery_kw
        powers: dict[Control, float | None] = {}
        if self._ratings.battery:
            powers = {"battery_kw": battery_kw, "grid_kw": self._grid_kw_for(battery_kw)}
        if self._ratings.curtailable:
            powers["pv_limit_kw"] = limit_kw
        orders = {control: None if kw is None else Order(kw, valid_s) for control, kw in powers.items()}
        self._ask_all(lambda worker: worker.request_steer(orders, now_s))

    def _grid_kw_for(self, battery_kw: float | None) -> float | None:
        if battery_kw is None or self._last.load_kw is None or self._last.pv_kw is None:
            return None
        return self._last.load_kw - self._last.pv_kw + battery_kw

    def _gather(self) -> Signals:
        found: dict[Signal, dict[str, Observation | None]] = defaultdict(dict)
        for worker in self.workers:
            for signal, observation in self._trusted(worker).items():
                found[signal][worker.name] = observation
        signals: Signals = {}
        for signal, by_device in found.items():
            known = [observation for observation in by_device.values() if observation]
            signals[signal] = None
            if len(by_device) > 1 and signal not in ADDED:
                self._warnings.append(
                    f"{' and '.join(by_device)} each give {signal}; ignore it in all but one"
                )
            elif len(known) == len(by_device):
                signals[signal] = Observation(sum(o.number for o in known), min(o.time_s for o in known))
        return signals

    def _trusted(self, worker: Worker) -> Signals:
        if worker.settings.sleeps and not self._awake(worker):
            return {"pv_kw": Observation(0.0, time.monotonic())} if self._ratings.pv_peak_kw else {}
        problems = [worker.read_problem] if worker.read_problem else list(worker.write_problems)
        trusted: Signals = {}
        if not worker.answered and "pv_kw" not in worker.settings.ignore and self._ratings.pv_peak_kw:
            trusted["pv_kw"] = None  # it may hold a part of the site's PV
        for signal, observation in worker.observations.items():
            if signal in OF_BATTERY and not self._ratings.battery:
                continue
            fault = self._fault(worker, signal, observation)
            trusted[signal] = None if fault else observation
            if fault and not worker.read_problem:
                problems.append(fault)
        self._warnings += [f"{worker.name}: {problem}" for problem in problems]
        return trusted

    def _awake(self, worker: Worker) -> bool:
        newest_s = max(
            (observation.time_s for observation in worker.observations.values()), default=-math.inf
        )
        return time.monotonic() - newest_s <= worker.settings.max_age_s

    def _fault(self, worker: Worker, signal: Signal, observation: Observation) -> str | None:
        max_age_s = worker.settings.max_age_s
        if time.monotonic() - observation.time_s <= max_age_s:
            return self._ranges.fault(
                worker.name, signal, observation.number, worker.settings.max_kw, self._now_s
            )
        if observation.problem:
            return f"no {signal}: {observation.problem}"
        return f"{signal} is over {max_age_s:g} s old; check the device and its clock, or raise max_age_s"

    def _number(self, signals: Signals, *choices: Signal) -> float | None:
        """The first of these that some device gives. A warning, if none ever will."""
        for signal in choices:
            if signal in signals:
                observation = signals[signal]
                return observation.number if observation else None
        if all(worker.answered or worker.settings.sleeps for worker in self.workers):
            self._warnings.append(f"no device gives {' or '.join(choices)}; add one under [devices]")
        return None

    def _pv_kw(self, signals: Signals) -> float | None:
        if not self._ratings.pv_peak_kw:
            # PV that is measured but not rated is out of range, so it is not known and has its warning.
            return None if "pv_kw" in signals and signals["pv_kw"] is None else 0.0
        pv_kw = self._number(signals, "pv_kw")
        if self._ratings.curtailable:
            self._warn_unless_one("pv_limit_kw")
        return None if pv_kw is None else max(pv_kw, 0.0)

    def _battery(self, signals: Signals) -> tuple[float | None, float | None]:
        if not self._ratings.battery:
            return 0.0, 0.0
        capacity_kwh = self._ratings.battery.capacity_kwh
        power_kw, kwh = self._number(signals, "battery_kw"), self._number(signals, "energy_kwh", "soc_pct")
        if kwh is not None:
            kwh = min(max(kwh if "energy_kwh" in signals else kwh / 100 * capacity_kwh, 0.0), capacity_kwh)
        self._warn_unless_one("battery_kw", "grid_kw")
        self._watch.watch(self._set_kw, power_kw, kwh, self._now_s)
        if self._watch.warning:
            self._warnings.append(self._watch.warning)
        return (None, None) if self._watch.reversed(self._now_s) else (power_kw, kwh)

    def _warn_unless_one(self, *controls: Control) -> None:
        names = [worker.name for worker in self.steerers(*controls)]
        if len(names) > 1:
            self._warnings.append(f"{' and '.join(names)} each take {controls[0]}; ignore it in all but one")
        elif not names and not self._ratings.shadow and all(worker.answered for worker in self.workers):
            self._warnings.append(f"no device takes {controls[0]} commands, so plans cannot be followed")

    def _load_kw(self, signals: Signals, pv_kw: float | None, battery_kw: float | None) -> float | None:
        load_kw, advice = self._number(signals, "load_kw", "grid_kw"), "check the sign of load_kw"
        if "load_kw" not in signals:
            known = load_kw is not None and pv_kw is not None and battery_kw is not None
            load_kw = self._derived_kw = self._derive(signals) if known else None
            advice = "check the signs of grid_kw and battery_kw, and that all PV is metered"
        if self._faint(load_kw is not None and 0 < abs(load_kw) < FAINT_LOAD_KW, self._now_s):
            self._warnings.append("the load stays under 10 W; check its unit (kW taken for W?)")
        if load_kw is None:
            return None
        # Meters disagree by a few percent, and are not read at the same instant.
        if load_kw < -(NOISE_KW + 0.05 * ((pv_kw or 0) + abs(battery_kw or 0))):
            self._warnings.append(f"the load comes out negative; {advice}")
            return None
        return max(load_kw, 0.0)

    def _derive(self, signals: Signals) -> float:
        """load = grid + PV - battery, once both meters have seen the battery's last move.

        With an older grid reading the move would pass for load, and each command would feed the next.
        """
        grid, pv, battery = (
            signals.get(s) or Observation(0, math.inf) for s in ("grid_kw", "pv_kw", "battery_kw")
        )
        if self._derived_kw is not None and min(grid.time_s, battery.time_s) < self._moved_s:
            return self._derived_kw
        self._moved_s = -math.inf
        return grid.number + max(pv.number, 0.0) - battery.number
