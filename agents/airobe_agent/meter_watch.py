"""Noticing a meter that answers, but always with the same numbers."""

from airobe_agent.devices.interface import Measurement
from airobe_core.slots import HOUR_S

# Live readings jitter, so 120 equal ones are a fault. Rounded hourly means of a quiet building
# do repeat: in public data for two hours a few times a month, for three hardly ever.
REPEATS = 120
SHORTEST_S = 600
LONGEST_S = 3 * HOUR_S


class MeterWatch:
    def __init__(self, reading_seconds: float) -> None:
        self._patience_s = min(max(REPEATS * reading_seconds, SHORTEST_S), LONGEST_S)
        self._values: tuple[float | None, float | None] = (None, None)
        self._since_s = 0.0

    def frozen(self, measurement: Measurement, now_s: float) -> bool:
        values = (measurement.load_kw, measurement.pv_kw)
        if values != self._values or not measurement.load_kw:  # a site may really use nothing for days
            self._values, self._since_s = values, now_s
        return now_s - self._since_s >= self._patience_s
