"""The weather that an agent has heard, laid on its slots."""

import numpy as np

from airobe_agent.forecasting.days import Ints
from airobe_agent.forecasting.sun import Location
from airobe_core.database import Database
from airobe_core.messages import ALL_WEATHER_COLUMNS, WEATHER_COLUMNS, WEATHER_TYPES, WIND_COLUMN, Weather
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import Floats, TimeTable
from airobe_core.weather_log import WeatherLog, hourly_table

_COLUMNS = [name + suffix for name in ALL_WEATHER_COLUMNS for suffix in ("", "_forecast")]


class Sky:
    """The agent's log of hourly weather and weather types."""

    def __init__(self, slots: Slots, database: Database, location: Location | None = None) -> None:
        self.revision = 0  # rises with each piece of news
        self.location = location
        self._slots = slots
        self._log = WeatherLog(database, "forecast/weather")

    def hear(self, weather: Weather) -> None:
        """Lay a message over what is known."""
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

    @property
    def hourly(self) -> TimeTable:
        """All that has been heard, without the types."""
        table = self._log.table
        columns = {name: table.values(name, table.start_s, len(table)) for name in _COLUMNS}
        return TimeTable(table.start_s, table.step_s, columns)

    def observed_types(self, times_s: Ints) -> Floats:
        """What each slot's day turned out to be, as an index into `WEATHER_TYPES`."""
        return self._of_the_hour("observed_type", times_s)

    def irradiance_w_m2(self, times_s: Ints) -> Floats:
        """As it was observed, or else as it was forecast."""
        observed = self._of_the_hour("irradiance_w_m2", times_s)
        return np.where(np.isnan(observed), self._of_the_hour("irradiance_w_m2_forecast", times_s), observed)

    def wind_m_s(self, times_s: Ints, today_s: int) -> Floats:
        """The forecast wind speed in each slot."""
        return self._forecast(WIND_COLUMN, times_s, today_s)

    def foreseen(self, times_s: Ints, today_s: int) -> Floats:
        """The forecast temperature, humidity, irradiance and type of the day, as (row, slot)."""
        rows = [self._forecast(name, times_s, today_s) for name in WEATHER_COLUMNS]
        return np.array([*rows, self._of_the_hour("expected_type", times_s + self._slots.seconds // 2)])

    def _of_the_hour(self, column: str, times_s: Ints) -> Floats:
        hours = (times_s - self._log.table.start_s) // HOUR_S
        hourly = self._log.table.values(column, int(times_s[0]), int(hours[-1] - hours[0]) + 1)
        by_slot: Floats = hourly[hours - hours[0]]
        return by_slot

    def _forecast(self, name: str, times_s: Ints, today_s: int) -> Floats:
        """Weather services keep no old forecasts, so before today observations stand in for missing ones."""
        table = self._log.table
        first_s = int(times_s[0]) - (int(times_s[0]) - table.start_s) % HOUR_S - HOUR_S
        count = (int(times_s[-1]) - first_s) // HOUR_S + 3
        hourly = table.values(f"{name}_forecast", first_s, count)
        missing = np.isnan(hourly) & (np.arange(1, count + 1) * HOUR_S <= today_s - first_s)
        hourly[missing] = table.values(name, first_s, count)[missing]
        middles = (times_s - first_s + self._slots.seconds / 2) / HOUR_S
        smooth = np.interp(middles, np.arange(count) + 0.5, hourly)
        return np.where(np.isnan(smooth), hourly[middles.astype(int)], smooth)
