"""Settings of devices on MQTT: maps of topics, and presets."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.settings.base import Device, Scaled, Seconds, Sign, Terms, check_map
from airobe_core.fields import Model
from airobe_core.link import BrokerSettings


def _check_topic(topic: str) -> str:
    if not topic.isprintable() or "+" in topic or "#" in topic:
        raise ValueError("give one whole topic, without the wildcards + and #")
    return topic


Topic = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_check_topic)]
Payload = Annotated[str, Field(max_length=1024)]
Metered = Literal["grid_kw", "load_kw", "pv_kw"]


class MqttSignal(Scaled):
    """Where on MQTT one number is found."""

    topic: Topic
    path: Payload | None = None
    time_path: Payload | None = None
    if_null: float | None = None
    true_when: tuple[str | float, ...] = Field(
        (), max_length=32, description="The values of a state that are 1."
    )


class Publication(Model):
    """A further message of a command."""

    topic: Topic
    payload: Payload


class MqttCommand(Scaled):
    """How a power is sent, and how the device is handed back."""

    topic: Topic
    payload: Payload = "$value"
    values: dict[Payload, Payload] = Field(
        {}, max_length=8, description="What stands for a number, or its sign."
    )
    before: list[Publication] = Field([], max_length=4, description="Sent first, unless the number is 0.")
    release: Payload
    before_release: list[Publication] = Field([], max_length=4)
    release_topic: Topic | None = None
    state_topic: Topic | None = None
    state_path: Payload | None = None
    repeat_s: Seconds | None = None
    revert_s: Seconds | None = Field(None, description="The device's own, fixed revert time.")

    @model_validator(mode="after")
    def _carries_the_value(self) -> Self:
        if "$value" not in self.payload:
            raise ValueError("payload must hold $value where the power goes")
        return self


class KeepAlive(Model):
    """A message that is sent regularly, for a device that reports only when asked."""

    topic: Topic
    payload: Payload = ""
    every_s: float = Field(10.0, ge=1, le=86_400)


class OnBroker(Device):
    """What every device on MQTT has."""

    broker: BrokerSettings | None = None
    max_age_s: Seconds = 90.0  # some meters report only once a minute while the power is steady


class MqttSettings(OnBroker):
    """A device described by its topics."""

    driver: Literal["mqtt"]
    signals: dict[Signal, Terms[MqttSignal]] = {}
    commands: dict[Control, MqttCommand] = {}
    keep_alive: list[KeepAlive] = Field([], max_length=32)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        check_map(self.signals, self.commands)
        return self

    @property
    def takes_modes(self) -> bool:
        return "battery_kw" in self.commands and bool(self.commands["battery_kw"].values)


class ShellySettings(OnBroker):
    """A Shelly meter of generation 2 or later."""

    driver: Literal["shelly"]
    topic: Topic
    components: Terms[Annotated[str, Field(pattern=r"^(em|em1|pm1|switch):[0-9]{1,3}$")]] = ["em:0"]
    measures: Metered
    sign: Sign = 1


class TasmotaSettings(OnBroker):
    """A meter that runs Tasmota."""

    driver: Literal["tasmota"]
    topic: Topic
    path: Payload = "ENERGY.Power"
    measures: Metered
    sign: Sign = 1


class DsmrSettings(OnBroker):
    """A smart meter's P1 port, through one of two gateways."""

    driver: Literal["dsmr2mqtt", "dsmr-reader"]
    topic: Topic = "dsmr"


class VictronSettings(OnBroker):
    """A Victron system with Venus OS."""

    driver: Literal["victron"]
    portal_id: Annotated[str, Field(pattern=r"^[0-9A-Za-z]{1,32}$")]
    phases: Literal[1, 2, 3]
    pv: frozenset[Literal["dc", "ac-in", "ac-out"]] = frozenset()
    control: bool = False


class EvccSettings(OnBroker):
    """The meters and the battery of an evcc installation."""

    driver: Literal["evcc"]
    topic: Topic = "evcc"
    control: bool = False
    on_change: bool = True

    @property
    def takes_modes(self) -> bool:
        return self.control


class EvccLoadpointSettings(OnBroker):
    """A charger that evcc drives."""

    driver: Literal["evcc-loadpoint"]
    topic: Topic = "evcc"
    loadpoint: int = Field(1, ge=1, le=1000)
    on_change: bool = True


MqttPreset = (
    EvccSettings | EvccLoadpointSettings | ShellySettings | TasmotaSettings | DsmrSettings | VictronSettings
)
