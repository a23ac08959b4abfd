"""One MQTT connection that reconnects, resubscribes and outlives whatever its handlers do."""

import logging
import queue
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Self
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from pydantic import field_validator

from airobe_core.errors import InputError
from airobe_core.fields import LocalPath, Model, Secret
from airobe_core.topics import Packet

log = logging.getLogger(__name__)

KEEPALIVE_S = 30
MAX_WAITING_PACKETS = 100_000
MAX_WAITING_BYTES = 128 * 1024 * 1024
MAX_BUSY_S = 0.5  # so that a flood cannot keep the caller from its other work


class BrokerSettings(Model):
    """The `[broker]` table: an MQTT broker's address and login."""

    url: str = "mqtt://127.0.0.1:1883"
    username: str | None = None
    password: Secret | None = None
    ca_file: LocalPath | None = None

    @field_validator("url")
    @classmethod
    def _is_mqtt(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.port == 0:
            raise ValueError("write it as mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
        if parts.username is not None:
            raise ValueError("keep the user and password out of the URL, which is logged")
        return url

    @property
    def tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return str(parts.hostname), parts.port or (8883 if self.tls else 1883)


class Link:
    """Network work runs on paho's thread; handlers run on the thread that calls `poll`.

    Nothing is queued while the broker is away: old setpoints and readings are worse than none,
    and telemetry waits on the agent's disk.
    """

    def __init__(
        self,
        broker: BrokerSettings,
        client_id: str,
        subscriptions: Sequence[str] = (),
        will: Packet | None = None,
    ) -> None:
        self.broker = broker
        self.problem: str | None = "not connected yet"
        self.dropped = 0
        self.refused: list[str] = []  # the subscriptions that the broker turned down
        self._subscribing = False
        self._subscriptions = list(subscriptions)
        self._will = will
        self._inbox: queue.SimpleQueue[Packet | None] = queue.SimpleQueue()  # None: just connected
        self._bytes_in = self._bytes_out = 0  # each has one writer, so no lock
        self._ready = threading.Event()
        self._last_sent: mqtt.MQTTMessageInfo | None = None
        self._closing = False
        self.certificate_ends_s: int | None = None  # the broker's, as of the last connection
        self._client = self._new_client(client_id)

    def _new_client(self, client_id: str) -> mqtt.Client:
        broker = self.broker
        client = mqtt.Client(CallbackAPIVersion.VERSION2, client_id, protocol=mqtt.MQTTv311)
        client.suppress_exceptions = True  # or one would end paho's thread unnoticed
        client.reconnect_delay_set(1, 15)
        client.max_inflight_messages_set(1_000)
        client.max_queued_messages_set(50_000)
        if broker.username:
            password = broker.password.get_secret_value() if broker.password else None
            client.username_pw_set(broker.username, password)
        if broker.tls:
            try:
                client.tls_set_context(ssl.create_default_context(cafile=broker.ca_file))
            except OSError as error:
                raise InputError(f"{broker.ca_file}: not a readable CA certificate ({error})") from None
        if self._will:
            client.will_set(*self._will)
        client.on_socket_open = self._on_socket_open
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        return client

    @property
    def connected(self) -> bool:
        return self._ready.is_set()

    def open(self) -> Self:
        """Start connecting, and keep trying in the background."""
        self._client.connect_async(*self.broker.address, keepalive=KEEPALIVE_S)
        self._client.loop_start()
        return self

    def wait_connected(self, timeout_s: float) -> bool:
        return self._ready.wait(timeout_s)

    def publish(self, packet: Packet) -> bool:
        if not self.connected:
            return False
        self._last_sent = self._client.publish(*packet)
        return self._last_sent.rc == mqtt.MQTT_ERR_SUCCESS

    def poll(
        self,
        timeout_s: float,
        on_packet: Callable[[Packet], None],
        on_connect: Callable[[], None] = lambda: None,
    ) -> int:
        """Wait so long for a packet, handle all that have arrived, and say how many there were."""
        handled, until_s = 0, 0.0
        while not handled or time.monotonic() < until_s:
            try:
                packet = self._inbox.get(block=not handled, timeout=max(timeout_s, 0))
            except queue.Empty:
                break
            handled, until_s = handled + 1, until_s or time.monotonic() + MAX_BUSY_S
            try:
                if packet is None:
                    on_connect()
                else:
                    self._bytes_out += len(packet.payload)
                    on_packet(packet)
            except Exception:
                log.exception("could not handle %r", packet.topic if packet else "the new connection")
        return handled

    def close(self, *, send_will: bool = True) -> None:
        """Leave in good order. The broker then drops the will, so it is sent here."""
        self._closing = True
        if self._will and send_will:
            self.publish(self._will)
        if self.connected and self._last_sent and self._last_sent.rc == mqtt.MQTT_ERR_SUCCESS:
            self._last_sent.wait_for_publish(2)
        self._client.disconnect()
        self._client.loop_stop()
        self._ready.clear()

    def __enter__(self) -> Self:
        return self.open()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _on_socket_open(self, _client: mqtt.Client, _data: Any, sock: Any) -> None:
        # Without this a round trip on loopback takes 88 ms instead of 0.5 ms.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if isinstance(sock, ssl.SSLSocket) and (certificate := sock.getpeercert()):
            self.certificate_ends_s = ssl.cert_time_to_seconds(str(certificate["notAfter"]))

    def _on_connect(
        self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, _properties: Any
    ) -> None:
        if reason.is_failure:
            self._report(f"the broker refused the login ({reason}); check the username and password")
        elif self._subscriptions:
            self._subscribing = True
            client.subscribe([(topic, 1) for topic in self._subscriptions])
        else:
            self._become_ready([])

    def _on_subscribe(self, _client: mqtt.Client, _data: Any, _id: int, reasons: Any, _more: Any) -> None:
        answers = zip(self._subscriptions, reasons, strict=False)
        self._become_ready([topic for topic, reason in answers if reason.is_failure])

    def _become_ready(self, refused: list[str]) -> None:
        log.info("connected to %s", self.broker.url)
        self._subscribing, self.refused, self.problem = False, refused, None
        if refused:
            self._report(
                f"the broker refused the subscription to {', '.join(refused)}; let its ACL read that"
            )
        self._ready.set()
        self._inbox.put(None)

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this from its `except` block, but does not pass the error
        if isinstance(error, ssl.SSLCertVerificationError):
            self._report(f"its certificate was refused ({error.verify_message}); check ca_file and the host")
        else:
            self._report(f"cannot connect ({error}); check the address and that the broker runs")

    def _on_disconnect(self, *_: Any) -> None:
        was_ready = self.connected
        self._ready.clear()
        if was_ready and not self._closing:
            self._report("the connection was lost; if this repeats, another client may be using the same id")
        elif self._subscribing and not self._closing:  # RabbitMQ's way to refuse one
            topics = ", ".join(self._subscriptions)
            self._report(f"the broker hung up on the subscription; let its ACL read each of {topics}")
        self._subscribing = False

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("%s: %s", self.broker.url, problem)
        self.problem = problem

    def _on_message(self, _client: mqtt.Client, _data: Any, message: mqtt.MQTTMessage) -> None:
        waiting_bytes = self._bytes_in - self._bytes_out + len(message.payload)
        if self._inbox.qsize() >= MAX_WAITING_PACKETS or waiting_bytes > MAX_WAITING_BYTES:
            if self.dropped % 10_000 == 0:
                log.error("messages arrive faster than they are handled; %d dropped", self.dropped + 1)
            self.dropped += 1
            return
        self._bytes_in += len(message.payload)
        self._inbox.put(Packet(message.topic, bytes(message.payload), message.qos, message.retain))
