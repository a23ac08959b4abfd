"""A device made of Home Assistant's entities."""

import math
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from airobe_agent.devices.driver import Control, DeviceError, NoValue, Signal, Value
from airobe_agent.devices.home_assistant.client import Client
from airobe_agent.devices.owner_settings import OwnerSettings
from airobe_agent.devices.revert import no_timer
from airobe_agent.devices.settings.base import units_of
from airobe_agent.devices.settings.services import Action, Entity, EntityCommand, HomeAssistantSettings

UNKNOWN = ("unavailable", "unknown", "none", "")
NUMBERS = ("number.", "input_number.")
SETTLE_S = 30.0  # an integration shows a new setting only after its next poll
REPEAT_S = 300.0
OTHER_UNITS = {"MW": ("kW", 1000.0), "MWh": ("kWh", 1000.0), "°C": ("C", 1.0)}
POLLED_SHARE = 0.8  # of max_age_s: a meter that has not changed for so long has been polled meanwhile


class _Written(NamedTuple):
    entity: str
    state: float | str
    time_s: float  # monotonic
    enabled_s: float
    connection: int
    discharging: bool


class HomeAssistantDriver:
    """Home Assistant tells of every change, so a value is fresh while the connection answers."""

    def __init__(self, settings: HomeAssistantSettings, owner: OwnerSettings, phases: int = 1) -> None:
        self.description = f"Home Assistant at {settings.url}"
        self.without_timer = set(settings.commands)
        self._settings, self._owner, self._phases = settings, owner, phases
        entities = {term.entity for terms in settings.signals.values() for term in terms}
        entities |= {
            each for c in settings.commands.values() for each in (c.entity, c.discharge_entity) if each
        }
        for command in settings.commands.values():
            actions = (*command.enable, *command.charge, *command.discharge, *command.release)
            entities |= {action.entity for action in actions if action.entity}
        self._entities, self._client = entities, Client(settings, entities)
        self._written: dict[Control, _Written] = {}
        self._restored: dict[Control, dict[str, float]] = {}  # a release may have to be repeated

    def read(self) -> dict[Signal, Value | DeviceError]:
        """Every signal. An entity that is unavailable costs only its own."""
        self._client.ask("ping")
        values: dict[Signal, Value | DeviceError] = {}
        for signal, terms in self._settings.signals.items():
            try:
                number = sum(self._number(signal, term) for term in terms)
                values[signal] = Value(number, self._age_s(terms) if signal == "grid_kw" else 0.0)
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
        self._owner.keep(control, self._owners_numbers(control, command))
        state = self._set(control, command, entity, power_kw)
        if command.discharge_entity:
            self._set(control, command, ({command.entity, command.discharge_entity} - {entity}).pop(), 0.0)
        now_s, connection = time.monotonic(), self._client.connections
        if before and (before.connection != connection or now_s - before.enabled_s >= REPEAT_S):
            before = None
        if before is None or before.discharging != (power_kw < 0):
            self._call(command.discharge if power_kw < 0 else command.charge)
        self._call(() if before else command.enable)
        enabled_s = before.enabled_s if before else now_s
        self._written[control] = _Written(entity, state, now_s, enabled_s, connection, power_kw < 0)
        return REPEAT_S

    def holds(self, control: Control) -> bool:
        """False after Home Assistant has restarted, or if the entity shows something else."""
        written = self._written[control]
        if written.connection != self._client.connections:
            return False
        state = self._client.states.get(written.entity, ("unknown", {}))[0]
        if time.monotonic() - written.time_s < SETTLE_S or state in UNKNOWN:
            return True
        if isinstance(written.state, str):
            return state == written.state
        return abs(_float(state) - written.state) < 1e-3

    def release(self, control: Control) -> None:
        """Make the release's calls and restore the owner's numbers, if this run or an earlier took over."""
        self._written.pop(control, None)
        if (saved := self._owner.saved(control)) is not None:
            self._restored[control] = saved
        if (saved := self._restored.get(control)) is not None:
            self._call(self._settings.commands[control].release)
            self._call(_set_value(entity, number) for entity, number in saved.items())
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

    def _age_s(self, terms: list[Entity]) -> float:
        """A polled meter's value belongs with the battery's power of the time when it changed."""
        changed_s = max(self._client.changed_s[term.entity] for term in terms)
        return min(time.monotonic() - changed_s, POLLED_SHARE * self._settings.max_age_s)

    def _owners_numbers(self, control: Control, command: EntityCommand) -> dict[str, float]:
        """What the command's numbers hold now, but for those that the release sets."""
        if (saved := self._owner.saved(control)) is not None:
            return saved
        released = () if _is_standing_limit(control, command) else [each.entity for each in command.release]
        entities = [
            each for each in (command.entity, command.discharge_entity) if each and each not in released
        ]
        numbers = {each: _float(self._available(each)[0]) for each in entities if each.startswith(NUMBERS)}
        return {entity: number for entity, number in numbers.items() if math.isfinite(number)}

    def _available(self, entity: str) -> tuple[str, dict[str, Any]]:
        if self._state(entity)[0] == "unavailable":  # a call for such an entity succeeds, and does nothing
            raise DeviceError(f"{entity} is unavailable")
        return self._state(entity)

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

    def _set(self, control: Control, command: EntityCommand, entity: str, wanted: float) -> float | str:
        attributes = self._available(entity)[1]
        if not entity.startswith(NUMBERS):
            return self._choose(control, command, entity, wanted)
        if (state := f"{wanted:g}") in (values := dict[str, str](command.values.items())):
            wanted = _float(values[state])
        unit = (
            "state" if "state" in units_of(control) else command.unit or attributes.get("unit_of_measurement")
        )
        number = wanted / (factor(control, unit, entity) * command.scale * command.sign)
        number /= self._phases if unit == "A" else 1
        step = _float(str(attributes.get("step", 0))) or 0.001
        number = round(math.trunc(round((abs(number) if command.unsigned else number) / step, 6)) * step, 6)
        lowest, highest = attributes.get("min", -math.inf), attributes.get("max", math.inf)
        if number < lowest:
            mend = (
                "add a switch for pauses" if control == "power_kw" else "give charge and discharge, or a sign"
            )
            raise DeviceError(f"{entity} takes no less than {lowest:g}; {mend}")
        if _is_standing_limit(control, command):
            highest = min(highest, (self._owner.saved(control) or {}).get(entity, math.inf))
        number = min(number, highest)
        self._call([_set_value(entity, number)])
        return float(number)

    def _choose(self, control: Control, command: EntityCommand, entity: str, wanted: float) -> str:
        """Set a switch or a select."""
        words = dict[str, str](command.values.items())
        if control == "switch" and not words:
            words = {"1": "on", "0": "off"} if command.sign > 0 else {"1": "off", "0": "on"}
        if (word := words.get(f"{wanted:g}")) is None:
            mend = f"give values a key {wanted:g}" if "state" in units_of(control) else "give a number entity"
            raise DeviceError(f"{entity} cannot take it; {mend}")
        if (domain := entity.partition(".")[0]).endswith("select"):
            self._call([Action(service=f"{domain}.select_option", entity=entity, data={"option": word})])
        elif word in ("on", "off"):
            self._call([Action(service=f"{domain}.turn_{word}", entity=entity)])
        else:
            raise DeviceError(f'{entity} is no select; its values must be "on" or "off"')
        return word

    def _call(self, actions: Iterable[Action]) -> None:
        for action in actions:
            domain, service = action.service.split(".")
            target = {"target": {"entity_id": action.entity}} if action.entity else {}
            self._client.ask("ping")
            if action.entity in self._entities:
                self._available(action.entity)
            self._client.ask(
                "call_service", domain=domain, service=service, service_data=action.data, **target
            )


def _set_value(entity: str, number: float) -> Action:
    return Action(service=f"{entity.partition('.')[0]}.set_value", entity=entity, data={"value": number})


def _is_standing_limit(control: Control, command: EntityCommand) -> bool:
    """A limit that needs no enabling was in force before airobe came, and is never loosened."""
    return control == "pv_limit_kw" and not command.enable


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
