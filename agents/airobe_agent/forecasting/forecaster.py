"""A site's forecasts of load and PV."""

from concurrent.futures import Executor

import numpy as np

from airobe_agent.forecasting.settings import ForecastSettings
from airobe_agent.forecasting.statistics import decay, quantiles
from airobe_core.bands import Bands
from airobe_core.database import Database
from airobe_core.messages import Weather
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import TimeTable


class SiteForecaster:
    def __init__(
        self,
        settings: ForecastSettings,
        slots: Slots,
        pv_peak_kw: float | None,
        database: Database,
        executor: Executor | None = None,
    ) -> None:
        self.warnings: list[str] = []
        self._slots = slots
        self._has_pv = bool(pv_peak_kw)

    def hear(self, weather: Weather) -> None:
        pass

    def forecast(self, history: TimeTable, start_s: int, count: int) -> tuple[Bands, Bands | None]:
        def recent(column: str) -> Bands:
            per_day = self._slots.per_day
            past = history.values(column, start_s - 28 * DAY_S, 28 * per_day).reshape(28, per_day).T
            return Bands(*np.nan_to_num(quantiles(past, decay(28, 10)))[:, np.arange(count) % per_day])

        return recent("load_kw"), recent("pv_kw") if self._has_pv else None
