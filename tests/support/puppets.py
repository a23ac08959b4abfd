"""A real coordinator whose sites are played by the test."""

import math

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.slots import from_iso
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope

BATTERY = Battery(capacity_kwh=10, max_charge_kw=5, max_discharge_kw=5)


class Puppets:
    def __init__(self, state_dir, start="2025-06-10T00:00:00+02:00", **settings):
        defaults = {"community": "elm", "timezone": "Europe/Stockholm", "slot_minutes": 60}
        self.settings = CommunitySettings(**defaults | settings)
        self.slots = self.settings.slots
        self.now_s = int(from_iso(start))
        self.coordinator = Coordinator(self.settings, state_dir, self.now_s)

    def say(self, site, message):
        self.coordinator.hear(Envelope(site, message), self.now_s)

    def join(self, site, **description):
        self.say(site, m.Description(slot_minutes=self.slots.minutes, **description))

    def read(self, site, **values):
        self.say(site, m.Reading(time=self.now_s, **{"load_kw": 1, "pv_kw": 0} | values))

    def forecast(self, site, load_kw):
        low, mid, high = ([share * load_kw] * 2 * self.slots.per_day for share in (0.5, 1, 2))
        band = m.Band(low=low, mid=mid, high=high)
        when = {"time": self.now_s, "start": self.slots.floor(self.now_s)}
        self.say(site, m.Forecast(**when, slot_minutes=self.slots.minutes, load_kw=band))

    def price(self, import_price, export_price=0.1):
        """From the running slot on."""
        prices = np.array(import_price, dtype=float)
        columns = {"import_price": prices, "export_price": np.minimum(prices, export_price)}
        table = TimeTable(self.slots.floor(self.now_s), self.slots.seconds, columns)
        self.coordinator.update_prices(table, self.now_s)

    def live(self, samples, count=1):
        """So many slots pass, in which each site named in `samples` measures those values."""
        times_s = self.slots.times(self.now_s, count).tolist()
        self.now_s += count * self.slots.seconds
        for site, values in samples.items():
            values = {"seconds": self.slots.seconds, "load_kw": 0, "pv_kw": 0} | values
            for part in np.array_split(times_s, math.ceil(count / m.MAX_SAMPLES)):
                self.say(site, m.Telemetry(samples=[m.Sample(time=t, **values) for t in part.tolist()]))
        self.coordinator.confirm()
