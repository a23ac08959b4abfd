"""Settings of devices on Modbus: register maps, their presets, and SunSpec."""

import tomllib
from importlib.resources import files
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from airobe_agent.devices.driver import Control, DeviceError, Signal
from airobe_agent.devices.modbus.numbers import NumberType, WordOrder, encode, in_order
from airobe_agent.devices.settings.base import UNITS, Device, Scaled, Seconds, Sign, Terms, check_map
from airobe_core.fields import Model

Address = Annotated[int, Field(ge=0, le=65_535)]
UnitId = Annotated[int, Field(ge=0, le=255)]


class Register(Scaled):
    """Where a number is, and how it is encoded."""

    address: Address
    type: NumberType = "int16"
    word_order: WordOrder = "big"
    scale_address: Address | None = Field(None, description="A register with a power of ten to multiply by.")


class ModbusSignal(Register):
    """A register that is read."""

    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    if_no_value: float | None = None
    true_when: tuple[float, ...] = Field((), max_length=32, description="The values of a state that are 1.")


class Constant(Model):
    """A fixed value for a register. Without a type it is 16 bits wide, signed or not."""

    address: Address
    value: float
    type: NumberType | None = None
    word_order: WordOrder | None = Field(None, description="By default the command's.")

    @model_validator(mode="after")
    def _fits(self) -> Self:
        try:
            fits = bool(self.words("big")) and (self.type == "float32" or self.value.is_integer())
        except DeviceError:
            fits = False
        if not fits:
            raise ValueError(f"{self.value:g} does not fit in {self.type or '16 bits'}; give its type")
        return self

    def words(self, word_order: WordOrder) -> list[int]:
        """The registers' contents, from `address` on."""
        words = encode(self.value, self.type or ("int16" if self.value < 0 else "uint16"))
        return in_order(words, self.word_order or word_order)


Constants = Annotated[list[Constant], Field(max_length=16)]


class ModbusCommand(Register):
    """A register that takes a power, and those that put it in force and end it."""

    table: Literal["holding", "coil"] = Field("holding", description="Of all the command's addresses.")
    values: dict[Literal["0", "1", "2", "3"], int] = Field({}, description="The device's number for a state.")
    rating: ModbusSignal | None = Field(None, description="The power that a command in percent refers to.")
    enable: Constants = []
    release: Annotated[Constants, Field(min_length=1)]
    # For devices that take an unsigned power, and its direction by a mode or by the choice of register.
    charge: Constants = []
    discharge: Constants = []
    idle: Constants = []
    discharge_address: Address | None = None
    grid_charging: Constants = []
    timer_address: Address | None = None
    timer_type: Literal["uint16", "uint32"] = "uint16"
    timer_unit: Literal["s", "min"] = "s"
    revert_s: Seconds | None = Field(None, description="The device's own, fixed revert time.")
    rewrite: bool = Field(False, description="Write the timer and the direction again after every power.")
    read_back: bool = True
    repeat_s: Seconds | None = None

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if bool(self.charge) != bool(self.discharge) or (self.idle and not self.charge):
            raise ValueError("give both charge and discharge, or neither and no idle")
        if self.discharge_address == self.address:
            raise ValueError("discharge_address is the same as address; remove it")
        if (self.values or self.table == "coil") and self.unit != "state":
            raise ValueError('values and coils are for a state; give unit = "state", or remove them')
        if self.rating and self.rating.unit not in UNITS["kw"]:
            raise ValueError("rating is a power; give its unit as W or kW")
        if self.grid_charging and not self.read_back:
            raise ValueError("grid_charging cannot be restored with read_back = false; remove one of them")
        return self

    @property
    def unsigned(self) -> bool:
        """Whether the power is written without its sign."""
        return bool(self.charge) or self.discharge_address is not None


class OnModbus(Device):
    """What every device on Modbus has: a host or a serial port, and a unit on it."""

    host: Annotated[str, Field(max_length=253, pattern=r"^[0-9A-Za-z_.:%-]+$")] | None = None
    port: int = Field(502, ge=1, le=65_535)
    framing: Literal["tcp", "rtu"] = Field("tcp", description="What a host speaks; a serial port is RTU.")
    serial_port: Annotated[str, Field(max_length=255, pattern=r"^/[!-~]+$")] | None = None
    baud_rate: int = Field(9600, ge=300, le=1_000_000)
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    unit_id: UnitId = 1
    timeout_s: float = Field(3.0, gt=0, le=30)
    connect_delay_s: float = Field(0.0, ge=0, le=10)
    write_function: Literal[6, 16] = Field(16, description="The one that is tried first.")

    @model_validator(mode="after")
    def _one_line(self) -> Self:
        if (self.host is None) == (self.serial_port is None):
            raise ValueError("give either host, for Modbus TCP, or serial_port, for Modbus RTU")
        if self.serial_port and "://" in self.serial_port:
            raise ValueError("serial_port is a path, such as /dev/ttyUSB0; for a gateway give host")
        return self

    @property
    def line(self) -> str:
        """The connection, which devices behind one gateway or on one bus share."""
        return self.serial_port or f"{self.host}:{self.port}"

    @property
    def signalling(self) -> tuple[object, ...]:
        """What all devices on a line must agree on."""
        return (self.baud_rate, self.parity, self.stop_bits) if self.serial_port else (self.framing,)


class ModbusSettings(OnModbus):
    """A device described by its registers. Keys that are given take the place of the preset's."""

    driver: Literal["modbus"]
    preset: str | None = None
    signals: dict[Signal, Terms[ModbusSignal]] = {}
    commands: dict[Control, ModbusCommand] = {}

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, content: Any) -> Any:
        if not isinstance(content, dict) or not isinstance(name := content.get("preset"), str):
            return content
        presets = register_maps()
        if name not in presets:
            raise ValueError(f"there is no preset {name!r}; use one of {', '.join(presets)}")
        return _merge(tomllib.loads(presets[name]), content)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        check_map(self.signals, self.commands)
        for name, command in self.commands.items():
            if (
                name in ("battery_kw", "grid_kw", "offset_c")
                and command.type.startswith("u")
                and not command.unsigned
            ):
                raise ValueError(
                    f"commands.{name} is unsigned; use a signed type, charge and discharge, "
                    "or discharge_address"
                )
        return self


class SunSpecSettings(OnModbus):
    """A device that describes its own registers."""

    driver: Literal["sunspec"]
    meter_unit_id: UnitId | None = None
    meter_sign: Sign = 1
    battery_sign: Sign = Field(1, description="-1 if model 802 or 714 counts charging as positive.")
    battery_only: bool = False


def register_maps() -> dict[str, str]:
    """The presets' TOML, by name."""
    found = sorted((files("airobe_agent.devices") / "register_maps").iterdir(), key=lambda file: file.name)
    return {f.name.removesuffix(".toml"): f.read_text("utf-8") for f in found if f.name.endswith(".toml")}


def _merge(preset: Any, own: Any) -> Any:
    if not (isinstance(preset, dict) and isinstance(own, dict)):
        return own
    return preset | {key: _merge(preset.get(key), value) for key, value in own.items()}
