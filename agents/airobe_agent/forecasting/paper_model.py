"""The paper's model of one quantity at one site, joined to time, weather and storage."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from airobe_agent.forecasting.cleaning import without_dead_stretches
from airobe_agent.forecasting.days import DayGrid, Ints, weekday
from airobe_agent.forecasting.paper_cleaning import NIGHT_DAYS
from airobe_agent.forecasting.paper_trees import Choice, Series, Trio, fit, predict
from airobe_agent.forecasting.sky import Sky
from airobe_core.fields import Model
from airobe_core.messages import WEATHER_COLUMNS
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import Floats, TimeTable

TRAINING_DAYS = 400
TYPE_COLUMN = "weather_type"  # an index into WEATHER_TYPES
_LEAST_WEATHER_SHARE = 0.5  # of the measured slots, for a weather column to be an input


def weather_behind(sky: Sky, slots: Slots, now_s: int) -> TimeTable:
    """To train on: the observed types, and those columns that are being forecast now."""
    times_s = slots.times(now_s - TRAINING_DAYS * DAY_S, TRAINING_DAYS * slots.per_day + 1)
    rows = zip(WEATHER_COLUMNS, sky.foreseen(times_s, now_s), strict=False)
    columns = {name: values for name, values in rows if not np.isnan(values[-1])}
    return TimeTable(int(times_s[0]), slots.seconds, columns | {TYPE_COLUMN: sky.observed_types(times_s)})


def weather_ahead(sky: Sky, slots: Slots, start_s: int, count: int) -> TimeTable:
    """To forecast with: the expected types and the forecast columns."""
    rows = sky.foreseen(slots.times(start_s, count), start_s)
    return TimeTable(start_s, slots.seconds, dict(zip((*WEATHER_COLUMNS, TYPE_COLUMN), rows, strict=True)))


@dataclass(frozen=True)
class Lesson:
    """What a model would be trained on. It owns its arrays, so another thread may use it."""

    column: str
    slots: Slots
    now_s: int
    weather_columns: list[str]
    series: Series

    @classmethod
    def of(cls, history: TimeTable, column: str, slots: Slots, weather: TimeTable, now_s: int) -> Self:
        days = int(np.clip((now_s - history.start_s) // DAY_S + 1, 1, TRAINING_DAYS))
        start_s, count = now_s - days * DAY_S, days * slots.per_day
        power_kw = without_dead_stretches(
            history.values(column, start_s, count), slots.hours, column == "pv_kw"
        )
        measured = ~np.isnan(power_kw)
        known = {name: ~np.isnan(weather.values(name, start_s, count)) for name in WEATHER_COLUMNS}
        names = [
            name for name in known if known[name][measured].sum() > _LEAST_WEATHER_SHARE * measured.sum()
        ]
        series = _series(column, slots, slots.times(start_s, count), power_kw, weather, names)
        return cls(column, slots, now_s, names, series)

    @property
    def measured_days(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.series.power_kw))) // self.slots.per_day

    @property
    def typed(self) -> bool:
        return bool((self.series.weather_type >= 0).any())

    def learn(self) -> "PaperModel | None":
        """None if the history is too short."""
        if not (trios := fit(self.series)):
            return None
        origin = Origin(
            trained_s=self.now_s,
            measured_days=self.measured_days,
            weather_columns=self.weather_columns,
            typed=self.typed,
        )
        return PaperModel(self.column, self.slots, origin, trios)


class Origin(Model):
    """What a model was trained on."""

    trained_s: int
    measured_days: int
    weather_columns: list[str]
    typed: bool


class _StoredTrio(Model):
    texts: list[str]
    choice: Choice
    days: int


class _Stored(Model):
    """Raise `format` whenever the inputs change."""

    format: Literal[1] = 1
    origin: Origin
    trios: dict[str, _StoredTrio]


@dataclass(frozen=True)
class PaperModel:
    column: str
    slots: Slots
    origin: Origin
    trios: Mapping[str, Trio]

    def forecast(self, history: TimeTable, weather: TimeTable) -> Floats:
        """(quantile, slot) for the slots of `weather`. NaN from the first slot that lacks an input."""
        past, names = NIGHT_DAYS * self.slots.per_day, self.origin.weather_columns
        times_s = self.slots.times(weather.start_s - NIGHT_DAYS * DAY_S, past + len(weather))
        power_kw = np.r_[history.values(self.column, int(times_s[0]), past), np.full(len(weather), np.nan)]
        series = _series(self.column, self.slots, times_s, power_kw, weather, names)
        lacking = np.isnan(series.context[past:]).any(axis=1)
        reach = int(np.append(lacking, True).argmax())
        bands_kw = np.full((3, len(weather)), np.nan)
        if not np.isnan(power_kw[:past].reshape(NIGHT_DAYS, -1)).all(axis=0).any():
            bands_kw[:, :reach] = predict(self.trios, series, past, reach)
        return bands_kw

    def to_bytes(self) -> bytes:
        """LightGBM's text format inside JSON. zlib's checksum keeps damaged text from LightGBM's parser."""
        trios = {
            name: _StoredTrio(
                texts=[b.model_to_string() for b in trio.boosters], choice=trio.choice, days=trio.days
            )
            for name, trio in self.trios.items()
        }
        return zlib.compress(_Stored(origin=self.origin, trios=trios).model_dump_json().encode(), 3)

    @classmethod
    def from_bytes(cls, body: bytes, column: str, slots: Slots) -> Self | None:
        """None if it is damaged, or of another format."""
        from lightgbm import Booster

        try:
            stored = _Stored.model_validate_json(zlib.decompress(body))
        except (zlib.error, ValueError):
            return None
        trios = {
            name: Trio(tuple(Booster(model_str=text) for text in trio.texts), trio.choice, trio.days)
            for name, trio in stored.trios.items()
        }
        return cls(column, slots, stored.origin, trios)


def _series(
    column: str, slots: Slots, times_s: Ints, power_kw: Floats, weather: TimeTable, names: list[str]
) -> Series:
    is_pv = column == "pv_kw"
    days, clock = np.divmod(DayGrid(slots, solar=False).cells(times_s), slots.per_day)
    calendar = [times_s % DAY_S] if is_pv else [clock, weekday(days)]  # the sun ignores clock changes
    *inputs, types = (weather.values(name, int(times_s[0]), len(times_s)) for name in (*names, TYPE_COLUMN))
    return Series(
        power_kw,
        context=np.column_stack([*calendar, *inputs]).astype(float),
        weather_type=np.nan_to_num(types, nan=-1).round().astype(np.int64),
        day_starts=np.unique(days, return_index=True)[1],
        per_day=slots.per_day,
        is_pv=is_pv,
    )
