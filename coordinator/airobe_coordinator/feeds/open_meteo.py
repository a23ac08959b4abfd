"""Weather from Open-Meteo: the forecast each hour, and past days beside what had been forecast for them."""

import logging
import random
import re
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
from airobe_core.messages import ALL_WEATHER_COLUMNS, WIND_COLUMN
from airobe_core.slots import DAY_S, HOUR_S, Slots, from_iso
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)

FORECAST_HOST_DAYS = 92  # how far back the forecast host reaches
FORECAST_DAYS = 4  # UTC days, which reach the end of the local tomorrow in every zone
RECENT_DAYS = 2
DAYS_PER_REQUEST = 60


class OpenMeteo:
    """The source. `remark` says why its history is less than was asked for."""

    name = "Open-Meteo"
    remote = True

    def __init__(self, settings: OpenMeteoWeather, slots: Slots) -> None:
        self.remark: str | None = None
        self._settings = settings
        self._slots = slots
        self._service = Service(self.name, settings.token, "apikey")
        self._names = open_meteo_names(settings.wind_height_m)
        self._history_days = settings.history_days
        self._has_previous_runs = True
        self._history_read: set[range] = set()

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        """The forecast, and then the history that is missing."""
        window = {"past_days": RECENT_DAYS, "forecast_days": FORECAST_DAYS}
        yield _split_at(now_s, self._fetch(self._settings.url, self._names, window), known)
        today = int(now_s // DAY_S)
        while due := self._history_due(known, today):
            try:
                table = self._fetch_history(due[0])
            except FeedError as error:
                if not self._settle_for_less(error, today):
                    raise
                log.warning("weather: %s", self.remark)
            else:
                yield table
                self._history_read.add(due[0])

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        """About an hour."""
        return HOUR_S - random.uniform(0, 120)

    def _history_due(self, known: TimeTable, today: int) -> list[range]:
        """Stretches of UTC days, latest first: the last few once a day, and older ones that have gaps."""
        first = today - self._history_days
        recent = range(max(first, today - RECENT_DAYS), today)
        older = [
            range(max(first, stop - DAYS_PER_REQUEST), stop)
            for stop in range(recent.start, first, -DAYS_PER_REQUEST)
        ]
        needed = ["irradiance_w_m2" + "_forecast" * self._has_previous_runs, WIND_COLUMN]
        gaps = [days for days in older if not _covers(known, needed, days)]
        return [days for days in (recent, *gaps) if days and days not in self._history_read]

    def _fetch_history(self, days: range) -> TimeTable:
        # One day more, for radiation is stamped with the end of its hour.
        dates = {"start_date": _date(days.start), "end_date": _date(days.stop)}
        if (
            self._has_previous_runs
        ):  # a model trained on the weather that came would trust a forecast too much
            variables = [*self._names, *(name + DAY_BEFORE for name in self._names)]
            table = self._fetch(self._settings.history_url, variables, dates)
        else:
            table = self._fetch(self._settings.url, self._names, dates)
        first_s = table.start_s
        return table.between(first_s, first_s + (days.stop * DAY_S - first_s) // HOUR_S * HOUR_S)

    def _settle_for_less(self, error: FeedError, today: int) -> bool:
        """Whether the refusal of some history leaves a smaller request to try."""
        if error.status == 403 and self._has_previous_runs and self._settings.token:
            self._has_previous_runs = False
            self._history_days = min(self._history_days, FORECAST_HOST_DAYS)
            self.remark = (
                "Open-Meteo refuses this key its past forecasts, which need the Professional plan; "
                f"sites train on the last {self._history_days} days as they came"
            )
            return True
        allowed = re.search(r"out of allowed range from (\d{4}-\d\d-\d\d)", str(error))
        if allowed and (reach := today - int(from_iso(f"{allowed[1]}T00:00Z")) // DAY_S) < self._history_days:
            self._history_days = max(reach, 0)
            self.remark = f"this Open-Meteo host reaches back {reach} days; history_days asks for more"
            return reach >= 0
        return False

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


def _covers(known: TimeTable, names: list[str], days: range) -> bool:
    """Whether these columns have no gap as long as a day."""
    values = [known.values(name, days.start * DAY_S, len(days) * 24) for name in names]
    return not np.isnan(values).reshape(-1, 24).all(axis=1).any()


def _date(day: int) -> str:
    return f"{datetime.fromtimestamp(day * DAY_S, UTC):%Y-%m-%d}"
