"""A synthetic site with habits and a roof, and the weather above it."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from airobe_core.messages import WeatherHistory
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import TimeTable

PEAK_KW = 5.0


@dataclass
class SyntheticSite:
    slots: Slots
    truth: TimeTable
    weather: TimeTable

    def at(self, day, hour=0):
        return self.slots.day_start(self.truth.start_s, day) + hour * HOUR_S

    def forecast(self, forecaster, start_s):
        count = self.slots.count(start_s, self.slots.day_start(start_s, 2))
        return forecaster.forecast(self.truth.between(self.truth.start_s, start_s), start_s, count)

    def message(self, end_s, suffix="_forecast"):
        known = self.weather.between(self.weather.start_s, end_s)
        columns = {name + suffix: values.tolist() for name, values in known.columns.items()}
        return WeatherHistory(time=known.start_s, start=known.start_s, **columns)


def synthetic_site(days, minutes=60, timezone="Europe/Stockholm", first=date(2025, 4, 7), seed=0):
    """Dinner is at 18:00 on the clock, each day has a level of its own, and the sun peaks at 11:00 UTC."""
    slots, random = Slots(minutes, timezone), np.random.default_rng(seed)
    start_s, end_s = slots.midnight(first), slots.midnight(first + timedelta(days=days))
    hours_s = np.arange(start_s, end_s, HOUR_S)
    day = (hours_s - start_s) // DAY_S
    clearness = random.uniform(0.1, 1, days + 1)[day]
    arch = np.maximum(np.cos(((hours_s % DAY_S) / HOUR_S - 10.5) * np.pi / 12) - 0.1, 0)
    weather = {
        "temperature_c": 12 + 10 * arch * clearness,
        "humidity_pct": 95 - 50 * clearness,
        "irradiance_w_m2": 1000 * arch * clearness,
    }
    dinner = np.array([slots.local(time_s).hour == 18 for time_s in hours_s.tolist()])
    load_kw = random.uniform(0.6, 1.4, days + 1)[day] + 3 * dinner
    hourly = {"load_kw": load_kw, "pv_kw": 0.9 * PEAK_KW * arch * clearness}
    fine = {name: np.repeat(values, 60 // minutes) for name, values in hourly.items()}
    noisy = {name: values * random.lognormal(0, 0.08, len(values)) for name, values in fine.items()}
    return SyntheticSite(slots, TimeTable(start_s, slots.seconds, noisy), TimeTable(start_s, HOUR_S, weather))
