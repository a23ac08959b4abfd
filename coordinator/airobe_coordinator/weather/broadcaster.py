"""Keeps the weather, gives each day its type, and says what to broadcast."""

import logging
from concurrent.futures import Executor, Future
from datetime import date, timedelta
from typing import TypeVar

import numpy as np

from airobe_coordinator.weather.clusters import FEWEST_DAYS, WeatherTypes, day_profiles, fit_types, usable
from airobe_core.database import Database
from airobe_core.fields import Model
from airobe_core.jobs import start_job
from airobe_core.messages import (
    ALL_WEATHER_COLUMNS,
    MAX_WEATHER_ROWS,
    Weather,
    WeatherDay,
    WeatherHistory,
    WeatherType,
)
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import TimeTable
from airobe_core.weather_log import WeatherLog, with_nulls

log = logging.getLogger(__name__)

W = TypeVar("W", bound=Weather)

FORECAST_COLUMNS = tuple(f"{name}_forecast" for name in ALL_WEATHER_COLUMNS)
# `Weather` reaches back to the last `WeatherHistory`, so the two retained messages leave no gap.
RECENT_DAYS = 14
AHEAD_DAYS = 3
HISTORY_DAYS = MAX_WEATHER_ROWS // 24 - AHEAD_DAYS - 1
REFIT_DAYS = 120
_PERSISTENCE_DAYS = 3  # how long the last observed type stands in for a forecast
_KEY = "weather/types"


class _Fit(Model):
    day: date
    days_used: int
    types: WeatherTypes


class WeatherBroadcaster:
    """The source of the `Weather` messages.

    With an executor, clustering runs there; without one it runs inline, and runs repeat exactly.
    """

    def __init__(self, slots: Slots, database: Database, executor: Executor | None = None) -> None:
        self.warnings: list[str] = []
        self._slots = slots
        self._database = database
        self._executor = executor
        self._log = WeatherLog(database, "weather/hours")
        self._fit = database.load(_KEY, _Fit)
        self._fitting: Future[_Fit] | None = None
        self._fit_tried: date | None = None
        self._today: date | None = None
        self._history_sent: date | None = None
        self._news = True
        self._expected: tuple[date, WeatherType | None] | None = None

    @property
    def types(self) -> WeatherTypes | None:
        """The clusters, once there have been days enough."""
        return self._fit.types if self._fit else None

    def update(self, table: TimeTable) -> None:
        """Lay hourly observations and forecasts over those that are known."""
        wanted = ALL_WEATHER_COLUMNS + FORECAST_COLUMNS
        columns = {name: values for name, values in table.columns.items() if name in wanted}
        before = self._log.table
        if not self._log.add(TimeTable(table.start_s, table.step_s, columns)) or self._today is None:
            return
        midnight_s = self._slots.midnight(self._today)
        recent_s = self._slots.midnight(self._today - timedelta(days=RECENT_DAYS))
        # Today's observations wait for midnight: agents have their own meters for the running day.
        if self._differs(before, FORECAST_COLUMNS, table.start_s, table.end_s) or self._differs(
            before, ALL_WEATHER_COLUMNS, table.start_s, midnight_s
        ):
            self._news, self._expected = True, None
            if self._differs(before, tuple(columns), table.start_s, recent_s):
                self._history_sent = None

    def messages(self, now_s: float, everything: bool = False) -> list[Weather | WeatherHistory]:
        """What is due: `Weather` each day and when it changes, `WeatherHistory` every two weeks."""
        if not len(self._log.table):
            return []
        today = self._slots.local(now_s).date()
        if today != self._today:
            self._today, self._news = today, True
        if self._news:
            self._start_fit_if_due(today)
        self._adopt_fit()
        due: list[Weather | WeatherHistory] = []
        if everything or not self._history_sent or abs((today - self._history_sent).days) >= RECENT_DAYS:
            due.append(self._message(WeatherHistory, now_s, HISTORY_DAYS))
            self._history_sent = today
        if due or self._news:
            due.append(self._message(Weather, now_s, RECENT_DAYS))
        self._news = False
        return due

    def expected_type(self, now_s: float) -> WeatherType | None:
        """Today's type, judged from the forecast or else from the days before."""
        today = self._slots.local(now_s).date()
        if not self._expected or self._expected[0] != today:
            judged = self._judge([today], today)
            self._expected = today, judged[0].expected if judged else None
        return self._expected[1]

    def _differs(self, before: TimeTable, names: tuple[str, ...], start_s: int, end_s: int) -> bool:
        count = max(0, -((start_s - end_s) // HOUR_S))
        pairs = (
            [table.values(name, start_s, count) for table in (before, self._log.table)] for name in names
        )
        return not all(np.array_equal(old, new, equal_nan=True) for old, new in pairs)

    def _start_fit_if_due(self, today: date) -> None:
        fit = self._fit
        stale = not fit or abs((today - fit.day).days) >= REFIT_DAYS
        if self._fitting or self._fit_tried == today or (fit and not stale and fit.days_used >= REFIT_DAYS):
            return
        profiles = day_profiles(self._log.table, self._slots, _days(today, -HISTORY_DAYS, 0))
        count = sum(usable(profiles))
        if count >= (3 * fit.days_used if fit and not stale else FEWEST_DAYS):
            self._fit_tried = today
            self._fitting = start_job(
                self._executor, lambda: _Fit(day=today, days_used=count, types=fit_types(profiles))
            )

    def _adopt_fit(self) -> None:
        if not self._fitting or not self._fitting.done():
            return
        fitting, self._fitting = self._fitting, None
        if error := fitting.exception():
            self.warnings = [f"cannot find the weather types ({error}); trying again tomorrow"[:200]]
            log.warning(self.warnings[0])
            return
        self._fit, self.warnings = fitting.result(), []
        self._database.save(_KEY, self._fit)
        self._history_sent = self._expected = None

    def _judge(self, days: list[date], today: date) -> list[WeatherDay]:
        if not self._fit:
            return []
        days = _days(days[0], -_PERSISTENCE_DAYS, len(days))
        table, types = self._log.table, self._fit.types
        past = table.between(table.start_s, self._slots.midnight(today))
        seen = types.classify(day_profiles(past, self._slots, days))
        foreseen = types.classify(day_profiles(table, self._slots, days, "_forecast"))
        judged = []
        for index in range(_PERSISTENCE_DAYS, len(days)):
            clues = [foreseen[index], *reversed(seen[index - _PERSISTENCE_DAYS : index])]
            expected = next(filter(None, clues), None)
            if expected or seen[index]:
                judged.append(WeatherDay(day=days[index], expected=expected, observed=seen[index]))
        return judged

    def _message(self, kind: type[W], now_s: float, days_back: int) -> W:
        today, table = self._slots.local(now_s).date(), self._log.table
        first_s, last_s = (self._slots.day_start(now_s, days) for days in (-days_back, AHEAD_DAYS))
        start_s = max(table.start_s, first_s - (first_s - table.start_s) % HOUR_S)
        columns = {}
        for name in table.columns:
            end_s = last_s if name in FORECAST_COLUMNS else self._slots.midnight(today)
            count = max(0, (min(end_s, table.end_s) - start_s) // HOUR_S)
            columns[name] = with_nulls(table.values(name, start_s, count).round(2))
        days = self._judge(_days(today, -days_back, AHEAD_DAYS), today)
        return kind.model_validate({"time": now_s, "start": start_s, "days": days, **columns})


def _days(origin: date, first: int, end: int) -> list[date]:
    return [origin + timedelta(days=offset) for offset in range(first, end)]
