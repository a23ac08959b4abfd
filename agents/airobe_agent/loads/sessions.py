"""A charger's past sessions, and what they say about the next one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from airobe_core.database import Database
from airobe_core.fields import Model
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import Floats

KEPT_SESSIONS = 300
FEWEST_SESSIONS = 8  # with fewer, a car is charged at once
ALIKE_HOURS = 2.5  # between two plug-in times of day
OTHER_DAY_WEIGHT = 0.5  # of a session that ended on a weekday when this one would not, or the reverse
EXPECTED_DAYS = 28


class Session(NamedTuple):
    """One visit of a car. The energy is what it wanted, as far as that is known."""

    plug_in_s: float
    plug_out_s: float
    energy_kwh: float


class _Kept(Model):
    sessions: list[Session]


class Sessions:
    """Kept across restarts."""

    def __init__(self, database: Database, key: str, slots: Slots, power_kw: float) -> None:
        self._database, self._key, self._slots, self._power_kw = database, key, slots, power_kw
        self._adopt(kept.sessions if (kept := database.load(key, _Kept)) else [])

    def add(self, sessions: Iterable[Session]) -> None:
        """One that starts when a known one does is left out."""
        by_start = {session.plug_in_s: session for session in (*sessions, *self._sessions)}
        self._adopt(sorted(by_start.values())[-KEPT_SESSIONS:])
        self._database.save(self._key, _Kept(sessions=self._sessions))

    def wait_hours(self, plug_in_s: float, risk: float) -> float:
        """How long a car that is plugged in then may stand idle in all, and be left short only at that risk.

        A session is left short exactly if it idles for longer than its slack: its length less its charging
        time. So this is a low quantile of the slack of similar sessions. Those overnight keep their
        departure's time of day.
        """
        if len(self._sessions) < FEWEST_SESSIONS:
            return 0.0
        later_hours, weights = self._similar(plug_in_s)
        hours = (self._out_s - self._in_s) / HOUR_S
        overnight = self._hour + hours > 24
        slack_hours = hours + later_hours * overnight - self._kwh / self._power_kw
        # The new session counts as one more, with no slack, which keeps the risk however few there are.
        return max(_quantile(np.append(slack_hours, 0), np.append(weights, 1.0), risk), 0.0)

    def likely_kwh(self, plug_in_s: float, charged_kwh: float) -> float | None:
        """The median need of similar sessions that needed more than this. None if there are none."""
        more = self._kwh > charged_kwh + 0.05
        if not more.any():
            return None
        return _quantile(self._kwh[more], self._similar(plug_in_s)[1][more] + 0.05, 0.5)

    def expected(self, edges_s: Floats, from_s: float) -> tuple[Floats, Floats, Floats] | None:
        """Of the sessions that will begin after a time, in the mean over recent days: the power that is
        plugged in during each slot, and the energy by its end if charged at once and if charged as late as
        can be."""
        if len(self._sessions) < FEWEST_SESSIONS:
            return None
        first = int(np.ceil((edges_s[-1] - edges_s[0]) / DAY_S))
        shifts_s = DAY_S * np.arange(first, first + EXPECTED_DAYS)[:, None]
        days = np.count_nonzero(edges_s[0] - shifts_s >= self._in_s[0])
        in_s = self._in_s + shifts_s[:days]
        day, session = np.nonzero((in_s > from_s) & (in_s < edges_s[-1]))
        if not len(day):
            return None
        in_s, out_s = (
            (times_s[session] + shifts_s[day, 0])[:, None] for times_s in (self._in_s, self._out_s)
        )
        possible_kwh = self._power_kw * (np.clip(edges_s, in_s, out_s) - in_s) / HOUR_S
        kwh = np.minimum(self._kwh[session, None], self._power_kw * (out_s - in_s) / HOUR_S)
        latest_kwh = (kwh - self._power_kw * (out_s - edges_s[1:]).clip(0) / HOUR_S).clip(0)
        power_kw = np.diff(possible_kwh.sum(axis=0)) / np.diff(edges_s) * HOUR_S
        return (
            power_kw / days,
            np.minimum(possible_kwh[:, 1:], kwh).sum(axis=0) / days,
            latest_kwh.sum(axis=0) / days,
        )

    def _adopt(self, sessions: list[Session]) -> None:
        self._sessions = sessions
        self._in_s, self._out_s, self._kwh = np.array(sessions, float).reshape(-1, 3).T
        self._hour, self._free_day = (
            np.array([self._calendar(s.plug_in_s) for s in sessions], float).reshape(-1, 2).T
        )

    def _calendar(self, plug_in_s: float) -> tuple[float, bool]:
        """The local hour, and whether the morning that matters is at a weekend."""
        moment = self._slots.local(plug_in_s)
        return moment.hour + moment.minute / 60, (moment.weekday() + (moment.hour >= 14)) % 7 >= 5

    def _similar(self, plug_in_s: float) -> tuple[Floats, Floats]:
        """By how many hours each session began later in the day, and its weight."""
        hour, free_day = self._calendar(plug_in_s)
        later_hours = (self._hour - hour + 12) % 24 - 12
        weights = np.exp(-0.5 * (later_hours / ALIKE_HOURS) ** 2)
        return later_hours, weights * np.where(self._free_day == free_day, 1, OTHER_DAY_WEIGHT)


def _quantile(values: Floats, weights: Floats, share: float) -> float:
    order = np.argsort(values, kind="stable")
    total = np.cumsum(weights[order])
    return float(values[order][min(np.searchsorted(total, share * total[-1], "right"), len(values) - 1)])
