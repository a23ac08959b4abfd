"""When to plan, when to balance, and what to send."""

import logging
from collections.abc import Sequence

import numpy as np

from airobe_coordinator.books.intake import Record
from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control import points
from airobe_coordinator.control.balancing import Balancer
from airobe_coordinator.control.dispatch import Dispatcher
from airobe_coordinator.control.present import observe
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.control.scheduler import Scheduler
from airobe_coordinator.members.roster import Member, Roster
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope

log = logging.getLogger(__name__)

REPLAN_GAP_S = 10  # at least, or ten times the last solve: a flapping site must not keep the solver busy


class Controller:
    def __init__(
        self, settings: CommunitySettings, roster: Roster, ledger: Ledger, record: Record | None, now_s: float
    ) -> None:
        self._settings, self._control, self._slots = settings, settings.control, settings.slots
        self._roster, self._record = roster, record
        self._dispatcher = Dispatcher(settings, roster)
        self.scheduler = Scheduler(settings, roster, ledger)
        self.schedule: Schedule | None = None
        self._balancer: Balancer | None = None
        self._prices: TimeTable | None = None  # those that the schedule was made with
        self._started_s = now_s
        self._acted_s: float | None = None

    def step(self, prices: TimeTable, now_s: float) -> list[Envelope]:
        start_s = self._slots.floor(now_s)
        acted_this_slot = self._acted_s is not None and start_s <= self._acted_s <= now_s
        if acted_this_slot and now_s - (self._acted_s or 0) < self._control.balance_seconds:
            return []
        members = self._roster.members()
        if not members or self._control.strategy == "self-consumption":
            return []
        if not acted_this_slot and self._control.plans and self._waiting(members, now_s):
            return []
        self._acted_s = now_s
        if not self._control.plans:
            zeros = np.zeros((len(members), self._dispatcher.slots_sent))
            return self._dispatcher.send(members, zeros, zeros * np.nan, now_s)
        schedule = self.schedule
        if fresh := schedule is None or self._outdated(schedule, members, prices, now_s):
            self._plan(members, prices, now_s)
        sent = self._send(now_s, balance=not fresh)
        if self._record and (fresh or not acted_this_slot):
            self._record(points.setpoints(sent))
        return sent

    def _waiting(self, members: Sequence[Member], now_s: float) -> bool:
        """For this slot's forecasts and readings, but never beyond the deadline."""
        start_s = self._slots.floor(now_s)
        self._started_s = min(self._started_s, now_s)  # the clock may have stepped back
        if now_s >= max(start_s, self._started_s) + self._control.forecast_deadline_seconds:
            return False
        return any(
            site.online and not (site.forecast and site.forecast.start >= start_s and site.reading)
            for site in members
        )

    def _outdated(
        self, schedule: Schedule, members: Sequence[Member], prices: TimeTable, now_s: float
    ) -> bool:
        adaptive = self._control.strategy == "adaptive"
        same_slot = self._slots.floor(now_s) == schedule.outlook.start_s
        if not self.scheduler.day_is_open(now_s) or now_s < schedule.made_s or (adaptive and not same_slot):
            return True
        if same_slot and now_s - schedule.made_s < max(REPLAN_GAP_S, 10 * schedule.plan.solve_s):
            return False
        steered = {site.id for site in members if self._roster.controllable(site, now_s)}
        changed = [site.id for site in members] != schedule.outlook.sites or not steered <= schedule.steered
        return changed or (adaptive and prices is not self._prices)

    def _plan(self, members: Sequence[Member], prices: TimeTable, now_s: float) -> None:
        day = self.scheduler.day
        if day is None or not self.scheduler.day_is_open(now_s):
            day = self.scheduler.open_day(members, prices, now_s)
            self._roster.save(with_forecasts=True)
            log.info("budgets for the day: %s", _rounded(day.protection.reported(day.outlook)))
            if self._record:
                self._record(points.day_ahead(day))
        self.schedule = schedule = self.scheduler.schedule(members, prices, day, now_s)
        self._prices = prices
        self._balancer = (
            Balancer(schedule, self._settings.grid) if self._control.strategy == "adaptive" else None
        )
        plan = schedule.plan
        log.info("planned %d sites in %.2f s: %s", len(members), plan.solve_s, plan.failure or plan.status)
        if self._record:
            self._record(points.schedule(schedule))

    def _send(self, now_s: float, balance: bool) -> list[Envelope]:
        if (schedule := self.schedule) is None:
            return []
        first = self._slots.count(schedule.outlook.start_s, self._slots.floor(now_s))
        sent_slots = slice(first, first + self._dispatcher.slots_sent)
        battery_kw, limit_kw = (
            schedule.plan.power_kw[:, sent_slots].copy(),
            schedule.pv_limit_kw(sent_slots),
        )
        sites = [self._roster.sites.get(site_id) or Member(site_id) for site_id in schedule.outlook.sites]
        if balance and self._balancer:
            battery_kw[:, 0], limit_kw[:, 0] = self._balancer.correct(observe(self._roster, sites, now_s))
        return self._dispatcher.send(sites, battery_kw, limit_kw, now_s)


def _rounded(budgets: dict[str, float]) -> str:
    return ", ".join(f"{key} {value:.2f}" for key, value in budgets.items())
