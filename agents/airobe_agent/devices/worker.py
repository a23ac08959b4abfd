"""A thread for each device, so that a dead one holds up neither the agent nor the others."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from airobe_agent.devices.driver import Control, Controllable, DeviceError, Driver, Signal, Value
from airobe_agent.devices.settings import Device
from airobe_agent.devices.steering import Order, Steering

log = logging.getLogger(__name__)

Orders = Mapping[Control, Order | None]  # None releases; a control that is absent is never touched


class Observation(NamedTuple):
    number: float = math.nan
    time_s: float = -math.inf  # on the monotonic clock, which a time server cannot step
    problem: str | None = None  # why there is nothing newer


class Worker:
    """Requests are not queued: a device that comes back gets only the latest."""

    def __init__(self, name: str, settings: Device, driver: Driver) -> None:
        self.name = name
        self.settings = settings
        self.driver = driver
        # The thread replaces these whole, so others may read them without a lock.
        self.observations: Mapping[Signal, Observation] = {}
        self.controls: frozenset[Control] = frozenset()
        self.answered = False
        self.read_problem: str | None = "has not answered yet"
        self.write_problems: tuple[str, ...] = ()

        self._steering: dict[Control, Steering] = {}
        self._orders: tuple[Orders, float] = ({}, 0.0)
        self._jobs: dict[Callable[[], None], None] = {}
        self._busy = self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=f"device {name}", daemon=True)
        self._thread.start()

    @property
    def idle(self) -> bool:
        return not self._busy and not self._jobs

    def request_read(self) -> None:
        self._request(self._read)

    def request_steer(self, orders: Orders, now_s: float) -> None:
        self._orders = (orders, now_s)
        self._request(self._steer)

    def request_close(self) -> None:
        self._request(self._close)

    def wait(self, until_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.idle, until_s - time.monotonic())

    def _request(self, job: Callable[[], None]) -> None:
        with self._changed:
            if not self._closed:
                self._jobs[job] = None
                self._changed.notify_all()

    def _run(self) -> None:
        while not self._closed:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs)
                job, self._busy = next(iter(self._jobs)), True
                del self._jobs[job]
            job()
            with self._changed:
                self._busy = False
                self._changed.notify_all()

    def _read(self) -> None:
        try:
            values = self.driver.read()
            self.observations = {
                signal: self._observe(signal, value)
                for signal, value in values.items()
                if signal not in self.settings.ignore
            }
            if isinstance(self.driver, Controllable):
                self.controls = frozenset(c for c in self.driver.controls() if c not in self.settings.ignore)
        except Exception as error:
            self.read_problem = self._explain(error, self.read_problem)
            return
        was_away = self.read_problem is not None
        self.read_problem, self.answered = None, True
        if was_away:
            for steering in self._steering.values():
                steering.forget()
        orders, _ = self._orders
        if orders and not any(orders.values()):
            self._steer()  # a release that the device missed is still owed

    def _observe(self, signal: Signal, value: Value | DeviceError) -> Observation:
        if isinstance(value, Value) and math.isfinite(value.number):
            return Observation(float(value.number), time.monotonic() - value.age_s)
        problem = str(value) if isinstance(value, DeviceError) else "it is not a finite number"
        return self.observations.get(signal, Observation())._replace(problem=problem)

    def _steer(self) -> None:
        if not isinstance(self.driver, Controllable):
            return
        orders, now_s = self._orders
        problems = []
        for control in sorted(self.controls & orders.keys()):
            if control not in self._steering:
                self._steering[control] = Steering(self.name, self.driver, control, self.settings.deadband_kw)
            try:
                self._steering[control].follow(orders[control], now_s)
                problems.append(self._steering[control].warning)
            except Exception as error:
                verb = "set" if orders[control] else "release"
                reason = self._explain(error, " ".join(self.write_problems))
                problems.append(f"cannot {verb} {control}: {reason}")
        self.write_problems = tuple(filter(None, problems))

    def _close(self) -> None:
        try:
            self.driver.close()
        except Exception as error:
            self._explain(error, None)
        with self._changed:
            self._closed = True
            self._jobs.clear()

    def _explain(self, error: Exception, known: str | None) -> str:
        if isinstance(error, DeviceError):
            return str(error)
        text = f"its driver failed ({type(error).__name__}: {error})"
        if text not in (known or ""):
            log.error("%s: %s", self.name, text, exc_info=error)
        return text
