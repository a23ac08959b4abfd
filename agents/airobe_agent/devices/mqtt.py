"""A device on MQTT, described by its topics."""

import json
import math
import secrets
import threading
import time
from collections.abc import Sequence
from string import Template
from typing import Any, NamedTuple

from airobe_agent.devices.driver import Control, DeviceError, Signal, Value
from airobe_agent.devices.owner_settings import OwnerSettings
from airobe_agent.devices.revert import no_timer, renewal_s
from airobe_agent.devices.settings.mqtt import MqttSettings, MqttSignal
from airobe_core.link import BrokerSettings, Link
from airobe_core.slots import from_iso
from airobe_core.topics import Packet

MAX_PAYLOAD_BYTES = 64 * 1024
CONNECT_S = 2.0
SETTLE_S = 2.0  # a state that was sent before our command arrived says nothing about it
BLIND_REPEAT_S = 300.0  # without a state topic, a restart of the device can only be assumed
MILLISECONDS_FROM = 1e11


class Heard(NamedTuple):
    """The last message on a topic."""

    content: Any
    time_s: float  # monotonic
    retained: bool


def parse(payload: bytes) -> Any:
    """JSON, a bare number being JSON too; anything else as text."""
    try:
        return json.loads(payload)
    except (ValueError, RecursionError):
        return payload[:40].decode(errors="replace")


def pick(content: Any, path: str | None) -> Any:
    """Follow keys and list indices that are joined by dots. A key may itself hold dots."""
    if not path:
        return content
    if isinstance(content, list):
        content = {str(index): item for index, item in enumerate(content)}
    if not isinstance(content, dict):
        raise KeyError(path)
    if path in content:
        return content[path]
    for key in content:
        if path.startswith(f"{key}."):
            return pick(content[key], path[len(key) + 1 :])
    raise KeyError(path)


def to_number(found: Any) -> float:
    """A finite number from a message's value, or ValueError."""
    if isinstance(found, list) and found and not any(isinstance(item, list) for item in found):
        return sum(map(to_number, found))  # one entry a phase
    try:
        number = math.nan if isinstance(found, bool) else float(found)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError("not a number")
    return number


def _to_time_s(found: Any) -> float:
    try:
        stamp = to_number(found)
    except ValueError:
        return from_iso(str(found))
    return stamp / 1000 if stamp > MILLISECONDS_FROM else stamp


class LastWill(NamedTuple):
    """A control that the broker releases if the agent vanishes. Each will takes a connection."""

    control: Control
    # The same in every run, so that the will of a dead run is sent before this one's first command.
    client_id: str


class MqttDriver:
    """Reads signals from topics, and publishes commands."""

    def __init__(
        self, settings: MqttSettings, broker: BrokerSettings, owner: OwnerSettings, wills: Sequence[LastWill]
    ) -> None:
        self.description = f"MQTT on {broker.url}"
        self.without_timer = {
            name for name, c in settings.commands.items() if "$seconds" not in c.payload and not c.revert_s
        }
        self._owner = owner
        self._settings = settings
        self._terms = [term for terms in settings.signals.values() for term in terms]
        self._topics = {term.topic for term in self._terms}
        self._topics |= {command.state_topic for command in settings.commands.values() if command.state_topic}
        self._heard: dict[str, Heard] = {}
        self._numbers: dict[MqttSignal, tuple[float, float]] = {}  # the last good one, and its time
        self._problems: dict[MqttSignal, str] = {}
        self._written: dict[Control, tuple[float, float]] = {}
        self._handed_back: set[Control] = set()  # a release may have to be repeated
        self._was_connected = self._from_grid = False
        self._returned_s = -math.inf  # when the broker or the device last came back
        self._kept_alive_s: dict[int, float] = {}
        self._closing = threading.Event()
        self._willed = {will.control for will in wills}
        self._will_links = [
            Link(broker, will.client_id, will=self._release_packet(will.control)).open() for will in wills[1:]
        ]
        client_id = wills[0].client_id if wills else f"airobe-{secrets.token_hex(8)}"
        last_packet = self._release_packet(wills[0].control) if wills else None
        self._link = Link(broker, client_id, sorted(self._topics), last_packet).open()
        # Messages are taken as they arrive, so that their age is true however seldom they are read.
        self._listener = threading.Thread(target=self._listen, name="device messages", daemon=True)
        self._listener.start()

    def read(self) -> dict[Signal, Value | DeviceError]:
        """The last value of each signal, with its age."""
        if not self._link.wait_connected(0 if self._was_connected else CONNECT_S):
            raise DeviceError(f"{self._link.broker.url}: {self._link.problem}")
        return {signal: self._total(terms) for signal, terms in self._settings.signals.items()}

    def controls(self) -> frozenset[Control]:
        """The map's commands."""
        return frozenset(self._settings.commands)

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        """Publish the power, and return the seconds until it must be repeated."""
        command = self._settings.commands[control]
        number = round(power_kw / command.factor, 6)
        number = math.trunc(number) if command.unit in ("W", "A") or number.is_integer() else number
        seconds, sign = max(math.ceil(valid_s), 1), (power_kw > 0) - (power_kw < 0)
        keys = ["grid", str(sign)] if sign > 0 and self._from_grid else [str(sign)]
        keys = [f"{number:g}"] if command.unit == "state" else keys
        word = next((command.values[key] for key in keys if key in command.values), number)
        payload = Template(command.payload).safe_substitute(value=word, seconds=seconds)
        self._owner.keep(control, {})
        for first in command.before if number else ():
            self._send(Packet(first.topic, Template(first.payload).safe_substitute(value=number).encode()))
        self._send(Packet(command.topic, payload.encode()))
        self._written[control] = (number, time.monotonic())
        repeat_s = command.repeat_s or (math.inf if command.state_topic else BLIND_REPEAT_S)
        return renewal_s(repeat_s, seconds if "$seconds" in command.payload else None, command.revert_s)

    def holds(self, control: Control) -> bool:
        """False after the device or its broker was away, or if it reports another setpoint."""
        command = self._settings.commands[control]
        number, written_s = self._written[control]
        if self._returned_s > written_s:
            return False
        state = self._heard.get(command.state_topic or "")
        if state is None or state.retained or state.time_s < written_s + SETTLE_S:
            return True
        try:
            found = pick(state.content, command.state_path)
            if command.unit == "state":
                return _state(found) == _state(command.values.get(f"{number:g}", number))
            held = to_number(found)
        except KeyError:
            return True  # a message about something else
        except ValueError:
            return False
        return abs((held - number) * command.factor) <= max(self._settings.deadband_kw, 0.001)

    def release(self, control: Control) -> None:
        """Publish the release. A PV limit that airobe did not set is the owner's, and stays."""
        if control != "pv_limit_kw" or control in self._handed_back or self._owner.saved(control) is not None:
            self._handed_back.add(control)
            for first in self._settings.commands[control].before_release:
                self._send(Packet(first.topic, first.payload.encode()))
            self._send(self._release_packet(control))
        self._written.pop(control, None)
        self._owner.forget(control)

    def allow_grid_charging(self, allowed: bool) -> None:
        """Chooses the mode `grid` among a command's values."""
        self._from_grid = allowed

    def warnings(self) -> list[str]:
        """Commands in force that no revert timer ends."""
        return self._owner.warnings() + [
            f"no revert timer for {control}: only the broker's last will releases it if the agent dies"
            if control in self._willed
            else no_timer(control, "put $seconds in its payload, or give revert_s")
            for control in sorted(self.without_timer.intersection(self._written))
        ]

    def close(self) -> None:
        """Disconnect in good order, so that the broker drops the last will."""
        self._closing.set()
        self._listener.join()
        for link in (self._link, *self._will_links):
            link.close(send_will=False)

    def _release_packet(self, control: Control) -> Packet:
        command = self._settings.commands[control]
        return Packet(command.release_topic or command.topic, command.release.encode())

    def _send(self, packet: Packet) -> None:
        # Never retained: a device that restarts tomorrow must not find today's command.
        if not self._link.publish(packet):
            raise DeviceError(f"{self._link.broker.url}: {self._link.problem}")

    def _total(self, terms: list[MqttSignal]) -> Value | DeviceError:
        for term in terms:
            if term in self._problems:
                return DeviceError(f"{term.topic}: {self._problems[term]}")
            if term not in self._numbers:
                return DeviceError(f"nothing heard on {term.topic}; check the topic and the broker's ACL")
        numbers, times_s = zip(*(self._numbers[term] for term in terms), strict=True)
        return Value(sum(numbers), time.monotonic() - min(times_s))

    def _listen(self) -> None:
        while not self._closing.is_set():
            self._link.poll(0.25, self._hear, self._on_connect)
            for index, alive in enumerate(self._settings.keep_alive):
                due = time.monotonic() - self._kept_alive_s.get(index, -math.inf) >= alive.every_s
                if due and self._link.publish(Packet(alive.topic, alive.payload.encode(), qos=0)):
                    self._kept_alive_s[index] = time.monotonic()

    def _on_connect(self) -> None:
        if self._was_connected:  # the broker often runs on the device, and restarted with it
            self._returned_s = time.monotonic()
        self._was_connected = True
        self._kept_alive_s.clear()

    def _hear(self, packet: Packet) -> None:
        if packet.topic not in self._topics:
            return
        content = parse(packet.payload) if len(packet.payload) <= MAX_PAYLOAD_BYTES else "over 64 KiB"
        heard = Heard(content, time.monotonic(), packet.retain)
        last_s = max((earlier.time_s for earlier in self._heard.values()), default=heard.time_s)
        if heard.time_s - last_s > self._settings.max_age_s:
            self._returned_s = heard.time_s
        self._heard[packet.topic] = heard
        for term in self._terms:
            if term.topic == packet.topic:
                self._take(term, heard)

    def _take(self, term: MqttSignal, heard: Heard) -> None:
        try:
            number, time_s = _number(term, heard), heard.time_s - _age_s(term, heard)
            known, known_s = self._numbers.get(term, (None, time_s))
            # After a reconnection the broker repeats a retained value, whose age may be known here.
            self._numbers[term] = (number, max(time_s, known_s) if number == known else time_s)
            self._problems.pop(term, None)
        except KeyError:  # several kinds of message may share a topic
            if term not in self._numbers:
                keys = ", ".join(list(heard.content)[:8]) if isinstance(heard.content, dict) else "no keys"
                self._problems[term] = f"check the path: {term.path} is not in the message, which has {keys}"
        except ValueError as error:
            self._problems[term] = str(error)


def _state(found: Any) -> str:
    """One spelling for a state, as a relay that is told `on` may report `true`."""
    word = str(found).lower().removesuffix(".0")
    return {"on": "1", "true": "1", "off": "0", "false": "0"}.get(word, word)


def _number(term: MqttSignal, heard: Heard) -> float:
    found = None if heard.content == "" else pick(heard.content, term.path)
    if found is None and term.if_null is not None:
        found = term.if_null
    if term.unit == "state" and found is not None:
        return float(_state(found) in map(_state, term.true_when or (1,)))
    try:
        return to_number(found) * term.factor
    except ValueError:
        raise ValueError(f"{json.dumps(found)[:40]} is not a number; check the device and the path") from None


def _age_s(term: MqttSignal, heard: Heard) -> float:
    if term.time_path is None:
        return math.inf if heard.retained else 0.0
    try:
        return abs(time.time() - _to_time_s(pick(heard.content, term.time_path)))
    except (KeyError, ValueError):
        raise ValueError(f"{term.time_path} is no epoch time or ISO 8601 time with a zone") from None
