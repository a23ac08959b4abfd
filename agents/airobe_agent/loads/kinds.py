"""The kinds of steered load."""

from typing import Annotated

from pydantic import Field

from airobe_agent.loads.appliance import Appliance, ApplianceSettings
from airobe_agent.loads.car import Car, CarSettings
from airobe_agent.loads.heater import Heater, HeaterSettings

AnyLoadSettings = Annotated[CarSettings | HeaterSettings | ApplianceSettings, Field(discriminator="kind")]
KINDS: dict[str, type[Car | Heater | Appliance]] = {"car": Car, "heater": Heater, "appliance": Appliance}
