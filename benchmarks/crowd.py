"""Many sites, each on a connection of its own, against the coordinator daemon: crowd.py [SITES [MINUTES]].

The sites are synthetic, and write MQTT's packets themselves so that one process can play them all. They keep
an agent's default rates: a reading every 5 s, a sample a minute, a forecast a slot, and an ack for each plan.
A few are probes: their readings say that the battery can deliver only one power, which changes every half
minute. The delay runs from the first such reading to the setpoint that has that power.
"""

import json
import os
import resource
import select
import socket
import sqlite3
import sys
import time
from contextlib import ExitStack, closing
from functools import lru_cache
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from airobe_coordinator.config import STATE_FILE
from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.slots import HOUR_S, Slots, to_iso
from airobe_core.topics import Topics
from airobe_testbed.broker import LocalBroker
from airobe_testbed.processes import LOOPBACK, spawn, stop

READING_S, SAMPLE_S, PROBE_S, PROBES = 5, 60, 30, 20
PATIENCE_S = 300  # for the first plan, and for the last receipts
SLOTS, TOPICS = Slots(15, "UTC"), Topics("town")
CONFIG = """
community = "town"
timezone = "UTC"
broker = {{ url = "{broker}" }}
site_defaults = {{ import_limit_kw = 24.2 }}

[prices]
source = "time-of-use"
import_price = 0.2
export_price = 0.05
periods = [{{ start = "17:00", end = "21:00", import_price = 0.4 }}]
"""
CONNECT, PUBLISH, PUBACK, SUBSCRIBE = 0x10, 0x30, 0x40, 0x82
QOS_1, RETAIN = 2, 1


def measure(sites=10_000, minutes=10):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, sites + 1000), hard))
    with TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        broker = stack.enter_context(LocalBroker(folder / "broker"))
        (config := folder / "coordinator.toml").write_text(CONFIG.format(broker=broker.settings.url))
        log = folder / "coordinator.log"
        daemon = spawn([str(Path(sys.executable).with_name("airobe-coordinator")), "run", str(config)], log)
        stack.callback(stop, daemon)
        crowd = stack.enter_context(closing(Crowd(broker.port, sites)))
        crowd.play(PATIENCE_S, until=lambda: all(site.plans for site in crowd.sites))
        process, logged = psutil.Process(daemon.pid), len(log.read_text())
        busy_s, plans = sum(process.cpu_times()[:4]), sum(site.plans for site in crowd.sites)
        crowd.play(60 * minutes, measured=True)
        busy_s = sum(process.cpu_times()[:4]) - busy_s
        plans, load = sum(site.plans for site in crowd.sites) - plans, os.getloadavg()[1]
        crowd.play(
            PATIENCE_S, until=lambda: not any(site.unconfirmed or site.asked_s for site in crowd.sites)
        )
        with closing(sqlite3.connect(folder / "state" / STATE_FILE)) as ledger:
            ((booked,),) = ledger.execute("SELECT round(total(billed_s) / ?) FROM site_slots", [SAMPLE_S])
        said, memory_mb = log.read_text()[logged:], process.memory_info().rss / 1e6
        troubles = [line for line in said.splitlines() if " INFO " not in line]
        troubles += [
            line for line in (folder / "broker/broker.log").read_text().splitlines() if "drop" in line
        ]
    print(*troubles[:20], sep="\n", file=sys.stderr)
    lost, median_s, longest_s = crowd.samples - booked, *np.quantile(crowd.delays_s or [np.inf], [0.5, 1])
    unanswered = sum(site.asked_s is not None for site in crowd.sites) + crowd.overtaken
    return [
        (
            f"{sites:,} connections at the default rates for {minutes:g} minutes",
            "nothing lost",
            f"{lost:,.0f} of {crowd.samples:,} samples lost, {len(troubles)} warnings, {plans:,} setpoints; "
            f"{busy_s / (60 * minutes):.2f} of a core and {memory_mb:,.0f} MB; load average {load:.1f}",
            not lost and not troubles,
        ),
        (
            "from a reading to its setpoint there, with balancing every 5 s",
            "10 s in the median",
            f"{median_s:.1f} s, at most {longest_s:.1f} s; {unanswered} of "
            f"{unanswered + len(crowd.delays_s)} took over {PROBE_S} s",
            median_s <= 10 and not unanswered,
        ),
    ]


class Crowd:
    """The sites' readings are spread evenly over time."""

    def __init__(self, port, count):
        self.samples, self.overtaken, self.delays_s, self.measured = 0, 0, [], False
        self.sites = [Site(self, port, number) for number in range(count)]
        self._by_socket = {site.socket.fileno(): site for site in self.sites}
        self._epoll, self._turn, self._first_s = select.epoll(), 0, time.time()
        for descriptor in self._by_socket:
            self._epoll.register(descriptor, select.EPOLLIN)

    def play(self, seconds, until=lambda: False, measured=False):
        """Only while `measured` are there new samples and probes."""
        self.measured, end_s = measured, time.time() + seconds
        while (now_s := time.time()) < end_s and not until():
            due, stamp = int((now_s - self._first_s) / READING_S * len(self.sites)), to_iso(now_s)
            for turn in range(max(self._turn, due - len(self.sites)), due):
                self.sites[turn % len(self.sites)].report(now_s, stamp)
            self._turn = due
            for descriptor, _ in self._epoll.poll(0, len(self.sites)):
                self._by_socket[descriptor].receive(stamp)
            time.sleep(0.05)

    def close(self):
        self._epoll.close()
        for site in self.sites:
            site.socket.close()


class Site:
    """A home with a noisy load, PV, and a battery that follows its setpoints."""

    def __init__(self, crowd, port, number):
        self._crowd, self._random, name = crowd, Random(number), f"site-{number}"
        self._is_probe, self._prefix = number < PROBES, f"{TOPICS.prefix}/sites/{name}/"
        self._sample_at_s, self._probe_at_s = number * 7 % SAMPLE_S, number * 7 % PROBE_S
        self._shape, self._inbox, self._packet_id = number % 50, b"", 0
        self._slot_s = self._minute = self._probe = self._pinned_kw = self.asked_s = None
        self.plans, self.unconfirmed, self._battery_kw, self._energy_kwh = 0, "", 0.0, 4.0
        self.socket = socket.create_connection((LOOPBACK, port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._send(CONNECT, _text("MQTT") + b"\x04\x02\x00\x00" + _text(name))
        self._send(
            SUBSCRIBE, b"\xff\xff" + b"".join(_text(each) + b"\x01" for each in TOPICS.for_agent(name))
        )
        self._capacity_kwh, power_kw = self._random.uniform(8, 20), self._random.uniform(3, 8)
        battery = Battery(capacity_kwh=self._capacity_kwh, max_charge_kw=power_kw, max_discharge_kw=power_kw)
        description = m.Description(slot_minutes=15, pv_peak_kw=6, battery=battery)
        self._publish("description", description.model_dump_json(), QOS_1 | RETAIN)

    def report(self, now_s, stamp):
        slot_s, measured = SLOTS.floor(now_s), self._crowd.measured
        forecast, load_kw, pv_kw = _forecast(self._shape, slot_s)
        if slot_s != self._slot_s:
            self._slot_s = slot_s
            self._publish("forecast", forecast, QOS_1 | RETAIN)
        probe, pin = (now_s - self._probe_at_s) // PROBE_S, ""
        if self._is_probe and measured and probe != self._probe:
            self._crowd.overtaken += self.asked_s is not None
            self._probe, self.asked_s = probe, now_s
            self._pinned_kw = round((-1) ** int(probe) * self._random.uniform(1, 2), 3)
        if self._pinned_kw:
            pin = f',"battery_range_kw":[{self._pinned_kw},{self._pinned_kw}]'
        self._energy_kwh += self._battery_kw * READING_S / HOUR_S
        self._energy_kwh = min(max(self._energy_kwh, 0), self._capacity_kwh)
        flows = (
            f'"load_kw":{load_kw * self._random.uniform(0.5, 1.5):.3f},"pv_kw":{pv_kw},'
            f'"battery_kw":{self._battery_kw},"energy_kwh":{self._energy_kwh:.3f}'
        )
        self._publish("reading", f'{{"time":"{stamp}",{flows}{pin}}}', 0)
        minute = (now_s - self._sample_at_s) // SAMPLE_S
        if measured and self._minute not in (None, minute):
            sample = f'"time":"{to_iso((minute - 1) * SAMPLE_S)}","seconds":{SAMPLE_S},{flows}'
            self._publish("telemetry", f'{{"samples":[{{{sample}}}]}}', QOS_1)
            self._crowd.samples, self.unconfirmed = self._crowd.samples + 1, to_iso((minute - 1) * SAMPLE_S)
        self._minute = minute

    def receive(self, stamp):
        if not (received := self.socket.recv(65536)):
            raise ConnectionError(f"the broker hung up on {self._prefix}")
        self._inbox += received
        while packet := _split(self._inbox):
            head, body, self._inbox = packet
            if head & 0xF0 == PUBLISH:
                end = 2 + int.from_bytes(body[:2])
                if head & QOS_1:
                    self._send(PUBACK, body[end : end + 2])
                self._hear(json.loads(body[end + (head & QOS_1) :]), stamp)

    def _hear(self, message, stamp):
        if message.get("last") == self.unconfirmed:
            self.unconfirmed = ""
        elif "sequence" in message:
            self.plans, self._battery_kw = self.plans + 1, message["battery_kw"][0]
            self._publish(
                "ack", f'{{"time":"{stamp}","sequence":{message["sequence"]},"accepted":true}}', QOS_1
            )
            if self.asked_s and abs(self._battery_kw - self._pinned_kw) < 1e-3:
                self._crowd.delays_s.append(time.time() - self.asked_s)
                self.asked_s = None

    def _publish(self, leaf, payload, flags):
        self._packet_id = self._packet_id % 60_000 + 1
        packet_id = self._packet_id.to_bytes(2) if flags & QOS_1 else b""
        self._send(PUBLISH | flags, _text(self._prefix + leaf) + packet_id + payload.encode())

    def _send(self, head, body):
        header, left = [head], len(body)
        while left > 127:
            left, digit = divmod(left, 128)
            header.append(digit + 128)
        self.socket.sendall(bytes([*header, left]) + body)


@lru_cache(maxsize=100)
def _forecast(shape, slot_s):
    """To the end of tomorrow, with the running slot's load and PV."""
    hour = SLOTS.times(slot_s, SLOTS.count(slot_s, SLOTS.day_start(slot_s, 2))) % 86_400 / HOUR_S
    load_kw = (0.3 + shape / 40) * (1 + np.exp(-((hour - 19) ** 2) / 6))
    pv_kw = shape % 7 * 0.7 * np.maximum(np.cos((hour - 12) / 4), 0) * (abs(hour - 12) < 7)
    load, pv = (
        m.Band(low=(0.6 * kw).round(3), mid=kw.round(3), high=(1.5 * kw).round(3)) for kw in (load_kw, pv_kw)
    )
    forecast = m.Forecast(time=slot_s, start=slot_s, slot_minutes=15, load_kw=load, pv_kw=pv)
    return forecast.model_dump_json(), load.mid[0], pv.mid[0]


def _text(text):
    return len(text).to_bytes(2) + text.encode()


def _split(stream):
    """The first packet's head and body, and the rest. None until it is whole."""
    length = 0
    for place, digit in enumerate(stream[1:5]):
        length += digit % 128 << 7 * place
        if digit < 128:
            end = place + 2 + length
            return (stream[0], stream[place + 2 : end], stream[end:]) if end <= len(stream) else None
    return None


if __name__ == "__main__":
    for row in measure(*map(int, sys.argv[1:])):
        print(*row, sep=" | ")
