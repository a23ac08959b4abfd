"""A site's devices in the hands of a command that runs in place of the agent."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from airobe_agent.config import AgentConfig
from airobe_agent.devices.driver import Signal
from airobe_agent.devices.factory import hardware, open_drivers
from airobe_agent.devices.signals import OF_BATTERY
from airobe_agent.devices.steering import Order
from airobe_agent.devices.worker import BlockingWorker, Clock, Observation
from airobe_core.daemon import sole_use
from airobe_core.errors import RunError

READ_EVERY_S = 1.0
REST_S = 120.0
CHARGER_WAIT_S = 65.0  # a charger comes to us, when it next tries


@dataclass(frozen=True)
class Bench:
    """The devices without the guards, which would hide the very faults that are looked for."""

    workers: Sequence[BlockingWorker]
    clock: Clock = time.monotonic
    sleep: Callable[[float], None] = time.sleep
    resting: Sequence[BlockingWorker] = ()  # other batteries, which would make up for the one that is moved

    def read(self) -> dict[Signal, float]:
        """Each signal that has a value, summed over the devices that give it."""
        values: dict[Signal, float] = {}
        for worker in self.workers:
            worker.request_read()
            if worker in self.resting:
                worker.request_steer({"battery_kw": Order(0.0, REST_S)}, self.clock())
            for signal, seen in self._signals(worker).items():
                fresh = worker.settings.on_change or self.clock() - seen.time_s <= worker.settings.max_age_s
                # A state of charge is often sent only when it changes.
                if not seen.problem and (fresh or signal in ("soc_pct", "energy_kwh")):
                    values[signal] = values.get(signal, 0.0) + seen.number
        return values

    def ticks(self, longest_s: float) -> Iterator[float]:
        """The seconds since the start, about once a second, for so long."""
        start_s = self.clock()
        while (elapsed_s := self.clock() - start_s) <= longest_s:
            yield elapsed_s
            self.sleep(READ_EVERY_S)

    def giver(self, signal: Signal) -> BlockingWorker | None:
        """The device that gives a signal, if exactly one does."""
        givers = [worker for worker in self.workers if signal in self._signals(worker)]
        return givers[0] if len(givers) == 1 else None

    def _signals(self, worker: BlockingWorker) -> dict[Signal, Observation]:
        hidden = OF_BATTERY if worker in self.resting else frozenset()
        return {signal: seen for signal, seen in worker.observations.items() if signal not in hidden}


@contextmanager
def sole_control(config: AgentConfig) -> Iterator[None]:
    """Keep the agent off the devices and off its state folder, or say why that cannot be done."""
    state_dir = config.state_dir
    if os.geteuid() == 0 and state_dir.exists() and (owner_id := state_dir.stat().st_uid):
        # The agent could not open what root leaves there.
        raise RunError(f"{state_dir} belongs to another user; run this with sudo -u '#{owner_id}'")
    with ExitStack() as stack:
        try:
            stack.enter_context(sole_use(state_dir))
        except RunError:
            raise RunError(
                f"the agent is running on {state_dir}; stop it first, which also hands the devices back"
            ) from None
        yield


@contextmanager
def open_bench(config: AgentConfig, *, last_will: bool, with_loads: bool = False) -> Iterator[Bench]:
    """Connect to the real devices. Closing writes nothing."""
    devices, loads = config.devices, config.loads if with_loads else None
    drivers = open_drivers(
        devices, config.ratings, config.broker, config.state_dir, loads, read_only=not last_will
    )
    workers = [
        BlockingWorker(name, settings, drivers[name]) for name, settings in hardware(devices, loads).items()
    ]
    try:
        yield Bench(workers)
    finally:
        for worker in workers:
            worker.request_close()
