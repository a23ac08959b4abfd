"""A look at a running community, through the broker alone."""

import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console
from rich.table import Table

from airobe_coordinator.config import CoordinatorConfig
from airobe_coordinator.deployment.accounts import STATUS
from airobe_core import messages as m
from airobe_core.documents import load_toml
from airobe_core.errors import InputError
from airobe_core.fields import Model, Name
from airobe_core.link import BrokerSettings
from airobe_core.probe import listen, visit, visit_beside
from airobe_core.slots import to_iso
from airobe_core.topics import BadMessage, Packet, Topics

QUIET_S = 0.5  # retained messages come in one burst; so long after the last, all are in
KINDS = (m.CoordinatorStatus, m.Description, m.Status, m.Reading, m.Forecast, m.Setpoints)
M = TypeVar("M", bound=m.Message)


class StatusConfig(Model):
    community: Name
    broker: BrokerSettings = BrokerSettings()


def load_config(path: Path) -> StatusConfig:
    if path.is_dir():
        found = [file for file in (path / "status/status.toml", path / "status.toml") if file.exists()]
        if not found:
            raise InputError(f"{path}: no status.toml to read; give a deployment or a coordinator's file")
        path = found[0]
    if path.name == "status.toml":
        return load_toml(path, StatusConfig)
    daemon = load_toml(path, CoordinatorConfig)
    return StatusConfig(community=daemon.community, broker=daemon.broker)


class Survey:
    """The latest message of each kind from each site."""

    def __init__(self, community: str) -> None:
        self._community = community
        self._topics = Topics(community)
        self._latest: dict[str | None, dict[type, m.Message]] = defaultdict(dict)
        self._retained_s = 0.0

    def gather(self, broker: BrokerSettings, wait_s: float) -> None:
        """Listen until each connected site has sent a reading, but no longer than `wait_s`."""
        connect = visit if broker.username == STATUS else visit_beside
        with connect(broker, [self._topics.topic(kind) for kind in KINDS]) as link:
            self._retained_s = time.monotonic()
            listen(link, self.hear, 30, until=lambda: time.monotonic() - self._retained_s > QUIET_S)
            listen(link, self.hear, wait_s, until=lambda: "silent" not in map(self._state, self._sites()))

    def hear(self, packet: Packet) -> None:
        if packet.retain:
            self._retained_s = time.monotonic()
        with suppress(BadMessage):
            if envelope := self._topics.decode(packet):
                self._latest[envelope.site][type(envelope.message)] = envelope.message

    def report(self, now_s: float) -> dict[str, Any]:
        heartbeat = self._get(None, m.CoordinatorStatus)
        online = heartbeat is not None and heartbeat.state == "online"
        return {
            "format": 1,
            "community": self._community,
            "time": to_iso(round(now_s)),
            "coordinator": {
                "state": heartbeat.state if heartbeat else "unknown",
                "heartbeat_age_s": round(now_s - heartbeat.time, 1) if heartbeat and online else None,
            },
            "sites": [self._row(site, now_s) for site in self._sites()],
        }

    def _sites(self) -> list[str]:
        return sorted(site for site, latest in self._latest.items() if site and m.Description in latest)

    def _get(self, site: str | None, kind: type[M]) -> M | None:
        message = self._latest.get(site, {}).get(kind)
        return message if isinstance(message, kind) else None

    def _state(self, site: str) -> str:
        status = self._get(site, m.Status)
        if status and status.state == "offline":
            return "offline"
        return "online" if self._get(site, m.Reading) else "silent"

    def _row(self, site: str, now_s: float) -> dict[str, Any]:
        reading, forecast = self._get(site, m.Reading), self._get(site, m.Forecast)
        plan = self._get(site, m.Setpoints)
        measured = ("mode", "load_kw", "pv_kw", "battery_kw", "energy_kwh")
        return {
            "site": site,
            "state": self._state(site),
            "reading_age_s": reading and round(now_s - reading.time, 1),
            **{key: getattr(reading, key, None) for key in measured},
            "setpoint_kw": plan and _running(plan, plan.battery_kw, now_s),
            "pv_limit_kw": plan and _running(plan, plan.pv_limit_kw, now_s),
            "plan_expires_in_s": plan and round(plan.expires - now_s, 1),
            "forecast_age_s": forecast and round(now_s - forecast.time, 1),
            "warnings": reading.warnings if reading else [],
        }


def _running(plan: m.Setpoints, values: list[Any], now_s: float) -> float | None:
    index = int((now_s - plan.start) // (plan.slot_minutes * 60))
    return values[index] if 0 <= index < len(values) and now_s < plan.expires else None


def show(report: dict[str, Any]) -> None:
    coordinator, sites = report["coordinator"], report["sites"]
    age_s = coordinator["heartbeat_age_s"]
    heartbeat = "" if age_s is None else f", heartbeat {_span(age_s)} ago"
    print(f"Community {report['community']}: coordinator {coordinator['state']}{heartbeat}")
    if not sites:
        print("No site has described itself. Start an agent, or check the community's name.")
        return
    table = Table("site", "state", "mode", box=None, pad_edge=False)
    powers = ("load_kw", "pv_kw", "battery_kw", "energy_kwh", "setpoint_kw")
    for title in ("reading\nage", "load\nkW", "PV\nkW", "battery\nkW", "stored\nkWh", "setpoint\nkW"):
        table.add_column(title, justify="right")
    table.add_column("plan\nleft", justify="right")
    table.add_column("forecast\nage", justify="right")
    for row in sites:
        numbers = ["-" if row[key] is None else f"{row[key]:z.2f}" for key in powers]
        left_s = row["plan_expires_in_s"]
        left = "expired" if left_s is not None and left_s <= 0 else _span(left_s)
        head = (row["site"], row["state"], row["mode"] or "-", _span(row["reading_age_s"]))
        table.add_row(*head, *numbers, left, _span(row["forecast_age_s"]))
    # Wide enough never to cut a number short, and names are not read as markup.
    Console(width=240, markup=False, emoji=False, highlight=False).print(table)
    for row in sites:
        for warning in row["warnings"]:
            print(f"{row['site']}: {''.join(c if c.isprintable() else ' ' for c in warning)}")


def _span(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    for unit, length_s in (("d", 86_400), ("h", 3_600), ("min", 60)):
        if abs(seconds) >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit}"
    return f"{seconds:z.0f} s"
