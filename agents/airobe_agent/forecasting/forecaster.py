"""A site's forecasts of load and PV."""

from concurrent.futures import Executor

from airobe_agent.forecasting.paper import PaperForecaster
from airobe_agent.forecasting.quantity import QuantityForecaster
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_agent.forecasting.sky import Sky
from airobe_core.bands import Bands
from airobe_core.database import Database
from airobe_core.messages import Weather
from airobe_core.slots import Slots
from airobe_core.timetable import TimeTable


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
    ) -> None:
        method = PaperForecaster if settings.method == "paper" else QuantityForecaster
        self._sky = Sky(slots, database)
        self._load = method(slots, None, self._sky, database, executor)
        self._pv = method(slots, pv_peak_kw, self._sky, database, executor) if pv_peak_kw else None

    @property
    def warnings(self) -> list[str]:
        return [quantity.warning for quantity in (self._load, self._pv) if quantity and quantity.warning]

    def hear(self, weather: Weather) -> None:
        self._sky.hear(weather)

    def forecast(self, history: TimeTable, start_s: int, count: int) -> tuple[Bands, Bands | None]:
        """Load and PV for `count` slots from `start_s`, given `load_kw` and `pv_kw` before it."""
        load = self._load.forecast(history, start_s, count)
        return load, self._pv.forecast(history, start_s, count) if self._pv else None
