"""`airobe-agent check --move` for steered loads: each is switched off and on, and its power is watched."""

import sys
from collections.abc import Iterator

from airobe_agent.commissioning.bench import CHARGER_WAIT_S, Bench
from airobe_agent.commissioning.release import hand_back
from airobe_agent.devices.driver import LOAD_CONTROLS
from airobe_agent.devices.load_devices import orders_for
from airobe_agent.devices.plausibility import NOISE_KW
from airobe_agent.devices.worker import BlockingWorker
from airobe_agent.loads.kinds import AnyLoadSettings
from airobe_core.findings import Finding

STEP_S = 90.0  # a car ramps for half a minute, and evcc acts and reports every half minute
VALID_S = 60.0
STEADY_S = 3.0
TOO_MUCH = 1.25  # times the command: the voltage is up to a tenth above 230 V
TOO_LITTLE = 0.75  # a car on two of three phases draws two thirds


def move_load(bench: Bench, load: AnyLoadSettings) -> list[Finding]:
    """The bench has only this load's device. However the test ends, that is handed back."""
    (worker,) = bench.workers
    try:
        findings = list(_findings(bench, worker, load))
    finally:
        last = hand_back(bench, worker, LOAD_CONTROLS) if worker.answered else None
    return [*findings, last] if last else findings


def _findings(bench: Bench, worker: BlockingWorker, load: AnyLoadSettings) -> Iterator[Finding]:
    name, description = worker.name, load.describe("load")
    for _ in bench.ticks(CHARGER_WAIT_S):
        values = bench.read()
        if worker.answered and {"load_kw", "plugged"} & worker.observations.keys() <= values.keys():
            break
    if not worker.answered:
        yield False, f"{name}: not moved: {worker.read_problem}"
    elif "load_kw" not in values:
        yield None, f"{name}: not moved, as it does not report its power; watch its first switching"
    elif values.get("plugged") == 0:
        yield None, f"{name}: not moved; plug a car in that is not full"
    elif not getattr(load, "breaks", True):
        yield None, f"{name}: not moved, as it takes no breaks"
    else:
        on_kw = getattr(load, "unwatched_kw", description.max_kw)
        try:
            # Each step waits for a change, so that what a late meter still shows is not judged.
            drawn_kw = [_hold(bench, worker, load, on_kw, on_kw, runs=True)]
            for power_kw in (0.0, on_kw):
                drawn_kw.append(
                    _hold(bench, worker, load, power_kw, on_kw, runs=not _runs(drawn_kw[-1], on_kw))
                )
        except Refusal as refusal:
            yield False, f"{name}: {refusal}"
        else:
            yield _verdict(name, on_kw, *drawn_kw[1:])


class Refusal(Exception):
    """The device did not take a command."""


def _hold(
    bench: Bench, worker: BlockingWorker, load: AnyLoadSettings, power_kw: float, on_kw: float, *, runs: bool
) -> float:
    """What it draws once it steadily runs, or rests, or when time is up."""
    print(f"  {worker.name} at {power_kw:.2f} kW", file=sys.stderr, flush=True)
    drawn_kw = unsteady_s = 0.0
    for elapsed_s in bench.ticks(STEP_S):
        worker.request_steer(orders_for(load.orders(power_kw), worker, VALID_S), bench.clock())
        if elapsed_s >= STEADY_S and any(text.startswith("cannot") for text in worker.write_problems):
            raise Refusal("; ".join(worker.write_problems))
        before_kw, drawn_kw = drawn_kw, bench.read().get("load_kw", drawn_kw)
        if _runs(drawn_kw, on_kw) != runs or abs(drawn_kw - before_kw) > NOISE_KW:
            unsteady_s = elapsed_s
        if elapsed_s - unsteady_s >= STEADY_S:
            break
    return drawn_kw


def _runs(drawn_kw: float, on_kw: float) -> bool:
    return drawn_kw > on_kw / 5  # a car on one of three phases draws a third


def _verdict(name: str, on_kw: float, off_drawn_kw: float, on_drawn_kw: float) -> Finding:
    seen = f"{name}: draws {off_drawn_kw:z.2f} kW when off, and {on_drawn_kw:z.2f} kW when told {on_kw:.2f}"
    if _runs(off_drawn_kw, on_kw) and not _runs(on_drawn_kw, on_kw):
        return False, f"{seen}; it works the wrong way round: swap the command's values"
    if on_drawn_kw > TOO_MUCH * on_kw + NOISE_KW:
        return False, f"{seen}; check its rating, its phases and the units of the command and of load_kw"
    if _runs(off_drawn_kw, on_kw):
        return None, f"{seen}; unless it is below its lowest temperature, it does not obey"
    if not _runs(on_drawn_kw, on_kw):
        return None, f"{seen}; unless it is full or hot, it does not obey"
    if on_drawn_kw < TOO_LITTLE * on_kw:
        return None, f"{seen}; unless it throttles itself, check its rating and its phases"
    return True, seen
