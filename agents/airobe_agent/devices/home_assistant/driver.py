"""A device made of Home Assistant's entities."""

import math
import time
from collections.abc import Iterable
from typing import Any

from airobe_agent.devices.driver import Control, DeviceError, NoValue, Signal, Value
from airobe_agent.devices.home_assistant.client import Client
from airobe_agent.devices.owner_settings import OwnerSettings
from airobe_agent.devices.revert import no_timer
from airobe_agent.devices.settings.base import units_of
from airobe_agent.devices.settings.services import Action, Entity, EntityCommand, HomeAssistantSettings

UNKNOWN = ("unavailable", "unknown", "none", "")
SETTLE_S = 30.0  # an integration shows a new setting only after its next poll
REPEAT_S = 300.0
OTHER_UNITS = {"MW": ("kW", 1000.0), "MWh": ("kWh", 1000.0), "°C": ("C", 1.0)}


class HomeAssistantDriver:
    """Home Assistant tells of every change, so a value is fresh while the connection answers."""

    def __init__(self, settings: HomeAssistantSettings, owner: OwnerSettings) -> None:
        self.description = f"Home Assistant at {settings.url}"
        self.without_timer = set(settings.commands)
        self._settings, self._owner = settings, owner
        entities = {term.entity for terms in settings.signals.values() for term in terms}
        entities |= {
            each for c in settings.commands.values() for each in (c.entity, c.discharge_entity) if each
        }
        for command in settings.commands.values():
            actions = (*command.enable, *command.charge, *command.discharge, *command.release)
            entities |= {action.entity for action in actions if action.entity}
        self._client = Client(settings, entities)
        self._written: dict[Control, tuple[str, float, float, int, bool]] = {}

    def read(self) -> dict[Signal, Value | DeviceError]:
        """Every signal. An entity that is unavailable costs only its own."""
        self._client.ask("ping")
        values: dict[Signal, Value | DeviceError] = {}
        for signal, terms in self._settings.signals.items():
            try:
                values[signal] = Value(sum(self._number(signal, term) for term in terms))
            except DeviceError as error:
                values[signal] = error
        return values

    def controls(self) -> frozenset[Control]:
        """The configured commands."""
        return frozenset(self._settings.commands)

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        """Set the number, and then put it in force, so that an old number never runs."""
        command, before = self._settings.commands[control], self._written.pop(control, None)
        entity = command.discharge_entity if power_kw < 0 and command.discharge_entity else command.entity
        self._owner.keep(control, {})
        number = self._set(control, command, entity, power_kw)
        if command.discharge_entity:
            self._set(control, command, ({command.entity, command.discharge_entity} - {entity}).pop(), 0.0)
        anew = (
            before is None
            or before[3] != self._client.connections
            or time.monotonic() - before[2] >= REPEAT_S
        )
        self._call(command.enable if anew else ())
        if anew or (before and before[4] != (power_kw < 0)):
            self._call(command.discharge if power_kw < 0 else command.charge)
        self._written[control] = (entity, number, time.monotonic(), self._client.connections, power_kw < 0)
        return REPEAT_S

    def holds(self, control: Control) -> bool:
        """False after Home Assistant has restarted, or if the entity shows something else."""
        entity, number, written_s, connection, _ = self._written[control]
        if connection != self._client.connections:
            return False
        state = self._client.states.get(entity, ("unknown", {}))[0]
        if time.monotonic() - written_s < SETTLE_S or state in UNKNOWN:
            return True
        return abs({"on": 1.0, "off": 0.0}.get(state, _float(state)) - number) < 1e-3

    def release(self, control: Control) -> None:
        """Make the release's calls, if airobe has taken the control over, in this run or an earlier one."""
        self._written.pop(control, None)
        if self._owner.saved(control) is not None:
            self._call(self._settings.commands[control].release)
            self._owner.forget(control)

    def warnings(self) -> list[str]:
        """Commands in force, as none of them ends by itself."""
        mend = "add an automation that releases it when the airobe sensors become unavailable"
        return self._owner.warnings() + [no_timer(control, mend) for control in sorted(self._written)]

    def close(self) -> None:
        """Disconnect."""
        self._client.close()

    def _state(self, entity: str) -> tuple[str, dict[str, Any]]:
        if entity not in self._client.states:
            raise DeviceError(f"Home Assistant has no {entity}; check the entity's id")
        return self._client.states[entity]

    def _number(self, signal: Signal, term: Entity) -> float:
        state, attributes = self._state(term.entity)
        text = str(
            attributes.get(term.attribute) if term.attribute and state not in UNKNOWN else state
        ).lower()
        if text in UNKNOWN:
            raise NoValue(f"{term.entity} is {text or 'empty'}")
        if "state" in units_of(signal):
            return float(text in (word.lower() for word in term.true_when))
        if not math.isfinite(number := _float(text)):
            raise DeviceError(f"{term.entity} is not a number; check the entity")
        unit = term.unit or attributes.get("unit_of_measurement")
        if unit == "°F" and signal == "temperature_c":
            return (number - 32) / 1.8
        return number * factor(signal, unit, term.entity) * term.scale * term.sign

    def _set(self, control: Control, command: EntityCommand, entity: str, wanted: float) -> float:
        (state, attributes), domain = self._state(entity), entity.partition(".")[0]
        if state == "unavailable":  # a call for such an entity succeeds, and does nothing
            raise DeviceError(f"{entity} is unavailable")
        if control == "switch":
            on = bool(wanted) == (command.sign > 0)
            self._call([Action(service=f"homeassistant.turn_{'on' if on else 'off'}", entity=entity)])
            return float(on)
        unit = (
            "state" if "state" in units_of(control) else command.unit or attributes.get("unit_of_measurement")
        )
        number = wanted / (factor(control, unit, entity) * command.scale * command.sign)
        step = _float(str(attributes.get("step", 0))) or 0.001
        number = round(math.trunc(round((abs(number) if command.unsigned else number) / step, 6)) * step, 6)
        lowest, highest = attributes.get("min", -math.inf), attributes.get("max", math.inf)
        if number < lowest:
            raise DeviceError(f"{entity} takes no less than {lowest:g}; give charge and discharge, or a sign")
        number = min(number, highest)
        self._call([Action(service=f"{domain}.set_value", entity=entity, data={"value": number})])
        return float(number)

    def _call(self, actions: Iterable[Action]) -> None:
        for action in actions:
            domain, service = action.service.split(".")
            target = {"target": {"entity_id": action.entity}} if action.entity else {}
            self._client.ask("ping")
            if action.entity and self._client.states.get(action.entity, ("",))[0] == "unavailable":
                raise DeviceError(f"{action.entity} is unavailable")
            self._client.ask(
                "call_service", domain=domain, service=service, service_data=action.data, **target
            )


def factor(name: str, unit: str | None, entity: str) -> float:
    """From an entity's unit to that of a signal or a control."""
    units, (known, size) = units_of(name), OTHER_UNITS.get(unit or "", (unit or "", 1.0))
    if known not in units:
        raise DeviceError(
            f"{entity} is in {unit or 'no unit'}, and {name} needs {' or '.join(units)}; give its unit"
        )
    return units[known] * size


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
