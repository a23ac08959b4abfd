"""Two coordinators as processes on one broker, each with a site of the same id."""

import sqlite3
import time
from contextlib import ExitStack, closing

import pytest

from airobe_coordinator.config import STATE_FILE
from airobe_core import messages as m
from airobe_core.link import Link
from airobe_core.topics import Envelope, Topics
from support.deployment import daemon
from support.messages import BATTERY
from support.programs import wait_for

CONFIG = """
community = "{community}"
timezone = "Etc/GMT{noon:+d}"
broker = {{ url = "{url}" }}
control = {{ forecast_deadline_seconds = 1 }}
prices = {{ source = "time-of-use", import_price = 0.3, export_price = 0 }}
"""
NET_KW = {"elm": 2.0, "elm/oak": -3.0}  # one name begins like the other


class Site:
    """A steady net demand and a battery."""

    def __init__(self, stack, broker, community):
        self.topics, self.net_kw, self.heard = Topics(community), NET_KW[community], {}
        self.link = stack.enter_context(Link(broker, community, self.topics.for_agent("home")))
        assert self.link.wait_connected(60)
        self.sample_s = time.time() // 60 * 60 - 60

    def is_served(self):
        now_s, flows = time.time(), {"load_kw": max(self.net_kw, 0), "pv_kw": max(-self.net_kw, 0)}
        bands = {name: m.Band(low=[kw] * 8, mid=[kw] * 8, high=[kw] * 8) for name, kw in flows.items()}
        for message in (
            m.Description(slot_minutes=15, battery=BATTERY),
            m.Forecast(time=now_s, start=now_s // 900 * 900, slot_minutes=15, **bands),
            m.Reading(time=now_s, battery_kw=0, energy_kwh=5, **flows),
            m.Telemetry(samples=[m.Sample(time=self.sample_s, seconds=60, **flows)]),
        ):
            self.link.publish(self.topics.encode(Envelope("home", message)))
        time.sleep(0.25)
        self.link.poll(0, self._hear)
        return self.heard.keys() >= {m.Setpoints, m.Receipt}

    def _hear(self, packet):
        message = self.topics.decode(packet).message
        self.heard[type(message)] = message


def test_two_communities_share_a_broker_and_nothing_else(tmp_path, mosquitto):
    folders = {community: tmp_path / str(number) for number, community in enumerate(NET_KW)}
    with ExitStack() as stack:
        for community, folder in folders.items():
            folder.mkdir()
            keys = {"community": community, "noon": time.gmtime().tm_hour - 12, "url": mosquitto.settings.url}
            (folder / "coordinator.toml").write_text(CONFIG.format(**keys))
            stack.enter_context(daemon("airobe-coordinator", folder / "coordinator.toml"))
        sites = {community: Site(stack, mosquitto.settings, community) for community in folders}
        wait_for(lambda: sum(site.is_served() for site in sites.values()) == 2, 120)
    for community, folder in folders.items():
        log = (folder / "coordinator.log").read_text()
        assert "another coordinator" not in log and "second coordinator" not in log
        assert "planned 1 sites" in log and "connection was lost" not in log
        with closing(sqlite3.connect(folder / "state" / STATE_FILE)) as ledger:
            booked = ledger.execute("SELECT site, grid_kwh * 60 FROM site_slots").fetchall()
        assert booked == [("home", pytest.approx(NET_KW[community]))]
