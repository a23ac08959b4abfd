"""What one device must do. This module is the interface for drivers in other packages."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Protocol, runtime_checkable

# `grid_kw > 0` imports and `battery_kw > 0` charges; load and PV are never negative.
Signal = Literal["load_kw", "grid_kw", "pv_kw", "battery_kw", "soc_pct", "energy_kwh"]
# Some systems take no battery power, only the grid power that the battery should bring about.
Control = Literal["battery_kw", "grid_kw", "pv_limit_kw"]


class DeviceError(Exception):
    """The device did not do as asked. The text says what to look at."""


class Value(NamedTuple):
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
