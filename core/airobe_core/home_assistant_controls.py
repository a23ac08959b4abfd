"""Home Assistant MQTT discovery of a member's controls. Each publishes a wish, and shows the reading's."""

import hashlib
import json
from typing import Any

from airobe_core import messages as m
from airobe_core.home_assistant import device_config, node_id
from airobe_core.topics import Packet, Topics
from airobe_core.wishes import Wish

AUTHOR = "Home Assistant"
USUAL_KWH, USUAL_HOUR = 20, "07:00"  # for the half of a wish to be ready that has not been given
NOT_SET = "Not set"
_HOURS = [f"{minutes // 60:02}:{minutes % 60:02}" for minutes in range(0, 24 * 60, 30)]
_OF_BATTERY = {"hold": "Hold battery", "charge": "Charge battery now"}


def controls_topic(community: str, site: str) -> str:
    """One topic holds them all, as the broker's ACL is written before the site's loads are known."""
    return f"homeassistant/device/{node_id(community, site)}/controls/config"


def controls_packet(topics: Topics, community: str, site: str, description: m.Description) -> Packet:
    """Retained."""
    controls = {"pause": _switch("Pause", "pause"), "away": _switch("Away", "away")}
    if description.battery:
        controls |= {kind: _switch(name, kind) for kind, name in _OF_BATTERY.items()}
        controls["reserve"] = _reserve()
    for load in description.loads:
        key = hashlib.sha256(load.id.encode()).hexdigest()[:8]
        controls[f"boost_{key}"] = _switch(f"Boost {load.id}", "boost", load.id)
        if load.kind == "car":
            controls[f"ready_{key}"], controls[f"energy_{key}"] = _ready(load.id)
    shared = {"json_attributes_topic": topics.topic(m.Reading, site)}
    config = {
        **device_config(topics, community, site, description),
        "state_topic": topics.topic(m.Reading, site),
        "command_topic": topics.topic(Wish, site),
        "qos": 1,
        "components": {
            key: control | shared | {"unique_id": f"{node_id(community, site)}_{key}"}
            for key, control in controls.items()
        },
    }
    return Packet(controls_topic(community, site), json.dumps(config).encode(), retain=True)


def _switch(name: str, kind: str, load: str | None = None) -> dict[str, Any]:
    wish = {"kind": kind, "load": load, "by": AUTHOR}
    return _control("switch", name, kind, load, "'ON' if wish else 'OFF'") | {
        "payload_on": json.dumps(wish),
        "payload_off": json.dumps(wish | {"cancel": True}),
        "state_on": "ON",
        "state_off": "OFF",
    }


def _reserve() -> dict[str, Any]:
    return _control("number", "Backup reserve", "reserve", None, "wish.reserve_pct if wish else 0") | {
        "command_template": _command("reserve", None, "value | float == 0", "'reserve_pct': value | float"),
        "min": 0,
        "max": 100,
        "step": 5,
        "unit_of_measurement": "%",
    }


def _ready(load: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """A time and an energy. Setting one keeps the other, which the entity has among its attributes."""
    due = "(as_datetime(wish.until) | as_local)"
    halves = f"'%02d:%02d' | format({due}.hour, {due}.minute // 30 * 30)"  # the state must be an option
    kept_kwh = f"this.attributes.get('energy_kwh') or {USUAL_KWH}"
    select = _control("select", f"{load} ready by", "ready", load, f"{halves} if wish else '{NOT_SET}'")
    chosen = _next(f"value if value != '{NOT_SET}' else '{USUAL_HOUR}'")
    select["options"] = [NOT_SET, *_HOURS]
    select["command_template"] = chosen + _command(
        "ready", load, f"value == '{NOT_SET}'", f"'until': next, 'energy_kwh': {kept_kwh}"
    )
    number = _control("number", f"{load} energy to add", "ready", load, "wish.energy_kwh if wish else 0")
    number |= {"min": 0, "max": 200, "step": 1, "mode": "box", "unit_of_measurement": "kWh"}
    number["command_template"] = _next(f"'{USUAL_HOUR}'") + _command(
        "ready",
        load,
        "value | float == 0",
        "'until': this.attributes.get('until') or next, 'energy_kwh': value | float",
    )
    return select, number


def _control(platform: str, name: str, kind: str, load: str | None, state: str) -> dict[str, Any]:
    """Its attributes are the wish's: who set it, and until when."""
    found = (
        f"{{% set wish = value_json.wishes | default([]) | selectattr('kind', 'eq', '{kind}')"
        f" | selectattr('load', 'eq', {_literal(load)}) | first | default(none) %}}"
    )
    return {
        "platform": platform,
        "name": name,
        "value_template": f"{found}{{{{ {state} }}}}",
        "json_attributes_template": found + "{{ (wish or {}) | tojson }}",
    }


def _command(kind: str, load: str | None, cancel: str, fields: str) -> str:
    keys = f"'kind': '{kind}', 'load': {_literal(load)}, 'by': '{AUTHOR}', 'cancel': {cancel}, {fields}"
    return "{{ {" + keys + "} | tojson }}"


def _next(clock: str) -> str:
    """Sets `next` to the coming occurrence of a time of day, in Home Assistant's zone."""
    return (
        f"{{% set at = today_at({clock}) %}}"
        "{% set next = (at if at > now() else at + timedelta(days=1)).isoformat() %}"
    )


def _literal(text: str | None) -> str:
    """For a template. Every character is escaped, so an id can never be read as code."""
    return "none" if text is None else "'" + "".join(f"\\U{ord(char):08x}" for char in text) + "'"
