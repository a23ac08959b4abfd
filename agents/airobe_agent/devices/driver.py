"""What one device must do. This module is the interface for drivers in other packages."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

# `grid_kw > 0` imports and `battery_kw > 0` charges; load and PV are never negative.
# `dimmed` is a grid operator's contact. A steered load's own device gives its `load_kw`, and `plugged` or
# `temperature_c`. States are 1 or 0, and a `heartbeat` only shows that the device is alive.
Signal = Literal[
    "load_kw",
    "grid_kw",
    "pv_kw",
    "battery_kw",
    "soc_pct",
    "energy_kwh",
    "curtailed_kw",
    "wind_kw",
    "dimmed",
    "plugged",
    "temperature_c",
    "heartbeat",
]
# Some systems take no battery power, only the grid power that the battery should bring about.
# The last four are a steered load's: what a charger offers, a relay, an SG Ready state and a setpoint's
# offset.
Control = Literal["battery_kw", "grid_kw", "pv_limit_kw", "power_kw", "switch", "sg_ready", "offset_c"]
LOAD_CONTROLS: tuple[Control, ...] = ("power_kw", "switch", "sg_ready", "offset_c")
SG_BLOCKED, SG_NORMAL, SG_ENCOURAGED = 1.0, 2.0, 3.0


class DeviceError(Exception):
    """The device did not do as asked. The text says what to look at."""


class NoValue(DeviceError):
    """The device answered, with its mark for "no value": many inverters do so for power at night."""


class Value(NamedTuple):
    """A measured number and its age, which is infinite if it is not known."""

    number: float
    age_s: float = 0.0


class Driver(Protocol):
    """All calls come from one thread that serves only this driver, so they may block and raise."""

    def read(self) -> Mapping[Signal, Value | DeviceError]:
        """Every signal that the device gives, or why it is missing now."""

    def close(self) -> None:
        """Close connections. Writes nothing."""


@runtime_checkable
class Controllable(Protocol):
    """A driver that also takes commands."""

    def controls(self) -> frozenset[Control]:
        """Asked after each successful read."""

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        """Set the power, and any revert timer to `valid_s`. Returns the seconds until it must be repeated."""

    def holds(self, control: Control) -> bool:
        """False if the device is known to have lost or changed what was last written."""

    def release(self, control: Control) -> None:
        """Hand this back to the device's own control."""


@runtime_checkable
class Advising(Protocol):
    """A driver that has something to tell the owner, such as a revert timer that does not work."""

    def warnings(self) -> Sequence[str]:
        """What is amiss now. Asked after each read and write, so it must not talk to the device."""


@runtime_checkable
class GridCharging(Protocol):
    """A driver whose device has a switch for charging from the grid, or from any other AC source."""

    def allow_grid_charging(self, allowed: bool) -> None:
        """Called before each write of `battery_kw`. False, like a release, restores the owner's choice."""
