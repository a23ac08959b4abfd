"""A community in memory with its dashboard."""

import threading
from contextlib import contextmanager

import httpx
import pytest

from airobe_coordinator.config.dashboard import DashboardSettings
from airobe_coordinator.dashboard.links import Links, digest
from airobe_coordinator.dashboard.server import Dashboard
from support.messages import BATTERY
from support.programs import wait_for
from support.puppets import Puppets

TOKEN = "a-token-for-this-test"
MARKUP = '<img src=x onerror="alert(1)"> & </script><b>Co'
ODD_ID = 'a/../b?c#d&"e"'
KEYS = {"house": "a1" * 24, ODD_ID: "b2" * 24}


class Watched(Puppets):
    def __init__(self, state_dir, links_file, token=None, **settings):
        super().__init__(state_dir, **{"slot_minutes": 60} | settings)
        self.dashboard = Dashboard(DashboardSettings(port=0, token=token, links_file=links_file))
        self.dashboard.start()
        self.url = self.dashboard.url
        self.client = httpx.Client(base_url=self.url, trust_env=False, timeout=60)

    def show(self, warnings=(), connected=True):
        before = self.dashboard._snapshot

        def shown():
            self.dashboard.show(self.coordinator, self.now_s, list(warnings), connected)
            return self.dashboard._snapshot is not before

        wait_for(shown)

    @contextmanager
    def running(self, each_turn=lambda: None):
        """With a control thread that takes changes. The clock stands still unless `each_turn` moves it."""
        stopped = threading.Event()

        def run():
            while not stopped.wait(0.02):
                each_turn()
                self.dashboard.show(self.coordinator, self.now_s, [])

        (thread := threading.Thread(target=run)).start()
        try:
            yield self
        finally:
            stopped.set()
            thread.join()

    def get(self, route, **query):
        return self.client.get(f"api/v1/{route}", params=query).raise_for_status().json()

    def furnish(self):
        """Three hours have passed. Power is cheap for two more, and then dear."""
        self.describe("house", name="The house", battery=BATTERY)
        self.describe(ODD_ID, name=MARKUP, pv_peak_kw=4)
        self.price([0.3] * 3 + [0.1] * 2 + [0.9] * 19, export_price=0.05)
        self.live({"house": {"load_kw": 2, "battery_kw": 0, "energy_kwh": 0}, ODD_ID: {"pv_kw": 1}}, 3)
        self.now_s += 300
        self.read("house", load_kw=2, battery_kw=5, energy_kwh=2.5)
        self.read(ODD_ID, load_kw=0.5, pv_kw=3, curtailed_kw=1, energy_kwh=None)
        self.forecast("house", 2)
        self.forecast(ODD_ID, 0.5)
        self.step()
        self.show()
        return self


@pytest.fixture
def watch(tmp_path):
    watched = []
    links = Links(members={site: digest(key.encode()) for site, key in KEYS.items()})
    (tmp_path / "links.json").write_text(links.model_dump_json())

    def watch(state_dir=tmp_path, **options):
        watched.append(Watched(state_dir, tmp_path / "links.json", **options))
        return watched[-1]

    yield watch
    for each in watched:
        each.client.close()
        each.dashboard.close()
        each.coordinator.close()
