"""A coordinator in memory, and sites that tell it whatever a test wants."""

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_core import messages as m
from airobe_core.slots import HOUR_S
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope
from support.messages import BATTERY, MIDNIGHT_S


class Community:
    def __init__(
        self, state_dir=None, now_s=MIDNIGHT_S, import_price=0.3, export_price=0.05, planning=None, **settings
    ):
        self.lines = []
        settings = CommunitySettings(
            **{"community": "village", "timezone": "UTC", "slot_minutes": 15} | settings
        )
        self.coordinator = Coordinator(
            settings, state_dir, now_s, lambda new: self.lines.extend(new) or True, planning=planning
        )
        self.now_s = now_s
        self.sent = {}
        if import_price is not None:
            self.set_prices(import_price, export_price)

    def set_prices(self, import_price, export_price=0.05):
        columns = {"import_price": self.hourly(import_price), "export_price": self.hourly(export_price)}
        slots = self.coordinator.slots
        self.coordinator.update_prices(
            TimeTable(slots.day_start(self.now_s), slots.seconds, columns), self.now_s
        )

    def hourly(self, values, hours=200):
        """Values for each hour, repeated as needed, on the slots."""
        return np.repeat(np.resize(values, hours), HOUR_S // self.coordinator.slots.seconds).astype(float)

    def say(self, site, message):
        self.coordinator.hear_packet(self.coordinator.topics.encode(Envelope(site, message)), self.now_s)

    def join(self, site, load_kw=1.0, pv_kw=0.0, energy_kwh=5.0, battery=BATTERY, **described):
        """`load_kw` and `pv_kw` are the forecast by the hour, and their first values the reading."""
        minutes = self.coordinator.slots.minutes
        self.say(site, m.Description(slot_minutes=minutes, battery=battery, **described))
        self.forecast(site, load_kw, pv_kw)
        self.read(site, np.ravel(load_kw)[0], np.ravel(pv_kw)[0], energy_kwh if battery else 0)

    def forecast(self, site, load_kw, pv_kw=0.0, **more):
        slots = self.coordinator.slots
        load, pv = (self.hourly(kw, 48) for kw in (load_kw, pv_kw))
        load, pv = (m.Band(low=list(0.8 * kw), mid=list(kw), high=list(1.2 * kw)) for kw in (load, pv))
        start_s = slots.floor(self.now_s)
        self.say(
            site,
            m.Forecast(
                time=self.now_s, start=start_s, slot_minutes=slots.minutes, load_kw=load, pv_kw=pv, **more
            ),
        )

    def read(self, site, load_kw, pv_kw=0.0, energy_kwh=5.0, age_s=0, **more):
        self.say(
            site,
            m.Reading(time=self.now_s - age_s, load_kw=load_kw, pv_kw=pv_kw, energy_kwh=energy_kwh, **more),
        )

    def step(self):
        """What the coordinator says. Setpoints are kept in `sent`, and acknowledged."""
        said = self.coordinator.step(self.now_s)
        for site, message in said:
            if isinstance(message, m.Setpoints):
                self.sent[site] = message
                self.say(site, m.Ack(time=self.now_s, sequence=message.sequence, accepted=True))
        return said

    @property
    def schedule(self):
        return self.coordinator.controller.schedule

    @property
    def battery_kw(self):
        return sum(plan.battery_kw[0] for plan in self.sent.values())
