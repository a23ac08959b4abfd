"""Home Assistant MQTT discovery: sensors that read the protocol's own topics."""

import hashlib
import json
import re
from importlib.metadata import version
from typing import Any

from airobe_core import messages as m
from airobe_core.topics import Packet, Topics

# Home Assistant renders a template only when a message comes, so a sensor that hears none must expire.
READING_EXPIRES_S = 600
SLOT_GRACE_S = 120  # plans and forecasts come once a slot, and take a while to compute
POWER = {"device_class": "power", "unit_of_measurement": "kW", "suggested_display_precision": 2}
MEASURED = {"state_class": "measurement"}
STORED = {"device_class": "energy_storage", "unit_of_measurement": "kWh", "suggested_display_precision": 1}
CHARGE = {"device_class": "battery", "unit_of_measurement": "%", "suggested_display_precision": 0}
# Plans and forecasts are lists from `start`; a sensor shows the running slot's entry.
SLOT = (
    "{% set i = ((as_timestamp(now()) - as_timestamp(value_json.start))"
    " // (value_json.slot_minutes * 60)) | int %}"
)
UNEXPIRED = " if as_timestamp(now()) < as_timestamp(value_json.expires) else []"  # a plan is retained


def discovery_filter(community: str, site: str) -> str:
    """The topics that this site's discovery uses, and no other site's: for the broker's ACL."""
    return f"homeassistant/sensor/{node_id(community, site)}/+/config"


def discovery_packets(topics: Topics, community: str, site: str, description: m.Description) -> list[Packet]:
    """One retained packet a sensor. It is empty, which removes the sensor, for what the site lacks."""
    shared = device_config(topics, community, site, description)
    packets = []
    for key, (present, message, sensor) in _sensors(description).items():
        config = {**sensor, **shared, "unique_id": f"{node_id(community, site)}_{key}"}
        config["state_topic"] = topics.topic(message, site)
        slot_expires_s = 60 * description.slot_minutes + SLOT_GRACE_S
        config["expire_after"] = READING_EXPIRES_S if message is m.Reading else slot_expires_s
        topic = discovery_filter(community, site).replace("+", key)
        packets.append(Packet(topic, json.dumps(config).encode() if present else b"", retain=True))
    return packets


def device_config(topics: Topics, community: str, site: str, description: m.Description) -> dict[str, Any]:
    """What all of a site's entities share."""
    name = description.name or site
    return {
        "availability_topic": topics.topic(m.Status, site),
        "availability_template": "{{ value_json.state }}",
        "device": {"identifiers": [node_id(community, site)], "name": name, "model": "airobe site"},
        "origin": {"name": "airobe", "sw_version": version("airobe")},
    }


def node_id(community: str, site: str) -> str:
    """Home Assistant allows only letters, digits, _ and - here; the digest keeps look-alikes apart."""
    digest = hashlib.sha256(json.dumps([community, site]).encode()).hexdigest()[:12]
    return f"airobe_{re.sub(r'[^A-Za-z0-9-]+', '_', f'{community}_{site}')[:48]}_{digest}"


def _sensors(description: m.Description) -> dict[str, tuple[bool, type[m.Message], dict[str, Any]]]:
    has_pv = bool(description.pv_peak_kw)
    capacity_kwh = description.battery.capacity_kwh if description.battery else 0.0
    has_battery = capacity_kwh > 0
    grid = "value_json.load_kw - value_json.pv_kw + value_json.curtailed_kw + value_json.battery_kw"
    grid += " + value_json.steered_kw - value_json.wind_kw"
    grid = f"({grid}) | round(3) if none not in (value_json.load_kw, value_json.pv_kw, value_json.battery_kw)"
    charge = f"(100 * value_json.energy_kwh / {capacity_kwh}) | round(1) if value_json.energy_kwh is not none"
    return {
        "load": (True, m.Reading, _now("Load", "value_json.load_kw", POWER | MEASURED)),
        "pv": (has_pv, m.Reading, _now("PV", "value_json.pv_kw", POWER | MEASURED)),
        "grid": (True, m.Reading, _now("Grid", f"{grid} else none", POWER | MEASURED)),
        "battery": (has_battery, m.Reading, _now("Battery power", "value_json.battery_kw", POWER | MEASURED)),
        "energy": (has_battery, m.Reading, _now("Stored energy", "value_json.energy_kwh", STORED | MEASURED)),
        "charge": (has_battery, m.Reading, _now("Charge", f"{charge} else none", CHARGE | MEASURED)),
        "mode": (True, m.Reading, _now("Mode", "value_json.mode", {})),
        "warning": (True, m.Reading, _now("Warning", "value_json.warnings | first | default('OK')", {})),
        "load_forecast": (True, m.Forecast, _ahead("Load forecast", "value_json.load_kw.mid")),
        "pv_forecast": (has_pv, m.Forecast, _ahead("PV forecast", "(value_json.pv_kw or {'mid': []}).mid")),
        "setpoint": (has_battery, m.Setpoints, _planned("Battery setpoint", "battery_kw")),
        "pv_limit": (description.curtailable, m.Setpoints, _planned("PV limit", "pv_limit_kw")),
    }


def _now(name: str, expression: str, kind: dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "value_template": "{{ " + expression + " }}", **kind}


def _planned(name: str, field: str) -> dict[str, Any]:
    return _ahead(name, f"value_json.{field}{UNEXPIRED}")


def _ahead(name: str, values: str) -> dict[str, Any]:
    entry = "{% set values = " + values + " %}{{ values[[i, 0] | max] if i < values | length else none }}"
    return {"name": name, "value_template": SLOT + entry, **POWER}
