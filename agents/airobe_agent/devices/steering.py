"""When to write to a device: seldom, since writes wear its flash, but never too late."""

import logging
import math
from typing import NamedTuple

from airobe_agent.devices.driver import Control, Controllable, GridCharging

log = logging.getLogger(__name__)

# A device that keeps changing a setpoint, or a second controller, must not be fought at every reading.
REASSERT_EVERY_S = 60.0


class Order(NamedTuple):
    """What one control should be set to."""

    power_kw: float
    valid_s: float
    grid_charging: bool = False


def worth_writing(control: Control, held_kw: float, wanted_kw: float, deadband_kw: float) -> bool:
    """Only a small step toward more power is skipped, so the device never does more than is wanted."""
    if wanted_kw == held_kw:
        return False
    # The grid's power moves with the load, and any step of it may be a stop for the battery.
    if control == "grid_kw" or not control.endswith("_kw"):
        return True
    toward_safety = not min(wanted_kw, 0) <= held_kw <= max(wanted_kw, 0)
    return toward_safety or abs(wanted_kw - held_kw) >= deadband_kw


class Steering:
    """One control of one device. A write that fails leaves it to be tried again."""

    def __init__(self, name: str, driver: Controllable, control: Control, deadband_kw: float) -> None:
        self.warning: str | None = None
        self._name = name
        self._driver = driver
        self._control = control
        self._switch = driver if control == "battery_kw" and isinstance(driver, GridCharging) else None
        self._grid_charging = False
        self._deadband_kw = deadband_kw
        self._held_kw: float | None = None
        self._released = False  # an earlier run may have crashed with the device in its hold
        self._written_s = 0.0
        self._repeat_after_s = math.inf
        self._reasserted_s = -math.inf

    def forget(self) -> None:
        """The device was away and may have restarted."""
        self._held_kw = None

    def release_again(self) -> None:
        """The device may not have heard the last release."""
        self._released = False

    def follow(self, order: Order | None, now_s: float) -> None:
        if order is None:
            self._release()
            return
        wanted_kw = round(order.power_kw, 3)
        if (
            self._held_kw is None
            or (self._switch and order.grid_charging != self._grid_charging)
            or worth_writing(self._control, self._held_kw, wanted_kw, self._deadband_kw)
            or not 0 <= now_s - self._written_s < self._repeat_after_s
            or self._must_reassert(now_s)
        ):
            self._write(wanted_kw, order, now_s)

    def _must_reassert(self, now_s: float) -> bool:
        if self._driver.holds(self._control):
            self.warning = None
            return False
        if abs(now_s - self._reasserted_s) < REASSERT_EVERY_S:
            self.warning = (
                f"does not keep the {self._control} it is given; "
                "check that remote control is allowed and that nothing else steers it"
            )
            return False
        log.warning("%s lost its %s; setting it again", self._name, self._control)
        self._reasserted_s = now_s
        return True

    def _write(self, power_kw: float, order: Order, now_s: float) -> None:
        self._held_kw, self._released = None, False
        if self._switch:
            self._switch.allow_grid_charging(order.grid_charging)
            self._grid_charging = order.grid_charging
        repeat_after_s = self._driver.write(self._control, power_kw, order.valid_s)
        self._repeat_after_s = math.inf if repeat_after_s is None else repeat_after_s
        self._held_kw, self._written_s = power_kw, now_s

    def _release(self) -> None:
        if not self._released:
            self._held_kw = self.warning = None
            self._driver.release(self._control)
            self._released = True
