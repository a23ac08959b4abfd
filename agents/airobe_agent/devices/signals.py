"""The devices' observations as the site's signals. Staleness is decided here, and only here."""

import math
from collections.abc import Callable, Sequence

from airobe_agent.devices.driver import Signal
from airobe_agent.devices.interface import SiteRatings
from airobe_agent.devices.plausibility import Ranges
from airobe_agent.devices.worker import BlockingWorker, Observation

ADDED: frozenset[Signal] = frozenset({"pv_kw", "load_kw", "curtailed_kw"})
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

    def gather(self, clock_s: float, now_s: float, warnings: list[str]) -> Signals:
        """`clock_s` is the time on the workers' clock. What is wrong is added to `warnings`."""
        signals: Signals = {}
        givers: dict[Signal, str] = {}
        for worker in self._workers:
            for signal, new in self._trusted(worker, clock_s, now_s, warnings).items():
                if signal not in signals:
                    signals[signal], givers[signal] = new, worker.name
                    continue
                old, signals[signal] = signals[signal], None
                if signal not in ADDED:
                    both = f"{givers[signal]} and {worker.name}"
                    warnings.append(f"{both} each give {signal}; ignore it in all but one")
                elif old and new:
                    signals[signal] = Observation(old.number + new.number, min(old.time_s, new.time_s))
        return signals

    def _trusted(self, worker: BlockingWorker, clock_s: float, now_s: float, warnings: list[str]) -> Signals:
        settings, ratings = worker.settings, self._ratings
        fresh_s = clock_s - settings.max_age_s
        if settings.sleeps and not _alive(worker, fresh_s):
            return {"pv_kw": Observation(0.0, clock_s)} if ratings.pv_peak_kw else {}
        problems = [worker.read_problem] if worker.read_problem else [*worker.write_problems, *worker.advice]
        trusted: Signals = {}
        if not worker.answered and "pv_kw" not in settings.ignore and ratings.pv_peak_kw:
            trusted["pv_kw"] = None  # it may hold a part of the site's PV
        for signal, seen in worker.observations.items():
            if signal in OF_BATTERY and not ratings.battery:
                continue
            if (settings.on_change or seen.time_s < fresh_s) and self._holds(worker, signal, seen, fresh_s):
                seen = Observation(seen.number, clock_s)
            if seen.time_s >= fresh_s:
                fault = self._ranges.fault(worker.name, signal, seen.number, settings.max_kw, now_s)
            else:
                fault = _why_stale(signal, seen, settings.max_age_s)
            trusted[signal] = None if fault else seen
            if fault and not worker.read_problem:
                problems.append(fault)
        if problems:
            warnings += [f"{worker.name}: {problem}" for problem in problems]
        return trusted

    def _holds(self, worker: BlockingWorker, signal: Signal, seen: Observation, fresh_s: float) -> bool:
        """A value that is sent only on change holds while its device is otherwise alive."""
        if seen.problem or math.isnan(seen.number) or not _alive(worker, fresh_s):
            return False
        return worker.settings.on_change or self._stands_still(signal, seen.number)


def _alive(worker: BlockingWorker, fresh_s: float) -> bool:
    return any(seen.time_s >= fresh_s for seen in worker.observations.values())


def _why_stale(signal: Signal, seen: Observation, max_age_s: float) -> str:
    if seen.problem:
        return f"no {signal}: {seen.problem}"
    mend = "check the device and its clock, or set max_age_s or on_change"
    if seen.time_s == -math.inf:
        return f"{signal} is only a retained value of unknown age; {mend}"
    return f"{signal} is over {max_age_s:g} s old; {mend}"
