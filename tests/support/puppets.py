"""A community in memory whose time passes, so that its ledger fills."""

import numpy as np

from airobe_core import messages as m
from airobe_core.slots import from_iso
from airobe_core.timetable import TimeTable
from support.community import Community


class Puppets(Community):
    def __init__(self, state_dir, start="2025-06-10T00:00:00+02:00", **settings):
        super().__init__(state_dir, int(from_iso(start)), None, timezone="Europe/Stockholm", **settings)
        self.settings, self.slots = self.coordinator.settings, self.coordinator.slots

    def describe(self, site, **description):
        self.say(site, m.Description(slot_minutes=self.slots.minutes, **description))

    def price(self, import_price, export_price=0.1, since_s=0):
        """From the running slot on, or from so long before it, and only so far as given."""
        prices = np.array(import_price, dtype=float)
        columns = {"import_price": prices, "export_price": np.minimum(prices, export_price)}
        table = TimeTable(self.slots.floor(self.now_s - since_s), self.slots.seconds, columns)
        self.coordinator.update_prices(table, self.now_s)

    def live(self, samples, count=1):
        """So many slots pass, in which each site named in `samples` measures those values."""
        times_s = self.slots.times(self.now_s, count).tolist()
        self.now_s += count * self.slots.seconds
        for site, values in samples.items():
            values = {"seconds": self.slots.seconds, "load_kw": 0, "pv_kw": 0} | values
            for first in range(0, count, m.MAX_SAMPLES):
                batch = [m.Sample(time=time_s, **values) for time_s in times_s[first : first + m.MAX_SAMPLES]]
                self.say(site, m.Telemetry(samples=batch))
        self.coordinator.confirm()
