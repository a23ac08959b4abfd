"""Known MQTT devices, each as the topics that a user could have written out."""

from typing import Any

from airobe_agent.devices.settings.mqtt import (
    DsmrSettings,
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


def expand(preset: MqttPreset) -> MqttSettings:
    """The map of topics that a preset stands for."""
    match preset:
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
