"""Sites that are left to an outside agent: it gets the clock and a meter, and its word is taken."""

import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from airobe_agent.devices.interface import Command, Measurement
from airobe_core import messages as m
from airobe_core.link import BrokerSettings, Link
from airobe_core.slots import to_iso
from airobe_core.topics import BadMessage, Envelope, Packet, Topics, level
from airobe_testbed.loop import wire
from airobe_testbed.loop.cues import Sensed, SitePhase, SiteReport
from airobe_testbed.scenario import Scenario

log = logging.getLogger(__name__)

PATIENCE_S = 15  # for an answer; an agent that lets it pass is not waited for until it speaks again


class _Heard:
    def __init__(self) -> None:
        self.described = self.online = False
        self.punctual = True
        self.reading: m.Reading | None = None
        self.forecast: m.Forecast | None = None
        self.setpoints: m.Setpoints | None = None
        self.acked: int | None = None
        self.read_since_ack = False


class Outside:
    def __init__(
        self, broker: BrokerSettings, topics: Topics, scenario: Scenario, sites: Sequence[str]
    ) -> None:
        self._topics, self._slots = topics, scenario.slots
        self._capacities_kwh = dict(zip(scenario.site_ids, scenario.fleet.capacity_kwh.tolist(), strict=True))
        self.sites = {site: _Heard() for site in sites}
        filters = [f"{topics.prefix}/sites/{level(site)}/+" for site in sites]
        self._link = Link(broker, topics.client_id("outside"), filters).open()
        self._sent: wire.Deliveries = []
        self._seen: set[int] = set()

    def joined(self, site: str) -> bool:
        self._link.poll(0, self._hear)
        return self.sites[site].described and self.sites[site].online

    def keep_only(self, sites: set[str]) -> None:
        self.sites = {site: heard for site, heard in self.sites.items() if site in sites}

    def perform(
        self,
        phase: SitePhase,
        now_s: float,
        speed: float,
        sensed: Mapping[str, Sensed],
        expected: wire.Deliveries,
    ) -> tuple[dict[str, SiteReport], wire.Deliveries]:
        """What the agents did, and the packets that the coordinator should wait for."""
        reports = {site: SiteReport() for site in self.sites}
        self._sent = []
        if phase == "sense" and self.sites:
            self._link.wait_connected(PATIENCE_S)
            for site in self.sites:
                self._link.publish(self._meter(site, sensed[site], now_s))
            self._link.publish(self._topics.encode(Envelope(None, m.Clock(time=now_s, speed=speed))))
            self._wait(
                lambda h: bool(
                    h.reading and h.reading.time >= now_s and _forecast_is_in(h, self._slots.floor(now_s))
                )
            )
            for site, heard in self.sites.items():
                reports[site].midnight_forecast = (
                    heard.forecast if now_s == self._slots.day_start(now_s) else None
                )
        elif phase == "act":
            self._await({digest for _, digest in expected})
            self._wait(lambda h: not h.setpoints or (h.acked == h.setpoints.sequence and h.read_since_ack))
            for site, heard in self.sites.items():
                if (reading := heard.reading) and reading.time >= now_s:
                    limit_kw = (
                        max((reading.pv_kw or 0) - reading.curtailed_kw, 0) if reading.curtailed_kw else None
                    )
                    reports[site].command = Command(reading.battery_kw or 0.0, limit_kw, self._slots.seconds)
                    reports[site].writes = [
                        ("battery_kw", reading.battery_kw or 0.0, self._slots.seconds),
                        ("pv_limit_kw", limit_kw, self._slots.seconds),
                    ]
        return reports, self._sent

    def close(self) -> None:
        self._link.close()

    def _await(self, digests: set[int]) -> None:
        """Until we too have seen the setpoints that the coordinator sent to these sites."""
        deadline_s = time.monotonic() + PATIENCE_S
        while not digests <= self._seen and time.monotonic() < deadline_s:
            self._link.poll(0.1, self._hear)
        self._seen.clear()

    def _meter(self, site: str, sensed: Sensed, now_s: float) -> Packet:
        """In steps, the load is what the raw signals give, and is not known while the meter is dead."""
        measured = sensed.measurements[0] if sensed.measurements else self._measured(site, sensed)
        values = {key: getattr(measured, key) for key in ("load_kw", "pv_kw", "energy_kwh")}
        topic = f"{self._topics.prefix}/testbed/sites/{level(site)}/meter"
        return Packet(topic, json.dumps({"time": to_iso(now_s), **values}).encode())

    def _measured(self, site: str, sensed: Sensed) -> Measurement:
        number = defaultdict(
            float, {signal: value for signal, (value, _) in sensed.signals.items() if value is not None}
        )
        load_kw = max(number["grid_kw"] + number["pv_kw"] - number["battery_kw"], 0)
        stored_kwh = number["soc_pct"] / 100 * self._capacities_kwh[site]
        known = sensed.signals["grid_kw"][0] is not None
        return Measurement(
            load_kw if known else None, number["pv_kw"] + number["curtailed_kw"], energy_kwh=stored_kwh
        )

    def _wait(self, done: Callable[[_Heard], bool]) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        self._link.poll(0, self._hear)
        while late := [site for site, h in self.sites.items() if h.online and h.punctual and not done(h)]:
            if time.monotonic() > deadline_s:
                log.warning("going on without an answer from %s", ", ".join(late))
                for site in late:
                    self.sites[site].punctual = False
            self._link.poll(0.1, self._hear)
        for heard in self.sites.values():
            heard.punctual |= done(heard) and heard.read_since_ack

    def _hear(self, packet: Packet) -> None:
        self._seen.add(wire.digest(packet))
        envelope = None
        with suppress(BadMessage):  # the coordinator counts and reports it
            envelope = self._topics.decode(packet)
        if envelope is None or (heard := self.sites.get(envelope.site or "")) is None:
            return
        match message := envelope.message:
            case m.Description():
                heard.described = True
            case m.Status():
                heard.online = message.state == "online"
            case m.Reading():
                heard.reading, heard.read_since_ack = message, True
            case m.Forecast():
                heard.forecast = message
            case m.Setpoints():
                heard.setpoints = message
            case m.Ack():
                heard.acked, heard.read_since_ack = message.sequence, False
        if isinstance(message, m.Reading | m.Forecast) and not packet.retain:
            self._sent.append((None, wire.digest(packet)))


def _forecast_is_in(heard: _Heard, now_s: float) -> bool:
    """An agent that has never sent one is not waited for."""
    return heard.forecast is None or heard.forecast.start >= now_s
