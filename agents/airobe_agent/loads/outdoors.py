"""The outdoor temperature, as the coordinator's weather gives it."""

import numpy as np

from airobe_core.messages import Weather
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.timetable import Floats, TimeTable

KEPT_DAYS = 40


class Outdoors:
    """Observed where that is known, and else forecast. The broker keeps the weather, so nothing is stored."""

    def __init__(self) -> None:
        self._table = TimeTable(0, HOUR_S, {})

    def hear(self, weather: Weather) -> None:
        """Take in the temperatures."""
        columns = {"observed": weather.temperature_c, "forecast": weather.temperature_c_forecast}
        if count := max(map(len, columns.values())):
            arrays = {
                name: np.array([*values, *[None] * (count - len(values))], float)
                for name, values in columns.items()
            }
            from_s = int(
                weather.start + max(weather.time - KEPT_DAYS * DAY_S - weather.start, 0) // HOUR_S * HOUR_S
            )
            new = TimeTable(int(weather.start), HOUR_S, arrays)
            kept_s = new.start_s - (new.start_s - int(weather.time) + KEPT_DAYS * DAY_S) // HOUR_S * HOUR_S
            self._table = self._table.between(kept_s, new.end_s).overlaid(new.between(from_s, new.end_s))

    def at(self, times_s: Floats) -> Floats | None:
        """Gaps are bridged, and the last value holds on. None if nothing is known."""
        if not self._table.columns:
            return None
        observed, forecast = self._table.columns["observed"], self._table.columns["forecast"]
        celsius = np.where(np.isnan(observed), forecast, observed)
        known = ~np.isnan(celsius)
        return (
            np.interp(times_s, self._table.times_s[known] + HOUR_S / 2, celsius[known])
            if known.any()
            else None
        )
