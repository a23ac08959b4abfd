"""Calling one device's driver: at once, or on a thread so that a dead device holds nothing up."""

import logging
import math
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from airobe_agent.devices.driver import (
    Advising,
    Control,
    Controllable,
    DeviceError,
    Driver,
    NoValue,
    Signal,
    Value,
)
from airobe_agent.devices.settings import Device
from airobe_agent.devices.steering import Order, Steering

log = logging.getLogger(__name__)

PATIENCE_S = 0.5  # a later answer is used at the next reading
RELEASE_PATIENCE_S = 5.0
RELEASE_GAP_S = 0.25  # between the tries of a last release
SILENT_S = 10.0  # a device that has said nothing for so long may have heard nothing either

Orders = Mapping[Control, Order | None]  # None releases; a control that is absent is never touched
Clock = Callable[[], float]  # monotonic, so that a time server cannot step it


class Observation(NamedTuple):
    """The last number that a device gave for a signal."""

    number: float = math.nan
    time_s: float = -math.inf  # on the worker's clock
    problem: str | None = None  # why there is nothing newer


class BlockingWorker:
    """Reads and steers one device on the caller's thread, and keeps what came of it."""

    def __init__(self, name: str, settings: Device, driver: Driver, clock: Clock = time.monotonic) -> None:
        self.name = name
        self.settings = settings
        self.driver = driver
        # These are replaced whole, so another thread may read them without a lock.
        self.observations: Mapping[Signal, Observation] = {}
        self.controls: frozenset[Control] = frozenset()
        self.answered = False
        self.read_problem: str | None = "has not answered yet"
        self._order_problems: tuple[str, ...] = ()
        self._left_over_problems: tuple[str, ...] = ()
        self.advice: tuple[str, ...] = ()

        self._clock = clock
        self._controllable = driver if isinstance(driver, Controllable) else None
        self._advising = driver if isinstance(driver, Advising) else None
        self._steering: dict[Control, Steering] = {}
        self._orders: tuple[Orders, float] = ({}, 0.0)
        self._owes_release = False
        self._left_over: frozenset[Control] = frozenset()
        self._opened_s = clock()
        self._silent_from_s: float | None = None
        self._released_s: dict[Control, float] = {}

    @property
    def idle(self) -> bool:
        return True

    @property
    def write_problems(self) -> tuple[str, ...]:
        return self._order_problems + self._left_over_problems

    @property
    def released(self) -> bool:
        """Whether the device has taken every release that it was last asked for."""
        return not self._controllable or (self.idle and self.answered and not self._owes_release)

    def release_when_found(self, controls: Collection[Control]) -> None:
        """What a run that crashed has left held, and this one will give no order for. Call before a read."""
        self._left_over = frozenset(controls)

    def request_read(self) -> None:
        self._request(self._read)

    def request_steer(self, orders: Orders, now_s: float) -> None:
        self._orders = (orders, now_s)
        self._request(self._steer)

    def request_close(self) -> None:
        self._request(self._close)

    def wait(self, until_s: float) -> None:
        """Until the requests are done, which they are by now."""

    def _request(self, job: Callable[[], None]) -> None:
        job()

    def _read(self) -> None:
        ignore = self.settings.ignore
        try:
            values, now_s = self.driver.read(), self._clock()
            self.observations = {
                signal: self._observe(signal, value, now_s)
                for signal, value in values.items()
                if signal not in ignore
            }
            controls = (
                frozenset(self._controllable.controls()) - ignore if self._controllable else frozenset()
            )
            self._take_advice()
        except Exception as error:
            self.read_problem = self._explain(error, self.read_problem)
            return
        was_away, is_new = self.read_problem is not None, controls != self.controls
        self.controls, self.read_problem, self.answered = controls, None, True
        if was_away:
            for steering in self._steering.values():
                steering.forget()
        self._repeat_unheard_releases(now_s)
        if (self._owes_release or is_new) and self._orders[0] and not any(self._orders[0].values()):
            self._steer()
        if self._left_over and self._controllable:
            self._release_left_over(self._controllable)

    def _repeat_unheard_releases(self, now_s: float) -> None:
        """A broker takes a release though its device is off the network, and no later command follows it."""
        heard_s = max([self._opened_s, *(seen.time_s for seen in self.observations.values())])
        if now_s - heard_s > SILENT_S:
            self._silent_from_s = heard_s
        elif self._silent_from_s is not None:
            for control, released_s in self._released_s.items():
                if released_s >= self._silent_from_s:
                    self._steering[control].release_again()
                    self._released_s[control] = -math.inf  # once, as a slow device is silent all the time
            self._silent_from_s = None

    def _release_left_over(self, driver: Controllable) -> None:
        problems = []
        for control in sorted(self._left_over):
            try:
                if control in driver.controls():
                    driver.release(control)
                    self._left_over -= {control}
            except Exception as error:
                reason = self._explain(error, " ".join(self._left_over_problems))
                problems.append(f"cannot release {control}: {reason}")
        self._left_over_problems = tuple(problems)

    def _observe(self, signal: Signal, value: Value | DeviceError, now_s: float) -> Observation:
        if isinstance(value, Value) and math.isfinite(value.number):
            return Observation(float(value.number), now_s - value.age_s)
        if isinstance(value, NoValue) and signal == "pv_kw" and self.settings.sleeps:
            return Observation(0.0, now_s)
        problem = str(value) if isinstance(value, DeviceError) else "it is not a finite number"
        return self.observations.get(signal, Observation())._replace(problem=problem)

    def _steer(self) -> None:
        if (driver := self._controllable) is None:
            return
        orders, now_s = self._orders
        problems, self._owes_release = [], False
        for control, order in orders.items():
            if control not in self.controls:
                continue
            if control not in self._steering:
                self._steering[control] = Steering(self.name, driver, control, self.settings.deadband_kw)
            steering = self._steering[control]
            if order is None:
                self._released_s.setdefault(control, self._clock())
            else:
                self._released_s.pop(control, None)
            try:
                steering.follow(order, now_s)
                if steering.warning:
                    problems.append(steering.warning)
                self._take_advice()
            except Exception as error:
                self._owes_release |= order is None
                reason = self._explain(error, " ".join(self.write_problems))
                problems.append(f"cannot {'set' if order else 'release'} {control}: {reason}")
        self._order_problems = tuple(problems)

    def _take_advice(self) -> None:
        if self._advising:
            self.advice = tuple(self._advising.warnings())

    def _close(self) -> None:
        try:
            self.driver.close()
        except Exception as error:
            self._explain(error, None)

    def _explain(self, error: Exception, known: str | None) -> str:
        if isinstance(error, DeviceError):
            return str(error)
        text = f"its driver failed ({type(error).__name__}: {error})"
        if text not in (known or ""):
            log.error("%s: %s", self.name, text, exc_info=error)
        return text


class Worker(BlockingWorker):
    """The same on a thread of its own. Requests do not queue: a device that comes back gets the latest."""

    def __init__(self, name: str, settings: Device, driver: Driver) -> None:
        super().__init__(name, settings, driver)
        self._jobs: dict[Callable[[], None], None] = {}
        self._busy = self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=f"device {name}", daemon=True)
        self._thread.start()

    @property
    def idle(self) -> bool:
        return not self._busy and not self._jobs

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

    def _close(self) -> None:
        # No later reading will mend a release that met a busy device or a dropped connection.
        until_s = time.monotonic() + RELEASE_PATIENCE_S - 2 * RELEASE_GAP_S
        while self._owes_release and not any(self._orders[0].values()) and time.monotonic() < until_s:
            time.sleep(RELEASE_GAP_S)
            self._steer()
        super()._close()
        with self._changed:
            self._closed = True
            self._jobs.clear()


def ask_all(
    workers: Sequence[BlockingWorker],
    request: Callable[[BlockingWorker], None],
    patience_s: float = PATIENCE_S,
) -> None:
    """Make a request of each device, and wait a little for those that were not busy already."""
    prompt = [worker for worker in workers if worker.idle]
    for worker in workers:
        request(worker)
    until_s = time.monotonic() + patience_s
    for worker in prompt:
        worker.wait(until_s)


def close_all(workers: Sequence[BlockingWorker]) -> None:
    """A release that is still on its way is given time to arrive."""
    until_s = time.monotonic() + RELEASE_PATIENCE_S
    for worker in workers:
        worker.request_close()
    for worker in workers:
        worker.wait(until_s)
        for problem in worker.write_problems:
            log.warning("%s: %s", worker.name, problem)
