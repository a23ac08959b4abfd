"""The `[devices.NAME]` tables of an agent's configuration."""

from importlib.metadata import entry_points
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, RootModel, field_validator, model_validator

from airobe_agent.devices.settings.base import Device
from airobe_agent.devices.settings.modbus import ModbusSettings, OnModbus, SunSpecSettings
from airobe_agent.devices.settings.mqtt import MqttPreset, MqttSettings, OnBroker
from airobe_agent.devices.settings.services import HomeAssistantSettings, OcppSettings
from airobe_core.fields import Amount, Model, Name
from airobe_core.link import BrokerSettings

__all__ = [
    "Device",
    "DeviceSettings",
    "OnBroker",
    "PluginSettings",
    "RealSettings",
    "SimulatedSettings",
    "check_login",
]

ENTRY_POINT_GROUP = "airobe.drivers"
MAX_DEVICES = 16


class PluginSettings(Device):
    """A driver from another package."""

    driver: Literal["plugin"]
    name: Name
    options: dict[str, Any] = {}

    @field_validator("name")
    @classmethod
    def _is_installed(cls, name: str) -> str:
        installed = entry_points(group=ENTRY_POINT_GROUP).names
        if name not in installed:
            found = ", ".join(sorted(installed)) or "none"
            raise ValueError(
                f"no such driver is installed (found: {found}); install its package beside airobe"
            )
        return name


class SimulatedSettings(Model):
    """A whole site without hardware."""

    driver: Literal["simulated"]
    mean_load_kw: Amount = 0.8


RealSettings = (
    MqttSettings
    | MqttPreset
    | ModbusSettings
    | SunSpecSettings
    | HomeAssistantSettings
    | OcppSettings
    | PluginSettings
)
AnySettings = Annotated[RealSettings | SimulatedSettings, Field(discriminator="driver")]


class DeviceSettings(RootModel[dict[Name, AnySettings]]):
    """A site's devices by name. Without any, the site is simulated."""

    model_config = ConfigDict(frozen=True, hide_input_in_errors=True, defer_build=True)

    root: dict[Name, AnySettings] = Field({}, max_length=MAX_DEVICES)

    @model_validator(mode="before")
    @classmethod
    def _has_names(cls, content: Any) -> Any:
        if isinstance(content, dict) and isinstance(content.get("driver"), str):
            raise ValueError("give each device a table of its own, such as [devices.inverter]")
        return content

    @model_validator(mode="after")
    def _real_or_simulated(self) -> Self:
        if self.real and len(self.real) < len(self.root):
            raise ValueError("a simulated device would feed real ones synthetic data; remove it")
        if not self.real and len(self.root) > 1:
            raise ValueError("one simulated device stands for the whole site; remove the others")
        return self

    @model_validator(mode="after")
    def _one_speed_a_bus(self) -> Self:
        first: dict[str, OnModbus] = {}
        for name, one in self.root.items():
            if isinstance(one, OnModbus) and first.setdefault(one.line, one).signalling != one.signalling:
                raise ValueError(
                    f"{name} shares {one.line} with another device; "
                    "give both the same framing, baud_rate, parity and stop_bits"
                )
        return self

    def check_logins(self, community: BrokerSettings) -> None:
        """Refuse a device that would log in to the community's broker as the site."""
        for name, device in self.root.items():
            check_login(f"devices.{name}", device, community)

    @property
    def real(self) -> dict[str, RealSettings]:
        """The devices that are hardware."""
        return {name: one for name, one in self.root.items() if not isinstance(one, SimulatedSettings)}

    @property
    def simulated(self) -> SimulatedSettings | None:
        """The simulated device, unless the site has real ones."""
        first = next(iter(self.root.values()), SimulatedSettings(driver="simulated"))
        return first if isinstance(first, SimulatedSettings) else None


def check_login(table: str, device: object, community: BrokerSettings) -> None:
    """Refuse a device that would log in to the community's broker as the site."""
    own = (device.broker or community) if isinstance(device, OnBroker) else None
    if own and own.username and (own.address, own.username) == (community.address, community.username):
        raise ValueError(
            f"{table}: a second connection with the site's login would push the agent off the "
            f"community's broker; add [{table}.broker] with another broker or login"
        )
