"""Home Assistant's WebSocket API: a fake, or the real one where AIROBE_HOME_ASSISTANT names its Python.

The same tests run on both, which keeps the fake faithful.
"""

import json
import os
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from airobe_core.slots import from_iso
from airobe_testbed.processes import LOOPBACK, free_port


def _number(unit, lowest, highest, step, initial):
    return {"unit_of_measurement": unit, "min": lowest, "max": highest, "step": step, "initial": initial}


HELPERS = {
    "input_number": {
        "power": _number("W", 0, 4000, 100, 2500),
        "limit": _number("kW", 0, 8, 0.1, 6),
        "current": _number("A", 6, 16, 1, 16),
        "offset": _number("°C", -10, 10, 0.5, 0),
    },
    "input_select": {
        "mode": {"options": ["Self use", "Charge", "Discharge"]},
        "sg_ready": {"options": ["Normal", "Blocked", "More"]},
    },
    "input_boolean": {"relay": {"initial": True}},
}


class Hub:
    """What a test does to either."""

    def set(self, entity, state, unit=None, **attributes):
        self._do("set", entity, str(state), attributes | ({"unit_of_measurement": unit} if unit else {}))

    def state(self, entity):
        return self._do("get", entity)

    def call(self, service, entity, **data):
        self._do("call", entity, service, data)

    def record(self, entity, unit, rows):
        """Hourly means, as (start, mean)."""
        self._do("record", entity, unit, rows)

    @property
    def keys(self):
        return f'driver = "home-assistant"\nurl = "http://{LOOPBACK}:{self.port}"\ntoken = "{self.token}"\n'


class Real(Hub):
    def __init__(self, python, folder):
        self.port, script = free_port(), Path(__file__).with_name("real_home_assistant.py")
        (folder / "configuration.yaml").touch()
        command = [python, "-I", script, folder, str(self.port), json.dumps(HELPERS)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.token = json.loads(self._process.stdout.readline())

    def use_broker(self, broker):
        self._do("mqtt", *broker.address)

    def _do(self, *order):
        print(json.dumps(order), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        self._process.communicate(timeout=60)


class Fake(Hub):
    def __init__(self):
        self.port, self.token, self._recorded, self._listeners = free_port(), "a-long-lived-token", {}, {}
        self._states = {}
        for domain, helpers in HELPERS.items():
            for name, keys in helpers.items():
                state = keys["options"][0] if "options" in keys else keys["initial"]
                self._states[f"{domain}.{name}"] = ("on" if state is True else _text(state), keys)
        self._server = serve(self._talk, LOOPBACK, self.port)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self):
        self._server.shutdown()

    def _do(self, verb, entity, *arguments):
        if verb == "set":
            self._change(entity, *arguments)
        elif verb == "record":
            self._recorded[entity] = arguments[1]
        elif verb == "call":
            self._call(*arguments[0].split("."), entity, arguments[1])
        return self._states.get(entity, (None,))[0]

    def _change(self, entity, state, attributes):
        """A change is told as a difference, and nothing is told if nothing differs."""
        before, self._states[entity] = self._states.get(entity), (state, attributes)
        event = {"a": {entity: {"s": state, "a": attributes}}}
        if before:
            new = {key: value for key, value in attributes.items() if before[1].get(key) != value}
            added = ({"s": state} if state != before[0] else {}) | ({"a": new} if new else {})
            event = {"c": {entity: {"+": added, "-": {"a": list(before[1].keys() - attributes.keys())}}}}
        for socket, (number, entities) in list(self._listeners.items()):
            if entity in entities and before != (state, attributes):
                with suppress(ConnectionClosed):
                    socket.send(json.dumps({"id": number, "type": "event", "event": event}))

    def _call(self, domain, service, entity, data):
        if domain not in HELPERS:
            raise ValueError(f"Service {domain}.{service} not found.")
        if entity not in self._states:  # that is no error
            return
        attributes = self._states[entity][1]
        if service == "set_value" and not attributes["min"] <= data["value"] <= attributes["max"]:
            raise ValueError(f"Invalid value for {entity}")
        if service == "select_option" and data["option"] not in attributes["options"]:
            raise ValueError(f"Invalid option: {data['option']}")
        state = data.get("value", data.get("option", service.removeprefix("turn_")))
        self._change(entity, _text(state), attributes)

    def _talk(self, socket):
        with suppress(ConnectionClosed):
            socket.send(json.dumps({"type": "auth_required"}))
            admitted = json.loads(socket.recv())["access_token"] == self.token
            socket.send(json.dumps({"type": "auth_ok" if admitted else "auth_invalid"}))
            for text in socket if admitted else ():
                message = json.loads(text)
                for answer in self._answers(socket, message):
                    socket.send(json.dumps({"id": message["id"], "type": "result"} | answer))

    def _answers(self, socket, message):
        result = None
        if message["type"] == "ping":
            return [{"type": "pong"}]
        if message["type"] == "subscribe_entities":
            self._listeners[socket] = (message["id"], wanted := message["entity_ids"])
            states = {key: {"s": s, "a": a} for key, (s, a) in self._states.items() if key in wanted}
            return [{"success": True, "result": None}, {"type": "event", "event": {"a": states}}]
        if message["type"] == "call_service":
            try:
                entity = message.get("target", {}).get("entity_id")
                self._call(message["domain"], message["service"], entity, message["service_data"])
            except ValueError as error:
                return [{"success": False, "error": {"message": str(error)}}]
        else:
            start_s = from_iso(message["start_time"])
            result = {
                entity: [{"start": 1000 * at_s, "mean": mean} for at_s, mean in rows if at_s >= start_s]
                for entity, rows in self._recorded.items()
                if entity in message["statistic_ids"]
            }
        return [{"success": True, "result": result}]


def _text(state):
    return state if isinstance(state, str) else str(float(state))


@pytest.fixture
def home_assistant(tmp_path_factory):
    python = os.environ.get("AIROBE_HOME_ASSISTANT")
    hub = Real(python, tmp_path_factory.mktemp("home-assistant")) if python else Fake()
    yield hub
    hub.close()
