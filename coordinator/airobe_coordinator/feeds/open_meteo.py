"""Weather from Open-Meteo: the forecast each hour, and past days beside what had been forecast for them."""

import random
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from airobe_coordinator.feeds.feed import FeedError
from airobe_coordinator.feeds.settings import OpenMeteoWeather
from airobe_coordinator.feeds.weather_files import (
    DAY_BEFORE,
    WeatherChoices,
    hourly,
    open_meteo_names,
    parse_weather,
)
from airobe_coordinator.feeds.web import Service
from airobe_core.errors import InputError
from airobe_core.messages import ALL_WEATHER_COLUMNS
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import TimeTable

FORECAST_DAYS = 4  # UTC days, which reach the end of the local tomorrow in every zone
RECENT_DAYS = 2
DAYS_PER_REQUEST = 60


class OpenMeteo:
    name = "Open-Meteo"
    remote = True

    def __init__(self, settings: OpenMeteoWeather, slots: Slots) -> None:
        self._settings = settings
        self._slots = slots
        self._service = Service(self.name, settings.token, "apikey")
        self._history_read: set[range] = set()

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        names = open_meteo_names(self._settings.wind_height_m)
        window = {"past_days": RECENT_DAYS, "forecast_days": FORECAST_DAYS}
        yield _split_at(now_s, self._fetch(self._settings.url, names, window), known)
        # A model trained on the weather that came would trust a forecast too much.
        variables = [*names, *(name + DAY_BEFORE for name in names)]
        for days in self._history_due(known, int(now_s // DAY_S)):
            # One day more, for radiation is stamped with the end of its hour.
            dates = {"start_date": _date(days.start), "end_date": _date(days.stop)}
            table = self._fetch(self._settings.history_url, variables, dates)
            first_s = table.start_s
            yield table.between(first_s, first_s + (days.stop * DAY_S - first_s) // HOUR_S * HOUR_S)
            self._history_read.add(days)

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        return HOUR_S - random.uniform(0, 120)

    def _history_due(self, known: TimeTable, today: int) -> list[range]:
        """Stretches of UTC days, latest first: the last few once a day, and older ones that have gaps."""
        first = today - self._settings.history_days
        recent = range(max(first, today - RECENT_DAYS), today)
        older = [
            range(max(first, stop - DAYS_PER_REQUEST), stop)
            for stop in range(recent.start, first, -DAYS_PER_REQUEST)
        ]
        gaps = [days for days in older if not _covers(known, days)]
        return [days for days in (recent, *gaps) if days and days not in self._history_read]

    def _fetch(self, url: str, variables: list[str], window: dict[str, int] | dict[str, str]) -> TimeTable:
        place = {"latitude": self._settings.latitude, "longitude": self._settings.longitude}
        query = {
            **place,
            "hourly": ",".join(variables),
            "wind_speed_unit": "ms",
            "timezone": "GMT",
            "timeformat": "unixtime",
            **window,
        }
        try:
            table = parse_weather(self._service.get_body(url, query), self.name, WeatherChoices()).table
        except InputError as error:
            raise FeedError(str(error)) from None
        return hourly(table, self._slots)


def _split_at(now_s: float, run: TimeTable, known: TimeTable) -> TimeTable:
    """A model run's past hours stand for observations, the others are its forecast.

    On a first start, the hours of the last day serve as both, so that today has a whole forecast.
    """
    past = run.times_s + HOUR_S <= now_s
    columns = {}
    for name in ALL_WEATHER_COLUMNS:
        values = run.values(name, run.start_s, len(run))
        unforecast = np.isnan(known.values(f"{name}_forecast", run.start_s, len(run)))
        columns[name] = np.where(past, values, np.nan)
        columns[f"{name}_forecast"] = np.where(
            ~past | (unforecast & (run.times_s > now_s - DAY_S - HOUR_S)), values, np.nan
        )
    return TimeTable(run.start_s, HOUR_S, columns)


def _covers(known: TimeTable, days: range) -> bool:
    """No gap is as long as a day."""
    names = ("irradiance_w_m2_forecast", "wind_m_s_forecast")
    values = [known.values(name, days.start * DAY_S, len(days) * 24) for name in names]
    return not np.isnan(values).reshape(-1, 24).all(axis=1).any()


def _date(day: int) -> str:
    return f"{datetime.fromtimestamp(day * DAY_S, UTC):%Y-%m-%d}"
