"""Making a mean power out of spells, for a load that draws nothing or at least some power."""

import math

from airobe_core.slots import HOUR_S


class Switching:
    """A spell that is running goes on first, and a new one starts as late as it can. So a slot has one
    switch."""

    def __init__(self, least_kw: float, most_kw: float, run_s: float, rest_s: float) -> None:
        self._least_kw, self._most_kw, self._run_s, self._rest_s = least_kw, most_kw, run_s, rest_s
        self._on, self._since_s = False, -math.inf
        self._asked: tuple[float, float] | None = None  # the slot's end and the mean
        self._owed_kwh = 0.0

    def drew(self, kwh: float) -> None:
        """Count what the load has taken."""
        self._owed_kwh -= kwh

    def power_kw(
        self, mean_kw: float, needed_kw: float, limit_kw: float, left_hours: float, now_s: float
    ) -> float:
        """`mean_kw` is the plan's, and `needed_kw` the least mean from now on. Only a limit cuts a spell
        short."""
        asked = (round(now_s + left_hours * HOUR_S), mean_kw)
        if asked != self._asked:
            self._asked, self._owed_kwh = asked, mean_kw * left_hours
        wanted_kw = max(min(self._owed_kwh / left_hours, 1.25 * max(mean_kw, self._least_kw)), needed_kw)
        waited_s = abs(now_s - self._since_s)
        if self._on:
            on = wanted_kw > 1e-3 or waited_s < self._run_s or mean_kw >= self._least_kw > 0
        else:
            worth_it = (
                needed_kw > 0
                or mean_kw >= self._least_kw
                or self._owed_kwh * HOUR_S >= self._least_kw * self._run_s / 3
            )
            # A need too small to fill the time between two readings would else never be due.
            last_call = needed_kw > 1e-3 and left_hours * HOUR_S <= self._run_s / 2
            due = last_call or wanted_kw >= max(0.98 * self._least_kw, 1e-3)
            on = due and worth_it and waited_s >= self._rest_s
        on &= limit_kw >= max(self._least_kw - 1e-6, 1e-3)
        self.note(on, now_s)
        return min(max(wanted_kw, self._least_kw), self._most_kw, limit_kw) if on else 0.0

    def note(self, on: bool, now_s: float) -> None:
        """The load's state, where it was set in another way."""
        if on != self._on:
            self._on, self._since_s = on, now_s
