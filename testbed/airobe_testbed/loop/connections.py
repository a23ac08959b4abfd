"""Where a simulation's broker, InfluxDB and dashboard are. Secrets come from the environment."""

import os
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from airobe_coordinator.influx.settings import InfluxSettings
from airobe_core.errors import InputError
from airobe_core.fields import Model
from airobe_core.link import BrokerSettings

M = TypeVar("M", bound=BaseModel)


class Connections(Model):
    broker_url: str | None = None
    cue_url: str | None = None  # a second broker for the testbed's own channel, if the first is to be killed
    influx_url: str | None = None
    influx_bucket: str = "airobe"
    influx_version: Literal[1, 2] = 2
    dashboard_port: int | None = None
    links_file: Path | None = None  # without one, the dashboard takes no changes
    own_broker: bool = False

    def broker(self, for_cues: bool = False) -> BrokerSettings:
        url = self.cue_url if for_cues and self.cue_url else self.broker_url
        login = {} if self.own_broker else _environment("AIROBE_BROKER", "username", "password", "ca_file")
        return from_flags(BrokerSettings, "--broker", url=url, **login)

    def influx(self) -> InfluxSettings | None:
        if self.influx_url is None:
            return None
        keys = ("token", "org") if self.influx_version == 2 else ("username", "password")
        place = {"url": self.influx_url, "bucket": self.influx_bucket, "version": self.influx_version}
        return from_flags(InfluxSettings, "--influx-", **place, **_environment("AIROBE_INFLUX", *keys))


class HostPlan(Model):
    """What one child process is to run."""

    name: str
    scenario: Path
    changes: dict[str, Any] = {}  # to the scenario's keys, by flags
    sites: list[str]  # none: the coordinator
    state_dir: Path
    connections: Connections


def from_flags(model: type[M], flag: str, **values: object) -> M:
    """A model from command-line values. If `flag` ends in a dash, a mistake's key completes it."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = "-".join(map(str, first["loc"])).replace("_", "-") if flag.endswith("-") else ""
        place = f"{flag}{key}".rstrip("-")
        raise InputError(f"{place}{': ' * bool(place)}{first['msg'].removeprefix('Value error, ')}") from None


def _environment(prefix: str, *keys: str) -> dict[str, str]:
    return {key: value for key in keys if (value := os.environ.get(f"{prefix}_{key.upper()}"))}
