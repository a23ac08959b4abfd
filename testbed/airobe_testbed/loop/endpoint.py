"""One simulated node's own MQTT connection, made to keep step."""

import secrets
import time

from airobe_core.errors import RunError
from airobe_core.link import BrokerSettings, Link
from airobe_core.topics import Packet, Topics
from airobe_testbed.loop.wire import digest

PATIENCE_S = 60


class Endpoint:
    def __init__(
        self,
        broker: BrokerSettings,
        topics: Topics,
        role: str,
        subscriptions: list[str],
        will: Packet | None = None,
    ) -> None:
        self._echo = f"{topics.prefix}/testbed/echo/{secrets.token_hex(8)}"
        self._arguments = (broker, topics.client_id(role), [*subscriptions, self._echo], will)
        self._link: Link | None = None
        self._packets: list[Packet] = []
        self.linked = False

    def connect(self) -> None:
        """Returns once the retained messages are in: the broker sends them before our own echo."""
        self._link = link = self._link or Link(*self._arguments).open()
        if not link.wait_connected(PATIENCE_S):
            raise RunError(f"{link.broker.url}: {link.problem}")
        self.linked = True
        self.hand_over()

    def hand_over(self) -> None:
        """Returns once the broker has dealt with all that was published here, as an echo shows."""
        if self.linked:
            echo = Packet(self._echo, secrets.token_bytes(8))
            self.publish(echo)
            self._await({digest(echo)})

    def impose(self, linked: bool, broker_is_down: bool) -> None:
        if linked and not self.linked:
            self.connect()
        elif broker_is_down:  # the link notices by itself, and will find the broker again by itself
            deadline_s = time.monotonic() + PATIENCE_S
            while self._link and self._link.connected and time.monotonic() < deadline_s:
                time.sleep(0.005)
            self._forget()
        elif not linked:
            self.close()

    def close(self) -> None:
        self._forget()
        if self._link:
            self._link.close()
            self._link = None

    def publish(self, packet: Packet) -> None:
        if self._link and not self._link.publish(packet):
            raise RunError(f"{self._link.broker.url}: {self._link.problem}")

    def receive(self, expected: set[int]) -> list[Packet]:
        """All that has arrived, once the expected packets have."""
        if not self.linked:
            return []
        self._await(expected)
        packets, self._packets = self._packets, []
        return packets

    def _await(self, expected: set[int]) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        missing, seen = set(expected), 0
        while self._link:
            missing -= {digest(packet) for packet in self._packets[seen:]}
            seen = len(self._packets)
            if not self._link.poll(0.5 if missing else 0, self._packets.append) and not missing:
                return
            if missing and time.monotonic() > deadline_s:
                url = self._link.broker.url
                raise RunError(f"{url} lost {len(missing)} messages; check its ACL and max_queued_messages")

    def _forget(self) -> None:
        while self._link and self._link.poll(0, lambda _: None):
            pass
        self._packets, self.linked = [], False
