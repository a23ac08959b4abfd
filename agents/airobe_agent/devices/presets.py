"""Known MQTT devices, each as the topics that a user could have written out."""

from typing import Any

from airobe_agent.devices.interface import ONE_PHASE, Charger
from airobe_agent.devices.settings.mqtt import (
    DsmrSettings,
    EvccLoadpointSettings,
    EvccSettings,
    MqttPreset,
    MqttSettings,
    OnBroker,
    ShellySettings,
    TasmotaSettings,
    VictronSettings,
)

SHELLY_POWER = {"em": "total_act_power", "em1": "act_power", "pm1": "apower", "switch": "apower"}
VICTRON_AC_PV = {"ac-in": "PvOnGrid", "ac-out": "PvOnOutput"}

Table = dict[str, Any]


def expand(preset: MqttPreset, charger: Charger = ONE_PHASE) -> MqttSettings:
    """The map of topics that a preset stands for."""
    match preset:
        case EvccSettings():
            table = _evcc(preset)
        case EvccLoadpointSettings():
            table = _loadpoint(preset, charger)
        case ShellySettings():
            table = _shelly(preset)
        case TasmotaSettings():
            table = _tasmota(preset)
        case DsmrSettings():
            table = _dsmr(preset)
        case VictronSettings():
            table = _victron(preset)
    shared = {name: getattr(preset, name) for name in OnBroker.model_fields}
    return MqttSettings.model_validate({"driver": "mqtt", **shared, **table})


def _watts(topic: str, path: str, sign: int = 1, **more: Any) -> Table:
    return {"topic": topic, "path": path, "unit": "W", "sign": sign, **more}


def _evcc(preset: EvccSettings) -> Table:
    site = f"{preset.topic}/site"
    signals = {
        "heartbeat": {"topic": f"{preset.topic}/updated", "unit": "state"},
        "grid_kw": {"topic": f"{site}/grid/power", "unit": "W"},
        "pv_kw": {"topic": f"{site}/pvPower", "unit": "W"},
        "battery_kw": {"topic": f"{site}/battery/power", "unit": "W", "sign": -1},
        "soc_pct": {"topic": f"{site}/battery/soc", "unit": "%"},
    }
    # evcc takes a mode and no power, and goes back to `normal` a minute after the last one.
    modes = {"grid": "charge", "1": "normal", "0": "hold", "-1": "normal"}
    mode = {
        "topic": f"{site}/batteryMode/set",
        "unit": "kW",
        "values": modes,
        "release": "normal",
        "revert_s": 60,
    }
    return {"signals": signals, "commands": {"battery_kw": mode} if preset.control else {}}


def _loadpoint(preset: EvccLoadpointSettings, charger: Charger) -> Table:
    point = f"{preset.topic}/loadpoints/{preset.loadpoint}"
    signals = {
        "heartbeat": {"topic": f"{preset.topic}/updated", "unit": "state"},
        "load_kw": {"topic": f"{point}/chargePower", "unit": "W"},
        "plugged": {"topic": f"{point}/connected", "unit": "state"},
    }
    offer = {
        "topic": f"{point}/mode/set",
        "unit": "A",
        "values": {"1": "now", "0": "off"},
        "before": [{"topic": f"{point}/maxCurrent/set", "payload": "$value"}],
        # The least current, which evcc holds by itself, is what a last will can ask for in one message.
        "release": "minpv",
        "before_release": [  # in this order, or the car would get the full current for a moment
            {"topic": f"{point}/mode/set", "payload": "minpv"},
            {"topic": f"{point}/maxCurrent/set", "payload": f"{charger.most_a:.0f}"},
        ],
    }
    return {"signals": signals, "commands": {"power_kw": offer}}


def _shelly(preset: ShellySettings) -> Table:
    terms = [
        _watts(f"{preset.topic}/status/{component}", SHELLY_POWER[component.split(":")[0]], preset.sign)
        for component in preset.components
    ]
    return {"signals": {preset.measures: terms}}


def _tasmota(preset: TasmotaSettings) -> Table:
    return {"signals": {preset.measures: _watts(f"tele/{preset.topic}/SENSOR", preset.path, preset.sign)}}


def _dsmr(preset: DsmrSettings) -> Table:
    if preset.driver == "dsmr2mqtt":
        ways = (("p_consumed", 1), ("p_generated", -1))
        terms = [_watts(f"{preset.topic}/el", path, sign, time_path="timestamp") for path, sign in ways]
    else:
        stem = f"{preset.topic}/reading/electricity_currently"
        ways = (("delivered", 1), ("returned", -1))
        terms = [{"topic": f"{stem}_{way}", "unit": "kW", "sign": sign} for way, sign in ways]
    return {"signals": {"grid_kw": terms}}


def _victron(preset: VictronSettings) -> Table:
    portal, phases = preset.portal_id, range(1, preset.phases + 1)

    def system(path: str, **more: Any) -> Table:
        return _watts(f"N/{portal}/system/0/{path}", "value", **more)

    signals = {
        "load_kw": [system(f"Ac/Consumption/L{phase}/Power") for phase in phases],
        "grid_kw": [system(f"Ac/Grid/L{phase}/Power") for phase in phases],
        "battery_kw": [system("Dc/Battery/Power")],
        "soc_pct": [system("Dc/Battery/Soc", unit="%")],
    }
    pv_paths = ["Dc/Pv/Power"] if "dc" in preset.pv else []
    for place in sorted(preset.pv - {"dc"}):
        pv_paths += [f"Ac/{VICTRON_AC_PV[place]}/L{phase}/Power" for phase in phases]
    if pv_paths:  # PV that is asleep, or absent on a phase, shows as null
        signals["pv_kw"] = [system(path, if_null=0) for path in pv_paths]
    heard = [term["topic"] for terms in signals.values() for term in terms]

    commands = {}
    if preset.control:
        override = f"{portal}/hub4/0/Overrides/Setpoint"  # kept in memory, so writes wear no flash
        commands["grid_kw"] = {
            "topic": f"W/{override}",
            "unit": "W",
            "payload": '{"value": $value}',
            "release": '{"value": null}',
            "state_topic": f"N/{override}",
            "state_path": "value",
            "repeat_s": 60,
        }
        heard.append(f"N/{override}")
    # Venus OS sends only changes, and only for 60 s after a keep-alive. Steady values are asked for.
    keep_alive = [
        {"topic": f"R/{portal}/keepalive", "payload": '{"keepalive-options": ["suppress-republish"]}'}
    ]
    keep_alive += [{"topic": f"R{topic[1:]}"} for topic in heard]
    return {"signals": signals, "commands": commands, "keep_alive": keep_alive}
