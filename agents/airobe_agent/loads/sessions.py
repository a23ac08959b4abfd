"""A charger's past sessions, and what they say about the next one."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from airobe_core.database import Database
from airobe_core.fields import Model
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import Floats

KEPT_SESSIONS = 300
FEWEST_SESSIONS = 8  # with fewer, a car is charged at once
ALIKE_HOURS = 1.5  # between two plug-in times of day
OTHER_DAY_WEIGHT = 0.5  # of a session that ended on a weekday when this one would not, or the reverse
EXPECTED_DAYS = 28
OWN_WEIGHT = 0.5  # of the running session among the similar ones
# A plan seldom waits as long as it may, so the longest wait is one at this many times the risk...
LENIENCY = 3.0
TIGHTENING = 0.7  # ...less so for each session that was left short beyond the risk
MOST_EXCESS = 5.0  # by then a car hardly waits at all


class Session(NamedTuple):
    """One visit of a car. The energy is what it wanted, as far as that is known."""

    plug_in_s: float
    plug_out_s: float
    energy_kwh: float


class _Kept(Model):
    sessions: list[Session]
    excess_short: float = 0.0
    takes_kw: float | None = None


class Sessions:
    """Kept across restarts."""

    def __init__(self, database: Database, key: str, slots: Slots, power_kw: float) -> None:
        self._database, self._key, self._slots = database, key, slots
        kept = database.load(key, _Kept) or _Kept(sessions=[])
        self._excess_short = kept.excess_short  # sessions left short, less those that the risk allowed
        self.takes_kw = min(kept.takes_kw or power_kw, power_kw)  # the most that the last car took
        self._adopt(kept.sessions)

    def add(self, sessions: Iterable[Session]) -> None:
        """One that starts when a known one does is left out."""
        by_start = {session.plug_in_s: session for session in (*sessions, *self._sessions)}
        self._adopt(sorted(by_start.values())[-KEPT_SESSIONS:])
        self._database.save(
            self._key, _Kept(sessions=self._sessions, excess_short=self._excess_short, takes_kw=self.takes_kw)
        )

    def score(self, left_short: bool, risk: float) -> None:
        """Count how a session that was not told has ended. It is saved with the next that is added."""
        self._excess_short = min(max(self._excess_short + left_short - risk, 0.0), MOST_EXCESS)

    def wait_hours(self, plug_in_s: float, risk: float) -> float:
        """How long a car that is plugged in then may stand idle in all.

        A session is left short exactly if it idles for longer than its slack: its length less its charging
        time. So this is a low quantile of the slack of similar sessions. The quantile falls while more are
        left short than the risk allows, which holds the risk in the long run.
        """
        if len(self._sessions) < FEWEST_SESSIONS:
            return 0.0
        hours, weights = self._similar(plug_in_s)
        slack_hours = hours - self._kwh / self.takes_kw
        share = min(LENIENCY * risk, 0.5) * math.exp(-TIGHTENING * self._excess_short)
        # The new session counts too, with no slack, so that it does not wait on the word of a few.
        return max(_quantile(np.append(slack_hours, 0), np.append(weights, OWN_WEIGHT), share), 0.0)

    def short_chances(self, plug_in_s: float, now_s: float, charged_kwh: float, idle_hours: Floats) -> Floats:
        """For a car that is still there and wants more: the chance that it is left short, should it idle for
        so many more hours."""
        hours, weights = self._similar(plug_in_s)
        left_hours, left_kwh = hours - (now_s - plug_in_s) / HOUR_S, self._kwh - charged_kwh
        weights = weights * (left_hours > 0) * (left_kwh > 0.05)
        short = (left_hours - left_kwh / self.takes_kw)[:, None] < idle_hours
        return np.asarray(weights @ short / (weights.sum() + OWN_WEIGHT))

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
        possible_kwh = self.takes_kw * (np.clip(edges_s, in_s, out_s) - in_s) / HOUR_S
        kwh = np.minimum(self._kwh[session, None], self.takes_kw * (out_s - in_s) / HOUR_S)
        latest_kwh = (kwh - self.takes_kw * (out_s - edges_s[1:]).clip(0) / HOUR_S).clip(0)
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
        """How long each session would have lasted had it begun then, and its weight. Those overnight keep
        their departure's time of day."""
        hour, free_day = self._calendar(plug_in_s)
        later_hours = (self._hour - hour + 12) % 24 - 12
        weights = np.exp(-0.5 * (later_hours / ALIKE_HOURS) ** 2)
        hours = (self._out_s - self._in_s) / HOUR_S
        hours += later_hours * (self._hour + hours > 24)
        return hours, weights * np.where(self._free_day == free_day, 1, OTHER_DAY_WEIGHT)


def _quantile(values: Floats, weights: Floats, share: float) -> float:
    order = np.argsort(values, kind="stable")
    total = np.cumsum(weights[order])
    return float(values[order][min(np.searchsorted(total, share * total[-1], "right"), len(values) - 1)])
