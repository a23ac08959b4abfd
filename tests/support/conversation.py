"""One agent and one coordinator in memory. It uses only what the first release had too, which wrote
`cases/format-1/messages.txt` with it."""

import numpy as np

from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Measurement
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_core.slots import from_iso
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope, Topics

START_S = int(from_iso("2025-06-02T22:00:00Z"))
TIMES_S = range(START_S, START_S + 181, 30)
TOPICS = Topics("elm")
LOAD_KW = 2.0


def new_agent():
    battery = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
    site = SiteSettings(timezone="UTC", pv_peak_kw=4, curtailable=True, battery=battery, reading_seconds=30)
    return Agent(site, None)


def new_coordinator(**settings):
    """Energy is cheap in the first slot only."""
    coordinator = Coordinator(CommunitySettings(community="elm", timezone="UTC", **settings), None, START_S)
    prices = {"import_price": np.array([0.05] + [0.5] * 103), "export_price": np.zeros(104)}
    coordinator.update_prices(TimeTable(START_S, 900, prices), START_S)
    weather = dict.fromkeys(("temperature_c", "humidity_pct", "irradiance_w_m2"), np.full(3, 20.0))
    coordinator.weather.update(TimeTable(START_S - 3 * 3600, 3600, weather))
    return coordinator


def agent_says(agent, now_s):
    """What it publishes at one reading."""
    reading = agent.measure(Measurement(load_kw=LOAD_KW, pv_kw=0, battery_kw=0, energy_kwh=1), now_s)
    greeting = agent.greet() if now_s == START_S else []
    return [*greeting, reading, *agent.new_forecast(now_s), *agent.outbox.due(now_s)]


def converse(agent, coordinator):
    """Each packet that they exchange, with its time."""
    for now_s in TIMES_S:
        packets = [TOPICS.encode(Envelope("home", message)) for message in agent_says(agent, now_s)]
        for packet in packets:
            coordinator.hear_packet(packet, now_s)
        for envelope in (*coordinator.announce(now_s), *coordinator.step(now_s)):
            packets.append(TOPICS.encode(envelope))
            for answer in agent.hear(envelope.message, now_s):
                packets.append(TOPICS.encode(Envelope("home", answer)))
                coordinator.hear_packet(packets[-1], now_s)
        yield from ((now_s, packet) for packet in packets)
