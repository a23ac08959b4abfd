"""The limit on a SunSpec inverter's output, by model 123 or 704."""

import math

from airobe_agent.devices.driver import Control
from airobe_agent.devices.modbus.link import Refused
from airobe_agent.devices.own_limit import OwnLimit
from airobe_agent.devices.owner_settings import OwnerSettings, Saved
from airobe_agent.devices.sunspec import models
from airobe_agent.devices.sunspec.controls import ModelControl
from airobe_agent.devices.sunspec.discovery import SunSpecDevice
from airobe_agent.devices.sunspec.models import Block

SAME_LIMIT_PCT = 1.0  # devices round what they are given


class LimitControl(ModelControl):
    """The limit on AC output. It never loosens or lifts one that the owner or the grid operator has set."""

    control: Control = "pv_limit_kw"

    def __init__(self, device: SunSpecDevice, owner: OwnerSettings, model: int) -> None:
        self._points = models.LIMITS[model]
        super().__init__(device, owner, model, self._points.timer)
        self._wanted_pct = math.inf
        self._own = OwnLimit(owner)

    def write(self, power_kw: float, valid_s: float) -> float | None:
        """Set the limit, unless the owner's is as tight."""
        points = self._points
        self._wanted_pct = percent = min(max(100 * power_kw / self._device.rated_kw(), 0), 100)
        block = self._fetch()
        owners = self._owner.saved(self.control) or self._found(block, points)
        owners_pct = self._in_force_pct(owners)
        if owners_pct <= percent:
            self.release()
            return None
        self._owner.keep(self.control, owners)
        self._written = {}
        repeat_after_s = self._set_limit_timer(block, valid_s, owners_pct)
        self._own.writing(percent)
        self._device.write(block, points.percent, percent)
        self._device.write(block, points.on, 1)  # a new limit takes effect when this is written
        self._written = {points.percent: percent, points.on: 1}
        return repeat_after_s

    def holds(self) -> bool:
        """Whether this limit, or a tighter one, is in force."""
        in_force_pct = self._in_force_pct(self._found(self._fetch(), self._points))
        if self._written:
            return abs(in_force_pct - self._wanted_pct) <= SAME_LIMIT_PCT
        return in_force_pct <= self._wanted_pct

    def release(self) -> None:
        """Restore the owner's settings. A limit that airobe did not set is left alone."""
        self._written, self.timer_problem = {}, None
        if self._owner.saved(self.control) is None:
            return
        block, points = self._fetch(), self._points
        saved = self._owner.saved(self.control) or {}
        if self._in_force_pct(saved) == math.inf:
            try:
                self._device.ensure(block, points.on, 0)
            except Refused:
                self._device.ensure(block, points.percent, 100)
                raise
        self._restore(block, (points.timer, points.percent, points.percent_after, points.on_after), saved)
        if saved.get(points.on.name):
            self._device.write(block, points.on, 1)
        self._owner.forget(self.control)
        self._own.clear()

    def _in_force_pct(self, settings: Saved) -> float:
        percent = settings.get(self._points.percent.name, 100) if settings.get(self._points.on.name) else 100
        return percent if percent < 100 else math.inf

    def _fetch(self) -> Block:
        """Read the model. A limit that someone else has set meanwhile becomes the owner's."""
        block, saved = self._device.fetch(self.model), self._owner.saved(self.control)
        found = self._found(block, (self._points.on, self._points.percent))
        if saved and self._own.is_foreign(self._in_force_pct(found), SAME_LIMIT_PCT):
            self._owner.replace(self.control, saved | found)
        return block

    def _set_limit_timer(self, block: Block, valid_s: float, owners_pct: float) -> float | None:
        points, limited = self._points, owners_pct < math.inf
        if points.on_after and points.percent_after and block.get(points.on_after) is not None:
            after = [(points.percent_after, owners_pct)] if limited else []
            return self._set_timer(block, valid_s, [*after, (points.on_after, int(limited))])
        if not limited:
            return self._set_timer(block, valid_s)
        self._restore(block, [self.timer], self._owner.saved(self.control) or {})
        self.timer_problem = "a timer would lift the owner's limit too"
        return (block.get(self.timer) or 0) / 2 or None
