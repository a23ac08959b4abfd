"""The central system that chargers connect to: one for each address, on a thread of its own."""

import asyncio
import base64
import errno
import hmac
import logging
import re
import ssl
import threading
from collections.abc import Coroutine
from contextlib import suppress
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import unquote

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from airobe_agent.devices.driver import DeviceError
from airobe_agent.devices.ocpp.station import Station
from airobe_agent.devices.settings.services import OcppSettings

log = logging.getLogger(__name__)

T = TypeVar("T")
LARGEST_MESSAGE_BYTES = 256 * 1024
REFUSAL_DELAY_S = 1.0  # each wrong password waits for the one before it
MOST_WAITING_REFUSALS = 20
CALL_TIMEOUT_S = 40.0


class CentralSystem:
    """Only a charger that is registered, and gives its own password, may connect."""

    def __init__(self, settings: OcppSettings) -> None:
        for name in ("ocpp", "websockets.server"):  # they would log every message, and every refusal
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._settings = settings
        self._passwords: dict[str, str] = {}
        self._users, self._lock = 0, threading.Lock()  # each connector's driver has a thread of its own
        self.stations: dict[str, Station] = {}
        self._loop = asyncio.new_event_loop()
        self._server: Server | None = None
        self._refusing, self._refusals = asyncio.Lock(), 0
        threading.Thread(target=self._loop.run_forever, name="ocpp", daemon=True).start()

    def register(self, settings: OcppSettings) -> None:
        """Let a charger connect."""
        self._passwords[settings.charger_id] = settings.password.get_secret_value()
        self._users += 1

    def listen(self) -> None:
        """Begin listening, unless that has worked before."""
        with self._lock:
            try:
                self._server = self._server or self.run(self._serve())
            except OSError as error:
                place = f"{self._settings.host} port {self._settings.port}"
                mend = "is the agent running?" if error.errno == errno.EADDRINUSE else "check host and port"
                raise DeviceError(f"cannot listen on {place} ({error.strerror}); {mend}") from None

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """From another thread."""
        return asyncio.run_coroutine_threadsafe(asyncio.wait_for(work, CALL_TIMEOUT_S), self._loop).result()

    def unregister(self) -> None:
        """The server ends with its last connector."""
        with self._lock:
            self._users -= 1
            if not self._users:
                with suppress(TimeoutError):
                    self.run(self._stop())
                self._loop.call_soon_threadsafe(self._loop.stop)

    async def _serve(self) -> Server:
        settings, context = self._settings, None
        if settings.cert_file:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            try:
                context.load_cert_chain(settings.cert_file, settings.key_file)
            except OSError:
                raise DeviceError(
                    "cannot listen: check that cert_file and key_file are a pair in PEM"
                ) from None
        return await serve(
            self._talk,
            settings.host,
            settings.port,
            ssl=context,
            subprotocols=[Subprotocol("ocpp1.6")],
            process_request=self._admit,
            max_size=LARGEST_MESSAGE_BYTES,
            ping_timeout=None,  # some chargers never answer a ping; their heartbeats show that they live
            close_timeout=1,
            server_header=None,
        )

    async def _stop(self) -> None:
        if self._server:
            self._server.close()
            await self._server.wait_closed()

    async def _admit(self, connection: ServerConnection, request: Request) -> Response | None:
        charger_id, offered = _charger_id(request.path), b""
        with suppress(ValueError, LookupError):
            offered = base64.b64decode(request.headers.get("Authorization", "").partition(" ")[2])
        for spelling in _spellings(self._passwords.get(charger_id)):
            if hmac.compare_digest(offered, f"{charger_id}:".encode() + spelling):
                return None
        if self._refusals < MOST_WAITING_REFUSALS:
            self._refusals += 1
            try:
                async with self._refusing:
                    await asyncio.sleep(REFUSAL_DELAY_S)
            finally:
                self._refusals -= 1
            log.warning("refused a charger that calls itself %r: check its id and password", charger_id[:48])
        response = connection.respond(HTTPStatus.UNAUTHORIZED, "Give the charger's id and its password.\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="airobe"'
        return response

    async def _talk(self, connection: ServerConnection) -> None:
        charger_id = _charger_id(connection.request.path if connection.request else "")
        before = self.stations.get(charger_id)
        self.stations[charger_id] = station = Station(charger_id, connection, before)
        if before:
            await before.disconnect()
        setting_up = asyncio.create_task(station.set_up())
        try:
            with suppress(ConnectionClosed):
                await station.start()
        finally:
            station.connected = False
            setting_up.cancel()


def _spellings(password: str | None) -> list[bytes]:
    """A charger may take its key for hexadecimal, and send the bytes that it stands for."""
    found = [password.encode()] if password else []
    if password and re.fullmatch("([0-9a-fA-F]{2})+", password):
        found.append(bytes.fromhex(password))
    return found


def _charger_id(path: str) -> str:
    return unquote(path.partition("?")[0].rstrip("/").rpartition("/")[2])
