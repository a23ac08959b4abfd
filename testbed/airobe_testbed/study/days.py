"""The test days, and their weather as the coordinator would judge it and an agent would hear it."""

from contextlib import closing
from dataclasses import dataclass, field
from datetime import date, timedelta

import pandas as pd

from airobe_agent.forecasting.paper_model import weather_ahead, weather_behind
from airobe_agent.forecasting.sky import Sky
from airobe_coordinator.weather.broadcaster import WeatherBroadcaster
from airobe_coordinator.weather.clusters import STEPS, WeatherTypes
from airobe_core.database import Database
from airobe_core.errors import InputError
from airobe_core.messages import WEATHER_TYPES, WeatherType
from airobe_core.slots import Slots
from airobe_core.timetable import TimeTable
from airobe_testbed.scenario import Scenario

CENTROID_COLUMNS = ("temperature_from_mean_c", "humidity_pct", "relative_irradiance")


@dataclass(frozen=True)
class Day:
    date: date
    start_s: int
    slots: slice  # its place in the test period
    expected: WeatherType | None
    observed: WeatherType | None

    @property
    def count(self) -> int:
        return int(self.slots.stop - self.slots.start)

    @property
    def index(self) -> tuple[slice, slice]:
        """For arrays shaped (site, slot)."""
        return slice(None), self.slots


@dataclass
class Broadcasts:
    """Without weather there are no types, and the tables hold only gaps."""

    behind: TimeTable  # as known at `test_start`
    ahead: dict[date, TimeTable] = field(default_factory=dict)  # as known at each midnight
    types: WeatherTypes | None = None
    expected: dict[date, WeatherType] = field(default_factory=dict)
    observed: dict[date, WeatherType] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def whole_dates(scenario: Scenario) -> list[date]:
    """The test period, less a last day that the data cuts short."""
    end_s = scenario.start_s + scenario.slots_to_run(None) * scenario.slots.seconds
    first = scenario.spec.test_start
    count = (scenario.slots.local(end_s).date() - first).days
    if count < 1:
        raise InputError(f"{scenario.path}: less than a day of data follows test_start; set an earlier one")
    return [first + timedelta(days=ahead) for ahead in range(count)]


def broadcast_weather(scenario: Scenario, dates: list[date]) -> Broadcasts:
    """A day's expected type is fixed at its midnight, and its observed type at the next."""
    slots, found = scenario.slots, None
    with closing(Database(None)) as database:
        broadcaster, sky = WeatherBroadcaster(slots, database), Sky(slots, database)
        for today in [*dates, dates[-1] + timedelta(days=1)]:
            now_s, end_s = _bounds_s(slots, today)
            if (known := scenario.known_weather(now_s)) is not None:
                broadcaster.update(known)
            messages = broadcaster.messages(now_s)
            for message in messages:
                sky.hear(message)
            found = found or Broadcasts(weather_behind(sky, slots, now_s), warnings=broadcaster.warnings)
            found.ahead[today] = weather_ahead(sky, slots, now_s, slots.count(now_s, end_s))
            found.types = found.types or broadcaster.types
            for day in (day for message in messages for day in message.days):
                if day.observed:
                    found.observed.setdefault(day.day, day.observed)
                if day.expected and day.day == today:
                    found.expected[today] = day.expected
    assert found
    return found


def lay_out_days(scenario: Scenario, dates: list[date], broadcasts: Broadcasts) -> list[Day]:
    slots, days = scenario.slots, []
    for day in dates:
        start_s, end_s = _bounds_s(slots, day)
        place = slice(slots.count(scenario.start_s, start_s), slots.count(scenario.start_s, end_s))
        days.append(Day(day, start_s, place, broadcasts.expected.get(day), broadcasts.observed.get(day)))
    return days


def day_table(days: list[Day]) -> pd.DataFrame:
    return pd.DataFrame(
        [{"day": day.date, "expected": day.expected, "observed": day.observed} for day in days]
    )


def centroid_table(types: WeatherTypes) -> pd.DataFrame:
    """Only the channels that the weather file has."""
    hours = [(step + 0.5) * 24 / STEPS for step in range(STEPS)]
    tables = [
        pd.DataFrame(
            {"weather_type": name, "hour": hours} | {CENTROID_COLUMNS[c]: shape[:, c] for c in types.channels}
        )
        for name, shape in zip(WEATHER_TYPES, types.shapes(), strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def _bounds_s(slots: Slots, day: date) -> tuple[int, int]:
    return slots.day_start(slots.midnight(day)), slots.day_start(slots.midnight(day), 1)
