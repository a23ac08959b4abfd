"""A site's forecasts of load, PV and wind."""

from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np

from airobe_agent.forecasting.paper import PaperForecaster
from airobe_agent.forecasting.past_errors import Hindcast, past_days, within_size
from airobe_agent.forecasting.quantity import QuantityForecaster
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_agent.forecasting.sky import Sky
from airobe_agent.forecasting.sun import Location, location_of
from airobe_agent.forecasting.wind import WindForecaster
from airobe_core.bands import Bands
from airobe_core.database import Database
from airobe_core.messages import Forecast, PastDay, Receipt, Weather
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import TimeTable

if TYPE_CHECKING:
    from airobe_agent.forecasting.own_forecaster import OwnForecaster


class SiteForecaster:
    """The forecaster that the settings choose.

    With an executor, training runs there and the old model serves meanwhile. Without one it runs inline,
    and the same calls give the same forecasts, across restarts too.
    """

    def __init__(
        self,
        settings: ForecastSettings,
        slots: Slots,
        pv_peak_kw: float | None,
        database: Database,
        executor: Executor | None = None,
        wind_peak_kw: float | None = None,
    ) -> None:
        method = PaperForecaster if settings.method == "paper" else QuantityForecaster
        if settings.latitude is None or settings.longitude is None:
            location = location_of(slots.timezone)
        else:
            location = Location(settings.latitude, settings.longitude)
        self._slots = slots
        self._past_days: list[PastDay] = []  # until a coordinator has them
        self._past_days_made_s = 0.0
        self._held_out_days: int | None = None
        self._sky = Sky(slots, database, location)
        self._wind = WindForecaster(slots, wind_peak_kw, self._sky) if wind_peak_kw else None
        self._load = method(slots, None, self._sky, database, executor)
        self._pv = method(slots, pv_peak_kw, self._sky, database, executor) if pv_peak_kw else None
        self._waits, self._guessed = executor is None, True
        self.own: OwnForecaster | None = None
        if settings.forecaster:
            from airobe_agent.forecasting import own_forecaster  # loads pandas

            peaks_kw = {name: kw for name, kw in (("pv", pv_peak_kw), ("wind", wind_peak_kw)) if kw}
            self.own = own_forecaster.OwnForecaster(settings.forecaster, slots, {"load": None, **peaks_kw})

    @property
    def warnings(self) -> list[str]:
        """What went wrong in training, while it lasts."""
        parts = (self._load, self._pv, self.own.code if self.own else None)
        return [part.warning for part in parts if part and part.warning]

    def hear(self, weather: Weather) -> None:
        """Take in the coordinator's weather."""
        self._sky.hear(weather)

    def confirm(self, receipt: Receipt) -> None:
        """A coordinator that confirms a later sample has also heard the forecast with the past days."""
        if receipt.last >= self._past_days_made_s:
            self._past_days = []

    def is_ready(self, history: TimeTable, now_s: float) -> bool:
        """False while the user's forecaster works, as the control loop of the field must not wait for it."""
        if self.own is None:
            return True
        slots, start_s = self._slots, self._slots.floor(now_s)
        self.own.ask(history, self._sky.hourly, start_s, slots.count(start_s, slots.day_start(now_s, 2)))
        return self._waits or not self.own.code.busy

    def message(self, history: TimeTable, now_s: float) -> Forecast:
        """From the running slot to the end of tomorrow, given the history before that slot."""
        slots = self._slots
        start_s = slots.floor(now_s)
        count = slots.count(start_s, slots.day_start(now_s, 2))
        own: dict[str, Bands] = {}
        if self.own:
            self.own.ask(history, self._sky.hourly, start_s, count)
            own = self.own.code.result() or {}
        load = own.get("load") or self._load.forecast(history, start_s, count)
        pv = own.get("pv") or (self._pv.forecast(history, start_s, count) if self._pv else None)
        wind = own.get("wind") or self.forecast_wind(history, start_s, count)
        if not self.own:  # the built-in models' errors say nothing of another's
            self._review_past_days(history, now_s)
        self._guessed = self._guessed and _is_first_guess(history)
        return within_size(
            Forecast(
                time=now_s,
                start=start_s,
                slot_minutes=slots.minutes,
                load_kw=load.message(),
                pv_kw=pv.message() if pv else None,
                wind_kw=wind.message() if wind else None,
                guessed=self._guessed,
                past_days=self._past_days,
            )
        )

    def forecast(self, history: TimeTable, start_s: int, count: int) -> tuple[Bands, Bands | None]:
        """Load and PV for `count` slots from `start_s`, given `load_kw` and `pv_kw` before it."""
        load = self._load.forecast(history, start_s, count)
        return load, self._pv.forecast(history, start_s, count) if self._pv else None

    def forecast_wind(self, history: TimeTable, start_s: int, count: int) -> Bands | None:
        """The turbine's power for the same slots, given `wind_kw`; None at a site without one."""
        return self._wind.forecast(history, start_s, count) if self._wind else None

    def _review_past_days(self, history: TimeTable, now_s: float) -> None:
        """After a start, and when training has added days. The paper's method keeps no past forecasts."""
        named = {"load_kw": self._load, "pv_kw": self._pv}
        adaptive = {name: found for name, found in named.items() if isinstance(found, QuantityForecaster)}
        held_out_days = sum(found.held_out_days for found in adaptive.values())
        if not adaptive or held_out_days == self._held_out_days:
            return
        hindcasts: dict[str, Hindcast] = {name: found.hindcast for name, found in adaptive.items()}
        if self._wind:
            hindcasts["wind_kw"] = self._wind.hindcast
        self._past_days = past_days(hindcasts, history, self._slots, int(now_s))
        self._held_out_days, self._past_days_made_s = held_out_days, now_s


def _is_first_guess(history: TimeTable) -> bool:
    """Whether less than a day of load has been measured, so that a forecast is only a guess."""
    return bool(np.count_nonzero(~np.isnan(history.columns["load_kw"])) < DAY_S // history.step_s)
