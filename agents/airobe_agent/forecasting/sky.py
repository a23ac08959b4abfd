"""The weather that an agent has heard, laid on its slots."""

import numpy as np

from airobe_agent.forecasting.days import Ints
from airobe_core.database import Database
from airobe_core.messages import WEATHER_COLUMNS, WEATHER_TYPES, Weather
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import Floats
from airobe_core.weather_log import WeatherLog, hourly_table

_COLUMNS = [name + suffix for name in WEATHER_COLUMNS for suffix in ("", "_forecast")]


class Sky:
    def __init__(self, slots: Slots, database: Database) -> None:
        self.revision = 0  # rises with each piece of news
        self._slots = slots
        self._log = WeatherLog(database, "forecast/weather")

    def hear(self, weather: Weather) -> None:
        start_s = int(weather.start)
        columns = {name: getattr(weather, name) for name in _COLUMNS}
        # Types may reach three days beyond the hours, when there is no forecast.
        hours = max(map(len, columns.values())) + 3 * 24 + 1
        for judged in ("expected", "observed"):
            types = columns[f"{judged}_type"] = [None] * hours
            for day in weather.days:
                if (name := getattr(day, judged)) and day.day.year > 1970:
                    first = (self._slots.midnight(day.day) - start_s) // HOUR_S
                    for hour in range(max(first, 0), min(first + 24, hours)):
                        types[hour] = WEATHER_TYPES.index(name)
        self.revision += self._log.add(hourly_table(start_s, columns))

    def observed_types(self, times_s: Ints) -> Floats:
        """What each slot's day turned out to be, as an index into `WEATHER_TYPES`."""
        hours = (times_s - self._log.table.start_s) // HOUR_S
        types = self._log.table.values("observed_type", int(times_s[0]), int(np.ptp(hours)) + 1)
        by_slot: Floats = types[hours - hours[0]]
        return by_slot

    def foreseen(self, times_s: Ints, today_s: int) -> Floats:
        """Temperature, humidity, irradiance and the day's type, as (row, slot).

        Weather services keep no old forecasts, so before today an observation stands in for a missing one.
        """
        table = self._log.table
        first_s = int(times_s[0]) - (int(times_s[0]) - table.start_s) % HOUR_S - HOUR_S
        count = (int(times_s[-1]) - first_s) // HOUR_S + 3
        hours_s = first_s + HOUR_S * np.arange(count)
        middles_s = times_s + self._slots.seconds / 2
        holding = ((middles_s - first_s) // HOUR_S).astype(int)
        rows: list[Floats] = []
        for name in WEATHER_COLUMNS:
            hourly = table.values(f"{name}_forecast", first_s, count)
            missing = np.isnan(hourly) & (hours_s + HOUR_S <= today_s)
            hourly[missing] = table.values(name, first_s, count)[missing]
            smooth = np.interp(middles_s, hours_s + HOUR_S / 2, hourly)
            rows.append(np.where(np.isnan(smooth), hourly[holding], smooth))
        rows.append(table.values("expected_type", first_s, count)[holding])
        return np.array(rows)
