"""The `[devices.NAME]` tables of an agent's configuration."""

from importlib.metadata import entry_points
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    RootModel,
    field_validator,
    model_validator,
)

from airobe_agent.devices.driver import Control, Signal
from airobe_core.fields import Amount, Model, Name
from airobe_core.link import BrokerSettings

ENTRY_POINT_GROUP = "airobe.drivers"
MAX_DEVICES = 16
Unit = Literal["W", "kW", "Wh", "kWh", "%", "fraction"]
# By the ending of a signal's name: the units it may come in, and the factor to ours.
UNITS = {"kw": {"W": 1e-3, "kW": 1.0}, "kwh": {"Wh": 1e-3, "kWh": 1.0}, "pct": {"%": 1.0, "fraction": 100.0}}
FACTORS = {unit: factor for units in UNITS.values() for unit, factor in units.items()}


def _check_topic(topic: str) -> str:
    if not topic.isprintable() or "+" in topic or "#" in topic:
        raise ValueError("give one whole topic, without the wildcards + and #")
    return topic


T = TypeVar("T")
# One table, or a list of tables whose values are added: three phases, or import less export.
Terms = Annotated[
    list[T], Field(min_length=1, max_length=16), BeforeValidator(lambda v: v if isinstance(v, list) else [v])
]
Topic = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_check_topic)]
Payload = Annotated[str, Field(max_length=1024)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]
Address = Annotated[int, Field(ge=0, le=65_535)]
UnitId = Annotated[int, Field(ge=0, le=255)]
Sign = Literal[1, -1]
Metered = Literal["grid_kw", "load_kw", "pv_kw"]


class Scaled(Model):
    """How a device's number relates to ours: ours = number * scale * sign, in `unit`."""

    unit: Unit
    sign: Sign = 1
    scale: float = Field(1.0, ge=1e-9, le=1e9)

    @property
    def factor(self) -> float:
        return FACTORS[self.unit] * self.scale * self.sign


def _check_units(signals: dict[Signal, list[Any]], commands: dict[Control, Any]) -> None:
    uses = [(f"signals.{name}", term) for name, terms in signals.items() for term in terms]
    for name, scaled in uses + [(f"commands.{name}", command) for name, command in commands.items()]:
        units = UNITS[name.rsplit("_", 1)[1]]
        if scaled.unit not in units:
            raise ValueError(f"{name} cannot be in {scaled.unit}; use {' or '.join(units)}")
    if not signals and not commands:
        raise ValueError("the device does nothing; give it signals or commands")
    if "battery_kw" in commands and "grid_kw" in commands:
        raise ValueError("commands battery_kw and grid_kw both steer the battery; keep one")


class Device(Model):
    """What every real device has."""

    max_age_s: Seconds = 30.0
    deadband_kw: Amount = 0.1
    max_kw: Amount | None = Field(None, description="The most that grid or load power can be.")
    sleeps: bool = Field(False, description="A PV inverter that goes silent at night: silence is 0 kW.")
    on_change: bool = Field(False, description="It sends a value only when it changes.")
    ignore: frozenset[Literal[Signal, Control]] = frozenset()


class MqttSignal(Scaled):
    topic: Topic
    path: Payload | None = None
    time_path: Payload | None = None
    if_null: float | None = None


class MqttCommand(Scaled):
    topic: Topic
    payload: Payload = "$value"
    release: Payload
    release_topic: Topic | None = None
    state_topic: Topic | None = None
    state_path: Payload | None = None
    repeat_s: Seconds | None = None

    @model_validator(mode="after")
    def _carries_the_value(self) -> Self:
        if "$value" not in self.payload:
            raise ValueError("payload must hold $value where the power goes")
        return self


class KeepAlive(Model):
    topic: Topic
    payload: Payload = ""
    every_s: float = Field(10.0, ge=1, le=86_400)


class OnBroker(Device):
    broker: BrokerSettings | None = None
    max_age_s: Seconds = 90.0  # some meters report only once a minute while the power is steady


class MqttSettings(OnBroker):
    driver: Literal["mqtt"]
    signals: dict[Signal, Terms[MqttSignal]] = {}
    commands: dict[Control, MqttCommand] = {}
    keep_alive: list[KeepAlive] = Field([], max_length=32)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        _check_units(self.signals, self.commands)
        return self


class ShellySettings(OnBroker):
    driver: Literal["shelly"]
    topic: Topic
    components: Terms[Annotated[str, Field(pattern=r"^(em|em1|pm1|switch):[0-9]{1,3}$")]] = ["em:0"]
    measures: Metered
    sign: Sign = 1


class TasmotaSettings(OnBroker):
    driver: Literal["tasmota"]
    topic: Topic
    path: Payload = "ENERGY.Power"
    measures: Metered
    sign: Sign = 1


class DsmrSettings(OnBroker):
    driver: Literal["dsmr2mqtt", "dsmr-reader"]
    topic: Topic = "dsmr"


class VictronSettings(OnBroker):
    driver: Literal["victron"]
    portal_id: Annotated[str, Field(pattern=r"^[0-9A-Za-z]{1,32}$")]
    phases: Literal[1, 2, 3]
    pv: frozenset[Literal["dc", "ac-in", "ac-out"]] = frozenset()
    control: bool = False


class Register(Scaled):
    address: Address
    type: Literal["int16", "uint16", "int32", "uint32", "float32"] = "int16"
    word_order: Literal["big", "little"] = "big"


class ModbusSignal(Register):
    table: Literal["holding", "input"] = "holding"


class Constant(Model):
    """A fixed value for one 16-bit register."""

    address: Address
    value: int = Field(ge=-32_768, le=65_535)


Constants = Annotated[list[Constant], Field(max_length=16)]


class ModbusCommand(Register):
    enable: Constants = []
    release: Annotated[Constants, Field(min_length=1)]
    # For devices that take a direction in one register and an unsigned power in another.
    charge: Constants = []
    discharge: Constants = []
    timer_address: Address | None = None
    read_back: bool = True
    repeat_s: Seconds | None = None

    @model_validator(mode="after")
    def _both_directions(self) -> Self:
        if bool(self.charge) != bool(self.discharge):
            raise ValueError("give both charge and discharge, or neither")
        return self


class OnModbus(Device):
    host: Annotated[str, Field(max_length=253, pattern=r"^[0-9A-Za-z_.:%-]+$")]
    port: int = Field(502, ge=1, le=65_535)
    unit_id: UnitId = 1
    timeout_s: float = Field(3.0, gt=0, le=30)


class ModbusSettings(OnModbus):
    driver: Literal["modbus"]
    write_function: Literal[6, 16] = 16
    signals: dict[Signal, Terms[ModbusSignal]] = {}
    commands: dict[Control, ModbusCommand] = {}

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        _check_units(self.signals, self.commands)
        for name, command in self.commands.items():
            if name != "pv_limit_kw" and command.type.startswith("u") and not command.charge:
                raise ValueError(f"commands.{name} is unsigned; use a signed type, or charge and discharge")
        return self


class SunSpecSettings(OnModbus):
    driver: Literal["sunspec"]
    meter_unit_id: UnitId | None = None
    meter_sign: Sign = 1
    battery_only: bool = False


class PluginSettings(Device):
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
    driver: Literal["simulated"]
    mean_load_kw: Amount = 0.8


MqttPreset = ShellySettings | TasmotaSettings | DsmrSettings | VictronSettings
RealSettings = MqttSettings | MqttPreset | ModbusSettings | SunSpecSettings | PluginSettings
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

    def check_logins(self, community: BrokerSettings) -> None:
        for name, device in self.root.items():
            own = (device.broker or community) if isinstance(device, OnBroker) else None
            if (
                own
                and own.username
                and (own.address, own.username) == (community.address, community.username)
            ):
                raise ValueError(
                    f"devices.{name}: a second connection with the site's login would push the agent off the "
                    f"community's broker; add [devices.{name}.broker] with another broker or login"
                )

    @property
    def real(self) -> dict[str, RealSettings]:
        return {name: one for name, one in self.root.items() if not isinstance(one, SimulatedSettings)}

    @property
    def simulated(self) -> SimulatedSettings | None:
        first = next(iter(self.root.values()), SimulatedSettings(driver="simulated"))
        return first if isinstance(first, SimulatedSettings) else None
