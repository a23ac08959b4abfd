"""1,000 connected agents and the real coordinator daemon on Mosquitto, into a real InfluxDB.

The agents are one process of paho clients that speak the protocol, since 1,000 forecasters would
measure this machine and not the message path. Then `crowd.py` holds 10,000 connections for ten minutes.
"""

import json
import resource
import selectors
import socket
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import crowd
import numpy as np
import paho.mqtt.client as mqtt

from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.slots import Slots
from airobe_core.topics import Envelope, Topics
from airobe_testbed.broker import LocalBroker
from airobe_testbed.processes import LOOPBACK, spawn, stop
from support.influx import Influx
from support.programs import script, wait_for

SITES = 1000
SAMPLES_A_SITE = 40
SLOTS = Slots(15, "UTC")
TOPICS = Topics("town")
CONFIG = """
community = "town"
timezone = "UTC"
slot_minutes = 15
control = {{ forecast_deadline_seconds = 600, balance_seconds = 600, reading_max_age_seconds = 600 }}
broker = {{ url = "{broker}" }}
influx = {{ url = "{influx}", version = 1 }}
prices = {{ source = "file", path = "prices.csv" }}
"""


def measure():
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (min(8192, (hard := resource.getrlimit(resource.RLIMIT_NOFILE)[1])), hard)
    )
    if SLOTS.floor(time.time() + 120) != SLOTS.floor(time.time()):  # a new slot would wait for new forecasts
        time.sleep(SLOTS.floor(time.time() + 120) - time.time() + 1)
    with TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        broker = stack.enter_context(LocalBroker(folder / "broker"))
        influx = stack.enter_context(Influx(folder / "influx"))
        swarm = Swarm(broker.port)
        stack.callback(swarm.close)
        swarm.introduce()
        _write_config(folder, broker, influx)
        log = folder / "coordinator.log"
        stack.callback(
            stop, spawn([script("airobe-coordinator"), "run", str(folder / "coordinator.toml")], log)
        )
        wait_for(lambda: "connected to" in log.read_text())
        swarm.pump(lambda: False, 3)
        took_s, acknowledged = swarm.round_trip()
        wait_for(lambda: influx.query("SELECT count(battery_kw) FROM setpoint"), 300)  # the plan's own points
        rate, stored = _coordinator_rate(broker.port, influx)
    return [
        (
            f"{SITES:,} agents, last forecast in to last setpoint acknowledged",
            "5 s, none lost",
            f"{took_s:.1f} s, {SITES - acknowledged} lost",
            took_s <= 5 and acknowledged == SITES,
        ),
        (
            "telemetry through the coordinator into InfluxDB, one sample a message",
            "none lost",
            f"{rate:,.0f} a second, {SITES * SAMPLES_A_SITE - stored:,} lost",
            stored == SITES * SAMPLES_A_SITE,
        ),
        *crowd.measure(),
    ]


class Swarm:
    """Driven from one selector, because paho's own loop fails beyond about 330 clients."""

    def __init__(self, port):
        self._selector = selectors.DefaultSelector()
        self._clients = {f"site-{number}": None for number in range(SITES)}
        self._acknowledged = set()
        self._random = np.random.default_rng(1)
        for site in self._clients:
            self._clients[site] = self._connect(
                port, site, TOPICS.topic(m.Setpoints, site), self._on_setpoints
            )
        self._watcher = self._connect(port, "watcher", TOPICS.topic(m.Ack), self._on_ack)

    def introduce(self):
        for site in self._clients:
            capacity_kwh, efficiency = self._random.uniform(5, 20), self._random.uniform(0.9, 0.98)
            power_kw = capacity_kwh * self._random.uniform(0.25, 1)
            battery = Battery(
                capacity_kwh=capacity_kwh,
                max_charge_kw=power_kw,
                max_discharge_kw=power_kw,
                charge_efficiency=efficiency,
                discharge_efficiency=efficiency,
            )
            self._send(site, m.Description(slot_minutes=15, pv_peak_kw=6, battery=battery))
        self.pump(lambda: False, 1)

    def round_trip(self):
        now_s = time.time()
        start_s = SLOTS.floor(now_s)
        hour = SLOTS.times(start_s, SLOTS.count(start_s, SLOTS.day_start(now_s, 2))) % 86_400 / 3600
        for site in self._clients:
            load_kw = self._random.uniform(0.3, 1.5) * (1 + np.exp(-((hour - 19) ** 2) / 6))
            pv_kw = self._random.uniform(0, 6) * np.maximum(np.cos((hour - 12) / 4), 0) * (abs(hour - 12) < 7)
            load, pv = (
                m.Band(**{k: (s * kw).round(3).tolist() for k, s in _SHARES}) for kw in (load_kw, pv_kw)
            )
            energy_kwh = self._random.uniform(0, 5)
            self._send(site, m.Reading(time=now_s, load_kw=load_kw[0], pv_kw=pv_kw[0], energy_kwh=energy_kwh))
            self._send(site, m.Forecast(time=now_s, start=start_s, slot_minutes=15, load_kw=load, pv_kw=pv))
        started_s = time.perf_counter()
        self.pump(lambda: len(self._acknowledged) == SITES, 120)
        return time.perf_counter() - started_s, len(self._acknowledged)

    def pump(self, done, seconds):
        deadline_s = time.monotonic() + seconds
        while not done() and time.monotonic() < deadline_s:
            for key, _ in self._selector.select(0.05):
                key.data.loop_read()
                key.data.loop_write()

    def close(self):
        for client in (*self._clients.values(), self._watcher):
            client.disconnect()

    def _connect(self, port, name, topic, on_message):
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name, userdata=name)
        client.on_message = on_message
        client.connect(LOOPBACK, port, keepalive=3600)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe(topic, 1)
        self._selector.register(client.socket(), selectors.EVENT_READ, client)
        return client

    def _send(self, site, message):
        self._clients[site].publish(*TOPICS.encode(Envelope(site, message)))

    def _on_setpoints(self, _client, site, packet):
        self._send(
            site, m.Ack(time=time.time(), sequence=json.loads(packet.payload)["sequence"], accepted=True)
        )

    def _on_ack(self, _client, _name, packet):
        self._acknowledged.add(packet.topic)


_SHARES = (("low", 0.6), ("mid", 1), ("high", 1.5))


def _write_config(folder, broker, influx):
    times_s = SLOTS.times(SLOTS.day_start(time.time()), 2 * 96)
    spot = 0.1 + 0.08 * np.sin(times_s / 6900) + np.random.default_rng(2).normal(0, 0.01, len(times_s))
    rows = "".join(
        f"{time_s},{price + 0.1:.4f},{price:.4f}\n" for time_s, price in zip(times_s, spot, strict=True)
    )
    (folder / "prices.csv").write_text(f"time,import_price,export_price\n{rows}")
    (folder / "coordinator.toml").write_text(CONFIG.format(broker=broker.settings.url, influx=influx.url))


def _flood(port):
    """Every site's telemetry as raw MQTT packets, which cost the sender little. Returns when it began."""
    first_s, stream = int(time.time()) - 60 * SAMPLES_A_SITE, bytearray()
    for number in range(SITES * SAMPLES_A_SITE):
        values = {"load_kw": 1.234, "pv_kw": 2.345, "battery_kw": 1.111, "energy_kwh": 3.21}
        sample = m.Sample(time=first_s + 60 * (number // SITES), seconds=60, **values)
        topic, payload, *_ = TOPICS.encode(Envelope(f"site-{number % SITES}", m.Telemetry(samples=[sample])))
        body = len(topic).to_bytes(2) + topic.encode() + (number + 1).to_bytes(2) + payload
        stream += bytes([0x32, len(body) % 128 + 128, len(body) // 128]) + body  # PUBLISH at QoS 1
    with socket.create_connection((LOOPBACK, port)) as sender:
        sender.sendall(b"\x10\x11\x00\x04MQTT\x04\x02\x00\x3c\x00\x05flood")  # CONNECT
        started_s = time.perf_counter()
        sender.sendall(stream)
        sender.recv(4 + 4 * SITES * SAMPLES_A_SITE, socket.MSG_WAITALL)  # CONNACK and every PUBACK
    return started_s


def _coordinator_rate(port, influx):
    started_s = _flood(port)
    # Asking for one site's points until the end is near keeps the question cheap.
    for where, wanted in (("WHERE site = 'site-0'", SAMPLES_A_SITE), ("", SITES * SAMPLES_A_SITE)):
        while (stored := _count(influx, where)) < wanted and time.perf_counter() < started_s + 120:
            time.sleep(0.05)
    return stored / (time.perf_counter() - started_s), stored


def _count(influx, where):
    return sum(row["count"] for row in influx.query(f"SELECT count(seconds) FROM telemetry {where}"))
