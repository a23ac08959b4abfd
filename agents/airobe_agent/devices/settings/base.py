"""What the settings of all devices share."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from airobe_agent.devices.driver import Control, Signal
from airobe_core.fields import Amount, Model

Unit = Literal["W", "kW", "Wh", "kWh", "%", "fraction", "A", "C", "state"]
# By the ending of a signal's name: the units it may come in, and the factor to ours.
UNITS = {"kw": {"W": 1e-3, "kW": 1.0}, "kwh": {"Wh": 1e-3, "kWh": 1.0}, "pct": {"%": 1.0, "fraction": 100.0}}
UNITS |= {"c": {"C": 1.0}, "state": {"state": 1.0}, "offer": UNITS["kw"] | {"A": 0.23}}  # on one phase
FACTORS = {unit: factor for units in UNITS.values() for unit, factor in units.items()}


T = TypeVar("T")
# One table, or a list of tables whose values are added: three phases, or import less export.
Terms = Annotated[
    list[T], Field(min_length=1, max_length=16), BeforeValidator(lambda v: v if isinstance(v, list) else [v])
]
Seconds = Annotated[float, Field(gt=0, le=86_400)]
Sign = Literal[1, -1]


class Scaled(Model):
    """How a device's number relates to ours: ours = number * scale * sign, in `unit`."""

    unit: Unit
    sign: Sign = 1
    scale: float = Field(1.0, ge=1e-9, le=1e9)

    @property
    def factor(self) -> float:
        """From the device's number to kW, kWh or percent."""
        return FACTORS[self.unit] * self.scale * self.sign


def units_of(name: str) -> dict[str, float]:
    """Of a signal or a control."""
    return UNITS["offer"] if name == "power_kw" else UNITS.get(name.rpartition("_")[2], UNITS["state"])


def check_map(signals: dict[Signal, list[Any]], commands: dict[Control, Any]) -> None:
    """Refuse a map of signals and commands that makes no sense as a whole."""
    uses = [(f"signals.{name}", term) for name, terms in signals.items() for term in terms]
    for name, scaled in uses + [(f"commands.{name}", command) for name, command in commands.items()]:
        units = UNITS["pct"] if getattr(scaled, "rating", None) else units_of(name.partition(".")[2])
        if scaled.unit not in units:
            raise ValueError(f"{name} cannot be in {scaled.unit}; use {' or '.join(units)}")
        if scaled.unit == "state" and (scaled.sign, scaled.scale) != (1, 1):
            raise ValueError(f"{name} is a state and has no sign or scale; use true_when, or values")
    if not signals and not commands:
        raise ValueError("the device does nothing; give it signals or commands")
    if "battery_kw" in commands and "grid_kw" in commands:
        raise ValueError("commands battery_kw and grid_kw both steer the battery; keep one")


class DeviceBattery(Model):
    """One of a site's several batteries. The site's `[battery]` is all of them together."""

    capacity_kwh: float = Field(gt=0, le=1e6)
    max_charge_kw: Amount
    max_discharge_kw: Amount


class Device(Model):
    """What every real device has."""

    max_age_s: Seconds = 30.0
    deadband_kw: Amount = 0.1
    max_kw: Amount | None = Field(None, description="The most that grid or load power can be.")
    sleeps: bool = Field(False, description="A PV inverter that goes silent at night: silence is 0 kW.")
    on_change: bool = Field(False, description="It sends a value only when it changes.")
    battery: DeviceBattery | None = None
    peak_kw: float | None = Field(None, gt=0, le=1e6, description="Of one of several curtailable inverters.")
    ignore: frozenset[Literal[Signal, Control]] = frozenset()

    def may_give(self, signal: Signal) -> bool:
        """Whether the device may turn out to give this signal, by its settings alone."""
        return signal not in self.ignore and signal in getattr(self, "signals", [signal])

    @property
    def takes_modes(self) -> bool:
        """Whether its battery takes only a mode, and so cannot be held to a power."""
        return False
