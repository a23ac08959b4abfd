"""Settings of devices that are reached over WebSockets: Home Assistant's entities, and OCPP chargers."""

import ipaddress
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.settings.base import Device, Seconds, Sign, Terms, Unit
from airobe_core.fields import LocalPath, Model, Secret

EntityId = Annotated[str, Field(max_length=255, pattern=r"^[a-z0-9_]+\.[a-z0-9_]+$")]
SHORTEST_PASSWORD = 16  # OCPP's security whitepaper asks for 16 to 20 bytes


class Entity(Model):
    """Where in Home Assistant a number is found. Its unit is the entity's own, unless one is given."""

    entity: EntityId
    attribute: Annotated[str, Field(max_length=100)] | None = None
    unit: Unit | None = None
    sign: Sign = 1
    scale: float = Field(1.0, ge=1e-9, le=1e9)
    true_when: tuple[str, ...] = Field(("on", "true"), max_length=32)


class Action(Model):
    """A service call, such as `select.select_option`."""

    service: EntityId
    entity: EntityId | None = None
    data: dict[str, Any] = Field({}, max_length=16)


Actions = Annotated[list[Action], Field(max_length=8)]


class EntityCommand(Model):
    """A number or a switch that takes the command, and the calls that put it in force and end it."""

    entity: EntityId
    unit: Unit | None = None
    sign: Sign = 1
    scale: float = Field(1.0, ge=1e-9, le=1e9)
    discharge_entity: EntityId | None = Field(None, description="Where discharging has a number of its own.")
    values: dict[Literal["0", "1", "2", "3"], str] = Field({}, description="The entity's word for a state.")
    enable: Actions = []
    charge: Actions = []
    discharge: Actions = []
    release: Annotated[Actions, Field(min_length=1)]

    @property
    def unsigned(self) -> bool:
        return bool(self.charge or self.discharge or self.discharge_entity)


class HomeAssistantSettings(Device):
    """Entities of a Home Assistant."""

    driver: Literal["home-assistant"]
    url: Annotated[str, Field(max_length=300, pattern=r"^https?://[^\s@?#]+$")] = "http://127.0.0.1:8123"
    token: Secret
    ca_file: LocalPath | None = None
    allow_plaintext: bool = False
    max_age_s: Seconds = 45.0  # most integrations poll every 30 s
    signals: dict[Signal, Terms[Entity]] = {}
    commands: dict[Control, EntityCommand] = {}

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not self.signals and not self.commands:
            raise ValueError("the device does nothing; give it signals or commands")
        if "battery_kw" in self.commands and "grid_kw" in self.commands:
            raise ValueError("commands battery_kw and grid_kw both steer the battery; keep one")
        for name, command in self.commands.items():
            if command.values and name not in ("switch", "sg_ready"):
                raise ValueError(f"commands.{name} is no state; remove its values")
        parts = urlsplit(self.url)
        if parts.scheme == "http" and not (self.allow_plaintext or _is_loopback(parts.hostname or "")):
            raise ValueError(
                "the token would cross the network in the clear; use https, or set allow_plaintext"
            )
        return self


class OcppSettings(Device):
    """A charger that speaks OCPP 1.6J. It connects to ws://HOST:PORT/CHARGER_ID."""

    driver: Literal["ocpp"]
    charger_id: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.*=+|@-]{1,48}$")]
    password: Secret
    host: Annotated[str, Field(max_length=253)] = "127.0.0.1"
    port: int = Field(8887, ge=1, le=65_535)
    connector: int = Field(1, ge=1, le=16)
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None
    max_age_s: Seconds = 120.0

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if len(self.password.get_secret_value()) < SHORTEST_PASSWORD:
            raise ValueError(
                f"the password needs {SHORTEST_PASSWORD} characters; `openssl rand -hex 10` makes one"
            )
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("give both cert_file and key_file, or neither")
        return self


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
