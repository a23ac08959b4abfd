"""Steering through SunSpec: what all controls share, and battery power by model 124 or 704."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from airobe_agent.devices.driver import Control, DeviceError
from airobe_agent.devices.modbus.link import Refused, try_each
from airobe_agent.devices.owner_settings import OwnerSettings, Saved
from airobe_agent.devices.revert import timer_s
from airobe_agent.devices.sunspec import models
from airobe_agent.devices.sunspec.discovery import SunSpecDevice
from airobe_agent.devices.sunspec.models import Block, Point

BOTH_LIMITS = 0b11
IN_PERCENT, IN_WATTS = 0, 1
GRID_CHARGING = "grid_charging"
LONGEST_FIXED_TIMER_S = 900
ASLEEP = "its battery is asleep or not connected (WChaMax is 0)"


class ModelControl(ABC):
    """One control in one model: its timer, what was written, and the owner's settings."""

    control: Control = "battery_kw"

    def __init__(self, device: SunSpecDevice, owner: OwnerSettings, model: int, timer: Point) -> None:
        self.model, self.timer = model, timer
        self.timer_problem: str | None = None  # while a command is in force
        self._device, self._owner = device, owner
        self._written: dict[Point, float] = {}

    @abstractmethod
    def write(self, power_kw: float, valid_s: float) -> float | None:
        """Set the power, and return the seconds until it must be repeated."""

    @abstractmethod
    def release(self) -> None:
        """End the command and restore the owner's settings."""

    def holds(self) -> bool:
        """Whether the device still has what was written."""
        block = self._device.fetch(self.model)
        return all(block.has(point, number) for point, number in self._written.items())

    def _found(self, block: Block, points: Sequence[Point | None]) -> Saved:
        found = {point.name: block.get(point) for point in points if point}
        return {name: number for name, number in found.items() if number is not None}

    def _restore(self, block: Block, points: Sequence[Point | None], saved: Saved) -> None:
        try_each(
            partial(self._device.ensure, block, p, saved[p.name]) for p in points if p and p.name in saved
        )

    def _set_timer(
        self, block: Block, valid_s: float, after: Sequence[tuple[Point, float]] = ()
    ) -> float | None:
        """Set the timer and what it reverts to. Returns when to write again, to renew it or to try again."""
        seconds = timer_s(valid_s)
        if block.get(self.timer) is None:
            self.timer_problem = f"the device has no {self.timer.name}"
            return None
        held_s, fault = 0.0, "does not keep"  # some firmware shows the register, with no timer behind it
        try:
            for point, number in after:
                self._device.ensure(block, point, number)
            held_s = block.get(self.timer) or 0.0
            if not block.has(self.timer, seconds):
                self._device.write(block, self.timer, seconds)
                held_s = self._device.fetch(self.model).get(self.timer) or 0.0
        except Refused:
            fault = "refuses"
        # A time of the device's own choosing serves too.
        works = 0 < held_s <= max(seconds, LONGEST_FIXED_TIMER_S)
        self.timer_problem = None if works else f"the device {fault} {self.timer.name}"
        return min(seconds, held_s or seconds) / 2

    def _switch_on(self, block: Block, point: Point, number: float) -> None:
        """Devices differ in which write restarts their timer, so with one the switch is always written."""
        (self._device.ensure if self.timer_problem else self._device.write)(block, point, number)


class StorageControl(ModelControl):
    """Model 124: limits on charging and on discharging that leave a single power between them."""

    POINTS = (models.STORAGE_MODE, models.OUT_PCT, models.IN_PCT, models.STORAGE_TIMER)
    FREE: Saved = {models.STORAGE_MODE.name: 0, models.OUT_PCT.name: 100, models.IN_PCT.name: 100}

    def __init__(self, device: SunSpecDevice, owner: OwnerSettings) -> None:
        super().__init__(device, owner, models.STORAGE, models.STORAGE_TIMER)
        self.switch_problem: str | None = None

    def write(self, power_kw: float, valid_s: float) -> float | None:
        """Set the power. If that is refused at any point, no half-made or older command stays in force."""
        block = self._device.fetch(self.model)
        if block.get(models.STORAGE_W) == 0 and self._owner.saved(self.control) is None:
            raise Refused(ASLEEP)  # an inverter that is starting shows zeros, which are not its owner's
        self._owner.keep(self.control, self._owners(block))
        self._written = {}
        try:
            rated_w = block.need(models.STORAGE_W)
            if not rated_w:
                raise Refused(ASLEEP)
            percent = min(max(100_000 * power_kw / rated_w, -100), 100)
            repeat_after_s = self._set_timer(block, valid_s)
            unchanged = block.has(models.OUT_PCT, -percent) and block.has(models.IN_PCT, percent)
            if not (unchanged and self.timer_problem):
                self._device.write_rates(block, -percent, percent)
            self._switch_on(block, models.STORAGE_MODE, BOTH_LIMITS)
        except DeviceError:
            # Polling alone keeps a Fronius's timer running, so it would not end the older command.
            with suppress(DeviceError):
                self._stop(block)
            raise
        self._written = {models.OUT_PCT: -percent, models.IN_PCT: percent, models.STORAGE_MODE: BOTH_LIMITS}
        return repeat_after_s

    def release(self) -> None:
        """End the command and restore the owner's settings."""
        self._written, self.timer_problem, self.switch_problem = {}, None, None
        block = self._device.fetch(self.model)
        try_each([partial(self._hand_back, block), partial(self._restore_grid_charging, block)])

    def allow_grid_charging(self, allowed: bool) -> None:
        """A refusal is only a warning: the battery can still charge from its own PV."""
        self.switch_problem = None
        if not allowed and self._owner.saved(GRID_CHARGING) is None:
            return
        try:
            block = self._device.fetch(self.model)
            if not allowed:
                self._restore_grid_charging(block)
            elif block.get(models.GRID_CHARGING) == 0 and block.get(models.STORAGE_W):
                self._owner.keep(GRID_CHARGING, self._found(block, [models.GRID_CHARGING]))
                self._device.write(block, models.GRID_CHARGING, 1)
        except Refused as refusal:
            self.switch_problem = f"cannot switch grid charging: {refusal}"

    def _forced(self, block: Block) -> bool:
        """A single power is no owner's setting, but left by a run whose state is lost."""
        in_pct = block.get(models.IN_PCT)
        both = block.get(models.STORAGE_MODE) == BOTH_LIMITS
        return both and in_pct is not None and block.get(models.OUT_PCT) == -in_pct

    def _owners(self, block: Block) -> Saved:
        return self._found(block, self.POINTS) | (self.FREE if self._forced(block) else {})

    def _stop(self, block: Block) -> None:
        """Switch the limits off, or if that is refused, open them."""
        try:
            self._device.ensure(block, models.STORAGE_MODE, 0)
        except Refused:
            self._device.write_rates(block, 100, 100)
            raise

    def _hand_back(self, block: Block) -> None:
        saved = self._owner.saved(self.control)
        if saved is None and not self._forced(block):
            return
        saved = self.FREE | (saved or {})
        self._stop(block)  # first, and if it fails the timer must run on
        out_pct, in_pct = saved[models.OUT_PCT.name], saved[models.IN_PCT.name]
        if not (block.has(models.OUT_PCT, out_pct) and block.has(models.IN_PCT, in_pct)):
            self._device.write_rates(block, out_pct, in_pct)
        self._restore(block, (self.timer, models.STORAGE_MODE), saved)
        self._owner.forget(self.control)

    def _restore_grid_charging(self, block: Block) -> None:
        self._restore(block, [models.GRID_CHARGING], self._owner.saved(GRID_CHARGING) or {})
        self._owner.forget(GRID_CHARGING)


class SetpointControl(ModelControl):
    """Model 704: the AC power of an inverter that has only a battery. It is positive when discharging."""

    POINTS = (models.SETPOINT_MODE, models.SETPOINT_W, models.SETPOINT_PCT, models.SETPOINT_ON_AFTER)

    def __init__(self, device: SunSpecDevice, owner: OwnerSettings) -> None:
        super().__init__(device, owner, models.DER_CONTROLS, models.SETPOINT_TIMER)

    def write(self, power_kw: float, valid_s: float) -> float | None:
        """Set the power. If that is refused at any point, no half-made or older command stays in force."""
        block = self._device.fetch(self.model)
        if block.get(models.SETPOINT_W) is not None:
            wanted = {models.SETPOINT_W: -1000 * power_kw, models.SETPOINT_MODE: IN_WATTS}
        else:
            percent = min(max(-100 * power_kw / self._device.rated_kw(), -100), 100)
            wanted = {models.SETPOINT_PCT: percent, models.SETPOINT_MODE: IN_PERCENT}
        if block.get(models.SETPOINT_MODE) is None:
            del wanted[models.SETPOINT_MODE]
        self._owner.keep(self.control, self._found(block, (*self.POINTS, self.timer, models.SETPOINT_ON)))
        self._written = {}
        try:
            after = [(models.SETPOINT_ON_AFTER, 0)] if block.get(models.SETPOINT_ON_AFTER) else []
            repeat_after_s = self._set_timer(block, valid_s, after)
            for point, number in wanted.items():
                self._device.ensure(block, point, number)
            self._switch_on(block, models.SETPOINT_ON, 1)
        except DeviceError:
            with suppress(DeviceError):
                self._device.ensure(block, models.SETPOINT_ON, 0)
            raise
        self._written = wanted | {models.SETPOINT_ON: 1}
        return repeat_after_s

    def release(self) -> None:
        """End the command and restore the owner's settings."""
        self._written, self.timer_problem = {}, None
        if (saved := self._owner.saved(self.control)) is not None:
            block = self._device.fetch(self.model)
            self._device.ensure(block, models.SETPOINT_ON, 0)
            self._restore(block, (*self.POINTS, self.timer), saved)
            self._restore(block, [models.SETPOINT_ON], saved)
            self._owner.forget(self.control)
