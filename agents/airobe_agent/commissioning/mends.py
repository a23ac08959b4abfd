"""The line of the configuration that mends a wrong sign or scale."""

import json
from typing import Any

from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.settings import Device
from airobe_agent.devices.settings.base import Scaled
from airobe_agent.devices.settings.modbus import ModbusCommand, ModbusSettings, SunSpecSettings
from airobe_agent.devices.settings.mqtt import MqttSettings, ShellySettings, TasmotaSettings


def mend_signal(name: str, device: Device, signal: Signal, factor: float) -> str:
    """What to do about a signal that reads `factor` times the truth."""
    if isinstance(device, ModbusSettings | MqttSettings):
        terms = [
            _inline(term.model_dump(exclude_defaults=True) | _corrected(term, 1 / factor))
            for term in device.signals[signal]
        ]
        return _set(name, f"signals.{signal} = " + (terms[0] if len(terms) == 1 else f"[{', '.join(terms)}]"))
    if isinstance(device, ShellySettings | TasmotaSettings) and factor == -1:
        return _set(name, f"sign = {-device.sign}")
    if isinstance(device, SunSpecSettings) and factor == -1 and signal == "grid_kw":
        return _set(name, f"meter_sign = {-device.meter_sign}")
    if isinstance(device, SunSpecSettings) and factor == -1 and not device.battery_only:
        return _set(name, f"battery_sign = {-device.battery_sign}")
    return _by_hand(name, signal)


def mend_command(name: str, device: Device, control: Control, factor: float) -> str:
    """What to do about a command that has `factor` times the effect that is meant."""
    if not isinstance(device, ModbusSettings | MqttSettings):
        return _by_hand(name, control)
    command = device.commands[control]
    if isinstance(command, ModbusCommand) and command.unsigned and factor < 0:
        pair = "charge and discharge" if command.charge else "address and discharge_address"
        return f"in [devices.{name}], swap {pair} of commands.{control}"
    lines = [f"commands.{control}.{key} = {value:g}" for key, value in _corrected(command, factor).items()]
    return _set(name, *lines)


def _corrected(scaled: Scaled, by: float) -> dict[str, float]:
    """The keys that change if `scaled.factor` is multiplied by so much."""
    keys: dict[str, float] = {"sign": -scaled.sign} if by < 0 else {}
    return keys if abs(by) == 1 else keys | {"scale": float(f"{scaled.scale * abs(by):g}")}


def _inline(table: dict[str, Any]) -> str:
    """An inline table of TOML, whose strings and numbers are written as JSON's are."""
    pairs = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    return f"{{ {', '.join(pairs)} }}"


def _set(name: str, *lines: str) -> str:
    return "\n".join([f"in [devices.{name}], set", *lines])


def _by_hand(name: str, what: str) -> str:
    return f"the driver of {name} has no key for that; mend it on the device, or write out {what} in a map"
