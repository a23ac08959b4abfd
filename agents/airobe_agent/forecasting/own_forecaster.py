"""A user's own forecaster. Only this module of the agent needs pandas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from airobe_core.bands import Bands
from airobe_core.fields import LARGEST
from airobe_core.own_code import OwnCode, starts_at_another_time
from airobe_core.slots import Slots
from airobe_core.timetable import TimeTable

BAND_COLUMNS = ["low_kw", "mid_kw", "high_kw"]


@dataclass(frozen=True)
class ForecastInputs:
    """All that a site knows when it forecasts one quantity. Times are local, and a gap is NaN."""

    quantity: str  # load, pv or wind
    times: pd.DatetimeIndex  # the slots to forecast: from the running one to the end of tomorrow
    history_kw: "pd.Series[float]"  # the slots that have ended
    weather: pd.DataFrame  # hourly: what was observed, and the `_forecast` columns that have been published
    peak_kw: float | None  # of the PV or the turbine


class Forecaster(Protocol):
    """Forecasts one site's load and generation."""

    def forecast(self, inputs: ForecastInputs) -> pd.DataFrame | Mapping[str, Any] | None:
        """`low_kw`, `mid_kw` and `high_kw`, the 0.1, 0.5 and 0.9 quantiles, for each of `inputs.times`.

        None leaves this quantity to the built-in forecaster.
        """


class OwnForecaster:
    """Asks a `Forecaster` once a slot, for each quantity that the site has."""

    def __init__(self, name: str, slots: Slots, peaks_kw: Mapping[str, float | None]) -> None:
        self.code = OwnCode[dict[str, Bands]]("forecaster", name)
        self._slots, self._peaks_kw = slots, peaks_kw
        self._asked_s: int | None = None

    def ask(self, history: TimeTable, weather: TimeTable, start_s: int, count: int) -> None:
        """Start on these slots, unless that has been done."""
        if start_s == self._asked_s:
            return
        self._asked_s = start_s
        times, past = self._index(self._slots.times(start_s, count)), self._index(history.times_s)
        hourly = pd.DataFrame(dict(weather.columns), self._index(weather.times_s), copy=True)
        questions = [
            ForecastInputs(
                quantity,
                times,
                pd.Series(history.columns[f"{quantity}_kw"], past, copy=True),
                hourly,
                peak_kw,
            )
            for quantity, peak_kw in self._peaks_kw.items()
        ]
        self.code.start(
            lambda forecaster: {
                inputs.quantity: _as_bands(answer, times)
                for inputs in questions
                if (answer := forecaster.forecast(inputs)) is not None
            }
        )

    def _index(self, times_s: Any) -> pd.DatetimeIndex:
        times = pd.DatetimeIndex(np.asarray(times_s).astype("datetime64[s]"), tz="UTC", name="time")
        return times.tz_convert(self._slots.timezone)


def _as_bands(answer: Any, times: pd.DatetimeIndex) -> Bands:
    """Quantiles that cross are sorted, and those below zero are zero."""
    if not hasattr(answer, "keys") or set(BAND_COLUMNS) - set(answer.keys()):
        raise TypeError(f"forecast() must return a DataFrame or a dict with {', '.join(BAND_COLUMNS)}")
    if starts_at_another_time(answer["mid_kw"], times[0]):
        raise ValueError(f"forecast() must start with the running slot, {times[0]}")
    columns, count = [np.asarray(answer[name], float) for name in BAND_COLUMNS], len(times)
    if any(column.shape != (count,) or not (np.abs(column) <= LARGEST).all() for column in columns):
        raise ValueError(f"forecast() must give {count} finite numbers in each column, one for each time")
    return Bands(*np.sort(columns, axis=0).clip(0))
