"""The parts of messages that describe steered loads as stores of energy. With slots of h hours:

    energy = energy before x (1 - loss_per_hour)^h + h (power x charge_efficiency - drain_kw)

A car, a water tank and a pool pump all take this form, so the coordinator never asks for the kind.
"""

from typing import Annotated

from pydantic import Field

from airobe_core.fields import Amount, Model, Name, Signed

MAX_SLOTS = 200  # two days of quarter-hours, one of them 25 hours long
MAX_STORES = 16  # at one site

Efficiency = Annotated[float, Field(ge=0.1, le=20)]
# One number for all slots, or one for each slot from the forecast's start. The last one holds on.
Amounts = Amount | Annotated[list[Amount], Field(min_length=1, max_length=MAX_SLOTS)]
Signeds = Signed | Annotated[list[Signed], Field(min_length=1, max_length=MAX_SLOTS)]
Efficiencies = Efficiency | Annotated[list[Efficiency], Field(min_length=1, max_length=MAX_SLOTS)]


class LoadDescription(Model):
    """A load that its agent can steer."""

    id: Name
    kind: Name = Field(description="Shown to people: car, heater or appliance.")
    max_kw: Amount
    min_kw: Amount = Field(0.0, description="It draws nothing, or at least this much.")


class LoadReading(Model):
    """A steered load at this moment. Null is not known."""

    power_kw: Amount | None = None
    energy_kwh: Amount | None = Field(None, description="The level of the store with the same id.")
    range_kw: tuple[Amount, Amount] = Field(
        (0.0, 0.0), description="The least that it must draw now to meet its need, and the most that it can."
    )
    slack_hours: Amount = Field(
        0.0, description="How long it could wait. Under a limit, the least goes first."
    )
    at_risk: bool = Field(False, description="It will not have what was asked by the time that was asked.")
    status: Annotated[str, Field(max_length=200)] | None = Field(None, description="Shown to people.")


class StoreForecast(Model):
    """What a store can take and what it needs, slot by slot. Levels hold at a slot's end.

    One whose id is no load's, such as a car that is expected, is planned for but gets no setpoints.
    """

    id: Name
    energy_kwh: Amount = Field(0.0, description="At the start, unless a reading gives it.")
    max_kwh: Amounts
    max_charge_kw: Amounts
    min_kwh: Amounts = 0.0
    charge_efficiency: Efficiencies = 1.0
    drain_kw: Amounts = 0.0
    drain_high_kw: Amounts | None = Field(None, description="Its 0.9 quantile; `drain_kw` is the mean.")
    loss_per_hour: float = Field(0.0, ge=0, lt=1)
    shortfall_price: Amounts = Field(
        1.0,
        description="Per kWh of drain that is not met, and per kWh below min_kwh in each slot that is short. "
        "As a multiple of the dearest price, so that it suits any currency.",
    )
    charge_price: Amounts = Field(
        0.0,
        description="Per kWh charged, as such a multiple. It rises with the chance that a car has left.",
    )
    keeps_worth: bool = Field(False, description="What is left at the plan's end saves buying it later.")


class BatteryBounds(Model):
    """What the site's member allows the battery, slot by slot, within its ratings. Null leaves the rating."""

    min_kwh: Amounts | None = Field(None, description="A backup reserve.")
    lowest_kw: Signeds | None = Field(None, description="0 holds the charge; above 0 the agent charges it.")
    highest_kw: Signeds | None = None


class LoadSetpoints(Model):
    """A steered load's plan."""

    power_kw: list[Amount] = Field(
        min_length=1, max_length=MAX_SLOTS, description="Means; the first is for the rest of its slot."
    )
    limit_kw: Amount | None = Field(None, description="The most at any moment of the first slot.")
