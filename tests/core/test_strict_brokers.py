"""Brokers that, unlike Mosquitto, refuse a subscription or rewrite a topic."""

import threading
from contextlib import suppress
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest
from paho.mqtt.client import topic_matches_sub

from airobe_core import probe
from airobe_core.link import BrokerSettings, Link
from airobe_core.probe import probe_access
from airobe_core.topics import Packet, Topics
from support.programs import wait_for

CONNECT, PUBLISH, SUBSCRIBE = 1, 3, 8


class Session(StreamRequestHandler):
    """Enough of MQTT 3.1.1 for one client to hear itself."""

    def handle(self):
        self.filters = []
        with suppress(OSError):
            while header := self.rfile.read(1):
                body, kind = self.rfile.read(self.length()), header[0] >> 4
                if kind == CONNECT:
                    self.wfile.write(b"\x20\x02\0\0")
                elif kind == PUBLISH:
                    self.publish(body)
                elif kind != SUBSCRIBE or not self.subscribe(body):
                    return

    def length(self):
        byte = self.rfile.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.length()

    def topic(self, body):
        end = 2 + int.from_bytes(body[:2])
        return body[2:end].decode().replace(".", self.server.dot), body[end:]

    def subscribe(self, body):
        rest, codes = body[2:], []
        while rest:
            topic, rest = self.topic(rest)
            rest, refused = rest[1:], topic.endswith(self.server.refused)
            if refused and self.server.hangs_up:
                return False
            self.filters += [topic] * (not refused)
            codes.append(0x80 if refused else 1)
        return self.wfile.write(bytes([0x90, 2 + len(codes), *body[:2], *codes]))

    def publish(self, body):
        topic, rest = self.topic(body)
        self.wfile.write(b"\x40\x02" + rest[:2])
        if any(topic_matches_sub(wanted, topic) for wanted in self.filters):
            echo = len(topic).to_bytes(2) + topic.encode() + rest[2:]
            self.wfile.write(bytes([0x30, len(echo)]) + echo)


@pytest.fixture
def broker(monkeypatch):
    monkeypatch.setattr(probe, "ECHO_S", 1)
    with ThreadingTCPServer(("127.0.0.1", 0), Session) as server:
        server.daemon_threads, server.dot, server.refused, server.hangs_up = True, ".", (), False
        server.settings = BrokerSettings(url=f"mqtt://127.0.0.1:{server.server_address[1]}")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def failures(broker, community, site, members=()):
    findings = probe_access(broker.settings, Topics(community), site, members)
    return " | ".join(text for passed, text in findings if not passed)


def test_a_refused_subscription_is_a_warning_that_names_it_and_the_others_work(broker, caplog):
    broker.refused, heard = "secret", []
    with Link(broker.settings, "a", ["town/open", "town/secret"]) as link:
        assert link.wait_connected(10)
        assert "town/secret" in link.problem and "town/open" not in link.problem
        link.publish(Packet("town/open", b"1"))
        probe.listen(link, heard.append, 10, until=lambda: heard)
    assert [packet.payload for packet in heard] == [b"1"] and "town/secret" in caplog.text


def test_a_broker_that_hangs_up_on_a_subscription_is_explained(broker):
    broker.refused, broker.hangs_up = "secret", True
    with Link(broker.settings, "a", ["town/secret"]) as link:
        wait_for(lambda: "town/secret" in link.problem)
        assert not link.connected


@pytest.mark.parametrize("leaf", ["setpoints", "telemetry"])
def test_check_names_a_refused_subscription(broker, leaf):
    broker.refused = leaf
    assert f"refused the subscription to airobe/v1/town/sites/a/{leaf};" in failures(broker, "town", "a")


@pytest.mark.parametrize(
    ("community", "site", "members"), [("town", "st.1", []), ("st.1", "a", []), ("town", None, ["a", "st.1"])]
)
def test_check_names_a_dot_only_where_the_broker_rewrites_it(broker, community, site, members):
    assert failures(broker, community, site, members) == ""
    broker.dot = "/"
    assert "as RabbitMQ does; rename st.1" in failures(broker, community, site, members)
    assert failures(broker, "town", "a") == ""
