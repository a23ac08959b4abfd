"""The last 400 days of hourly weather, kept across restarts by coordinator and agents alike."""

from typing import Literal

import numpy as np
from pydantic import Field

from airobe_core.database import Database
from airobe_core.fields import LARGEST, LAST_TIME_S, Model
from airobe_core.messages import MAX_WEATHER_ROWS, WeatherValues
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.timetable import Floats, TimeTable

KEPT_S = MAX_WEATHER_ROWS * HOUR_S
# Stored as a ring of pages, so that an hour's news rewrites a few kilobytes and the size is bounded.
_PAGE_S = 8 * DAY_S
_PAGES = KEPT_S // _PAGE_S + 1


class _Page(Model):
    format: Literal[1] = 1
    serial: int  # rises with each page written
    start_s: int = Field(ge=-_PAGE_S, le=LAST_TIME_S + 2 * KEPT_S)
    columns: dict[str, WeatherValues]


def with_nulls(values: Floats) -> list[float | None]:
    """For JSON, which has no NaN."""
    return [None if value != value else value for value in values.tolist()]


def hourly_table(start_s: int, columns: dict[str, list[float | None]]) -> TimeTable:
    """Lists of any lengths as one table."""
    count = max(map(len, columns.values()), default=0)
    padded = {name: values + [None] * (count - len(values)) for name, values in columns.items() if values}
    return TimeTable(start_s, HOUR_S, {name: np.array(values, float) for name, values in padded.items()})


class WeatherLog:
    def __init__(self, database: Database, key: str) -> None:
        self._database = database
        self._key = key
        self.table = TimeTable(0, HOUR_S, {})
        pages = [page for number in range(_PAGES) if (page := database.load(f"{key}/{number}", _Page))]
        self._serial, latest_s = max(((page.serial, page.start_s) for page in pages), default=(0, 0))
        for page in sorted(pages, key=lambda page: page.start_s):
            if abs(page.start_s - latest_s) < KEPT_S + _PAGE_S:
                self.table = self._merged(hourly_table(page.start_s, page.columns))

    def add(self, news: TimeTable) -> bool:
        """Lay `news` over what is known. True if that changed anything."""
        if not len(news):
            return False
        news = news.resampled(HOUR_S, self.table.start_s if len(self.table) else news.start_s)
        news = news.between(max(news.start_s, news.end_s - KEPT_S), news.end_s)
        changed = np.zeros(len(news), bool)
        for name, values in news.columns.items():
            values[~(abs(values) <= LARGEST)] = np.nan
            changed |= ~np.isnan(values) & (values != self.table.values(name, news.start_s, len(news)))
        if not changed.any():
            return False
        self.table = self._merged(news)
        for number in np.unique(news.times_s[changed] // _PAGE_S).tolist():
            self._save_page(number)
        return True

    def _merged(self, news: TimeTable) -> TimeTable:
        # Measured from the news, so that one message with a wrong date cannot shut out all later ones.
        near = abs(self.table.end_s - news.end_s) < KEPT_S
        table = self.table.overlaid(news) if near else news
        return table.between(max(table.start_s, table.end_s - KEPT_S), table.end_s)

    def _save_page(self, number: int) -> None:
        start_s = number * _PAGE_S + self.table.start_s % HOUR_S
        page = self.table.between(max(start_s, self.table.start_s), min(start_s + _PAGE_S, self.table.end_s))
        columns = {name: with_nulls(values) for name, values in page.columns.items()}
        self._serial += 1
        stored = _Page(serial=self._serial, start_s=page.start_s, columns=columns)
        self._database.save(f"{self._key}/{number % _PAGES}", stored)
