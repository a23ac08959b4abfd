"""The one battery model. Power is on the AC side and positive when charging.

The functions take one `Battery` with floats, or a `Fleet` with one value for each battery.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from airobe_core.fields import Amount, Model
from airobe_core.timetable import Floats

Efficiency = Annotated[float, Field(ge=0.1, le=1)]


class Battery(Model):
    capacity_kwh: Amount
    max_charge_kw: Amount
    max_discharge_kw: Amount
    min_kwh: Amount = 0.0
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    wear_cost: Amount = Field(0.0, description="Per kWh discharged.")

    @model_validator(mode="after")
    def _floor_below_ceiling(self) -> Self:
        if self.min_kwh > self.capacity_kwh:
            raise ValueError("min_kwh is above capacity_kwh; lower it")
        return self


class ChargedBattery(Battery):
    """A battery as files describe it: with the energy that it starts from."""

    energy_kwh: Amount | None = None

    @property
    def start_kwh(self) -> float:
        return self.min_kwh if self.energy_kwh is None else self.energy_kwh

    def rating(self) -> Battery:
        return Battery(**{name: getattr(self, name) for name in Battery.model_fields})


NO_BATTERY = Battery(capacity_kwh=0, max_charge_kw=0, max_discharge_kw=0)


@dataclass(frozen=True)
class Fleet:
    capacity_kwh: Floats
    max_charge_kw: Floats
    max_discharge_kw: Floats
    min_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_cost: Floats

    @classmethod
    def of(cls, batteries: Sequence[Battery | None]) -> "Fleet":
        """A site without a battery gets one that can do nothing."""
        rated = [battery or NO_BATTERY for battery in batteries]
        return cls(*(np.array([getattr(b, f.name) for b in rated], dtype=float) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.capacity_kwh)

    def take(self, index: Any) -> "Fleet":
        """The batteries that a numpy index selects."""
        return Fleet(*(getattr(self, f.name)[index] for f in fields(self)))


def energy_after(battery: Battery | Fleet, energy_kwh: Any, power_kw: Any, hours: float) -> Any:
    """E' = E + hours * (charge * charge_efficiency - discharge / discharge_efficiency), in kWh."""
    stored_kw = np.maximum(power_kw, 0) * battery.charge_efficiency
    drawn_kw = np.minimum(power_kw, 0) / battery.discharge_efficiency
    return energy_kwh + (stored_kw + drawn_kw) * hours


def power_range_kw(battery: Battery | Fleet, energy_kwh: Any, hours: float) -> tuple[Any, Any]:
    """The lowest and highest power that can be held for so long. Zero always lies between them."""
    room_kw = np.maximum(battery.capacity_kwh - energy_kwh, 0) / (battery.charge_efficiency * hours)
    left_kw = np.maximum(energy_kwh - battery.min_kwh, 0) * battery.discharge_efficiency / hours
    return -np.minimum(battery.max_discharge_kw, left_kw), np.minimum(battery.max_charge_kw, room_kw)


def clamp_kw(battery: Battery | Fleet, energy_kwh: Any, power_kw: Any, hours: float) -> Any:
    """The nearest power that the battery can hold for so long."""
    lowest_kw, highest_kw = power_range_kw(battery, energy_kwh, hours)
    return np.minimum(np.maximum(power_kw, lowest_kw), highest_kw)
