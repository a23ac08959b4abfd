"""A connection to Home Assistant's WebSocket API, for one thread."""

import json
import ssl
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

from airobe_agent.devices.driver import DeviceError
from airobe_agent.devices.settings.services import HomeAssistantSettings

TIMEOUT_S = 10.0
LARGEST_MESSAGE_BYTES = 32 * 2**20  # a year of hourly statistics for a few entities
RETRY_AFTER_REFUSAL_S = 300.0  # Home Assistant can ban an address after a few wrong tokens


class Client:
    """It connects when it is first needed, and again after any failure."""

    def __init__(self, settings: HomeAssistantSettings, entities: Collection[str]) -> None:
        self._settings, self._entities = settings, sorted(entities)
        self._socket: ClientConnection | None = None
        self._number = 0
        self._refused_s: float | None = None
        self.states: dict[str, tuple[str, dict[str, Any]]] = {}  # each entity's state and attributes
        self.changed_s: dict[str, float] = {}  # monotonic
        self.connections = 0

    def ask(self, kind: str, **fields: Any) -> Any:
        """Send a command and wait for its result. Changes of state that arrive meanwhile are taken in."""
        with self._failing_as_device():
            socket = self._socket or self._connect()
            return self._ask(socket, kind, fields)

    def close(self) -> None:
        """Disconnect."""
        if self._socket:
            socket, self._socket = self._socket, None
            socket.close()

    @contextmanager
    def _failing_as_device(self) -> Iterator[None]:
        try:
            yield
        except (OSError, WebSocketException, ValueError, KeyError, TypeError, AttributeError) as error:
            self.close()
            reason = getattr(error, "strerror", None) or str(error)[:80] or type(error).__name__
            raise DeviceError(f"{self._settings.url} does not answer ({reason}); check the url") from None

    def _connect(self) -> ClientConnection:
        settings = self._settings
        refusal = DeviceError(
            f"{settings.url} refuses the token; make a long-lived one in your profile there"
        )
        if self._refused_s is not None and time.monotonic() - self._refused_s < RETRY_AFTER_REFUSAL_S:
            raise refusal
        context = (
            ssl.create_default_context(cafile=settings.ca_file) if settings.url.startswith("https") else None
        )
        self._socket = socket = connect(
            f"ws{settings.url.removeprefix('http').rstrip('/')}/api/websocket",
            ssl=context,
            proxy=None,
            open_timeout=TIMEOUT_S,
            close_timeout=1,
            max_size=LARGEST_MESSAGE_BYTES,
            max_queue=None,
        )
        socket.recv(TIMEOUT_S)
        socket.send(json.dumps({"type": "auth", "access_token": settings.token.get_secret_value()}))
        if json.loads(socket.recv(TIMEOUT_S))["type"] != "auth_ok":
            self._refused_s = time.monotonic()
            self.close()
            raise refusal
        self.states, self.connections = {}, self.connections + 1
        self._ask(socket, "subscribe_entities", {"entity_ids": self._entities})
        return socket

    def _ask(self, socket: ClientConnection, kind: str, fields: dict[str, Any]) -> Any:
        self._number += 1
        socket.send(json.dumps({"id": self._number, "type": kind, **fields}))
        deadline_s = time.monotonic() + TIMEOUT_S
        while True:
            message = json.loads(socket.recv(max(deadline_s - time.monotonic(), 0.001)))
            if message["type"] == "event":
                self._take(message["event"])
            elif message["id"] == self._number:
                if message.get("success") is False:
                    raise DeviceError(f"Home Assistant refuses: {str(message['error']['message'])[:120]}")
                return message.get("result")

    def _take(self, event: dict[str, Any]) -> None:
        """Entities that were added, changed and removed, in the API's short form."""
        for entity, state in event.get("a", {}).items():
            self.states[entity] = (state["s"], state.get("a", {}))
            self.changed_s[entity] = time.monotonic()
        for entity, change in event.get("c", {}).items():
            (state, attributes), new = self.states.get(entity, ("unknown", {})), change.get("+", {})
            gone = change.get("-", {}).get("a", ())
            kept = {key: value for key, value in attributes.items() if key not in gone}
            self.states[entity] = (new.get("s", state), kept | new.get("a", {}))
            self.changed_s[entity] = time.monotonic()
        for entity in event.get("r", ()):
            self.states.pop(entity, None)
