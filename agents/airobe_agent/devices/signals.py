"""The devices' observations as the site's signals. Staleness is decided here, and only here."""

import math
from collections.abc import Callable, Sequence

from airobe_agent.devices.driver import Signal
from airobe_agent.devices.interface import SiteRatings
from airobe_agent.devices.plausibility import Ranges
from airobe_agent.devices.worker import BlockingWorker, Observation

ADDED: frozenset[Signal] = frozenset({"pv_kw", "wind_kw", "load_kw", "dimmed", "heartbeat", "curtailed_kw"})
OF_BATTERY: frozenset[Signal] = frozenset({"battery_kw", "soc_pct", "energy_kwh"})

Signals = dict[Signal, Observation | None]  # absent: no device gives it; None: not known now
StandsStill = Callable[[Signal, float], bool]  # whether a signal may well have kept this number


class SignalSource:
    """Gathers the signals that are fresh and in range from all of a site's devices."""

    def __init__(
        self, workers: Sequence[BlockingWorker], ratings: SiteRatings, stands_still: StandsStill
    ) -> None:
        self._workers, self._ratings, self._stands_still = workers, ratings, stands_still
        self._ranges = Ranges(ratings)
        self.parts: dict[
            BlockingWorker, tuple[Observation | None, Observation | None]
        ] = {}  # power and energy

    def gather(self, clock_s: float, now_s: float, warnings: list[str]) -> Signals:
        """`clock_s` is the time on the workers' clock. What is wrong is added to `warnings`."""
        signals: Signals = {}
        if len(self._workers) == 1:
            return self._trusted(self._workers[0], clock_s, now_s, warnings)
        givers: dict[Signal, BlockingWorker] = {}
        for worker in self._workers:
            for signal, new in self._trusted(worker, clock_s, now_s, warnings).items():
                if signal not in signals:
                    signals[signal], givers[signal] = new, worker
                    continue
                old, signals[signal] = signals[signal], None
                pooled = signal in OF_BATTERY and worker.settings.battery and givers[signal].settings.battery
                if signal not in ADDED and not pooled:
                    mend = "ignore it in all but one" + ", or give each its own battery table" * (
                        signal in OF_BATTERY
                    )
                    warnings.append(f"{givers[signal].name} and {worker.name} each give {signal}; {mend}")
                elif old and new:
                    signals[signal] = Observation(old.number + new.number, min(old.time_s, new.time_s))
        return signals

    def _trusted(self, worker: BlockingWorker, clock_s: float, now_s: float, warnings: list[str]) -> Signals:
        settings, ratings = worker.settings, self._ratings
        fresh_s = clock_s - settings.max_age_s
        if settings.sleeps and not alive(worker, fresh_s):
            if "wind_kw" in getattr(settings, "signals", ()):
                return {"wind_kw": Observation(0.0, clock_s)}
            return {"pv_kw": Observation(0.0, clock_s)} if ratings.pv_peak_kw else {}
        problems = [worker.read_problem] if worker.read_problem else [*worker.write_problems, *worker.advice]
        trusted: Signals = {}
        if not worker.answered and ratings.pv_peak_kw and settings.may_give("pv_kw"):
            trusted["pv_kw"] = None  # it may hold a part of the site's PV
        for signal, seen in worker.observations.items():
            if signal in OF_BATTERY and not ratings.battery:
                continue
            if (settings.on_change or seen.time_s < fresh_s) and self._holds(worker, signal, seen, fresh_s):
                seen = Observation(seen.number, clock_s)
            if seen.time_s >= fresh_s:
                fault = self._ranges.fault(worker.name, signal, seen.number, settings.max_kw, now_s)
            else:
                fault = why_stale(signal, seen, settings.max_age_s)
            trusted[signal] = None if fault else seen
            if fault and not worker.read_problem:
                problems.append(fault)
        if battery := settings.battery:
            share = trusted.pop("soc_pct", None)
            kwh = share and Observation(share.number / 100 * battery.capacity_kwh, share.time_s)
            trusted = {"battery_kw": None, "energy_kwh": kwh, **trusted}
            self.parts[worker] = (trusted["battery_kw"], trusted["energy_kwh"])
        if problems:
            warnings += [f"{worker.name}: {problem}" for problem in problems]
        return trusted

    def _holds(self, worker: BlockingWorker, signal: Signal, seen: Observation, fresh_s: float) -> bool:
        """A value that is sent only on change holds while its device is otherwise alive."""
        if seen.problem or math.isnan(seen.number):
            return False
        if not alive(worker, fresh_s):  # a contact alone has no other sign of life, and may rest for months
            return worker.observations.keys() == {"dimmed"} and not worker.read_problem
        return worker.settings.on_change or self._stands_still(signal, seen.number)


def alive(worker: BlockingWorker, fresh_s: float) -> bool:
    """Whether any of the device's signals is newer than that."""
    return any(seen.time_s >= fresh_s for seen in worker.observations.values())


def why_stale(signal: Signal, seen: Observation, max_age_s: float) -> str:
    """In words that say what to mend."""
    if seen.problem:
        return f"no {signal}: {seen.problem}"
    mend = "check the device and its clock, or set max_age_s or on_change"
    if seen.time_s == -math.inf:
        return f"{signal} is only a retained value of unknown age; {mend}"
    return f"{signal} is over {max_age_s:g} s old; {mend}"
