"""When to plan, when to balance, and what to send."""

import logging
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from typing import NamedTuple

from airobe_coordinator.books.intake import Record
from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control import points, surprises
from airobe_coordinator.control.balancing import Balancer
from airobe_coordinator.control.dispatch import Dispatcher
from airobe_coordinator.control.layout import Layout
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.present import SHADOW, Present, observe
from airobe_coordinator.control.preview import Preview, preview
from airobe_coordinator.control.running_slot import RunningSlot
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.control.scheduler import Inputs, Made, Scheduler
from airobe_coordinator.members.roster import Member, Roster
from airobe_core.errors import RunError
from airobe_core.jobs import start_job
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope

log = logging.getLogger(__name__)

# Between plans in one slot, so that a flapping site cannot keep the solver busy.
REPLAN_GAP_S = 10
REPLAN_GAP_S_PER_SITE = 0.012
SENT_AT_ONCE = 1_000  # sites: about a tenth of a second


class _Asked(NamedTuple):
    """When the latest plan was asked for, and under what."""

    now_s: float
    orders: tuple[Order, ...]
    prices: TimeTable


class Controller:
    """The schedule and balance loops. With an executor plans are made there, and balancing goes on
    meanwhile."""

    def __init__(
        self,
        settings: CommunitySettings,
        roster: Roster,
        ledger: Ledger,
        record: Record | None,
        now_s: float,
        executor: Executor | None = None,
    ) -> None:
        self._settings, self._control, self._slots = settings, settings.control, settings.slots
        self._roster, self._record, self._executor = roster, record, executor
        self._adaptive = settings.control.strategy == "adaptive"
        self._dispatcher = Dispatcher(settings, roster, SENT_AT_ONCE if executor else math.inf)
        self.scheduler = Scheduler(settings, ledger)
        self.running = RunningSlot(self._slots)
        self.orders: Sequence[Order] = ()
        self.schedule: Schedule | None = None
        self.present: tuple[Layout, Present] | None = None
        self._recording: Iterator[list[str]] | None = None  # what is left of the day's forecasts
        self._balancer: Balancer | None = None
        self._job: Future[tuple[Made, list[str]]] | None = None
        self._asked: _Asked | None = None
        self._records_sent = False
        self._started_s = now_s
        self._acted_s = -math.inf

    def step(self, prices: TimeTable, now_s: float) -> list[Envelope]:
        """Plan or balance, if it is time."""
        if self._control.strategy == "self-consumption":
            return []
        self.scheduler.save_portion()
        self._record_portion()
        start_s, asked = self._slots.floor(now_s), self._asked
        new_slot, fresh = not start_s <= self._acted_s <= now_s, self._collect()
        balance = fresh or new_slot or now_s - self._acted_s >= self._control.balance_seconds
        unplanned = self._control.plans and not self._job and self._unplanned(now_s)
        if self._dispatcher.behind and not balance and self.schedule:
            return self._recorded(self._dispatcher.resume(self.orders, now_s))
        balance |= self._dispatcher.behind
        if not (balance or unplanned) or not (members := self._roster.members()):
            return []
        waiting = unplanned and self._waiting(members, now_s)
        if waiting and not (balance and self.schedule):
            return []
        self._acted_s = now_s
        layout = (
            self.present[0]
            if self.present and self.present[0].fits(members)
            else Layout(self._settings, members)
        )
        if not self._control.plans:
            return self._dispatcher.send_rest(layout, self.orders, now_s)
        present = observe(self._roster, layout, self.orders, now_s)
        self.present = (layout, present)
        self.running.add(layout, present, now_s)
        if not (self._job or waiting) and (unplanned or (asked and self._outdated(asked, prices, now_s))):
            self._asked = _Asked(now_s, tuple(self.orders), prices)
            self._job = start_job(
                self._executor, partial(self._make, self.inputs(self.orders, prices, now_s))
            )
            fresh |= self._collect()
        self._records_sent |= fresh or new_slot
        return self._recorded(self._send(layout, present, now_s))

    @property
    def busy(self) -> bool:
        """Whether a plan is still being made, sent, saved or recorded."""
        return bool(self._job or self._dispatcher.behind or self._recording or self.scheduler.unsaved)

    def inputs(self, orders: Sequence[Order], prices: TimeTable, now_s: float) -> Inputs:
        """For a plan under these orders, from the latest readings. There must have been a step with sites."""
        assert self.present
        layout, present = self.present
        recent = present._replace(net_kw=self.running.recent_kw)
        return self.scheduler.take(layout, recent, self.running.exchanged, orders, prices, now_s)

    def preview(self, order: Order, prices: TimeTable, now_s: float) -> Future[Preview]:
        """What one more order would do. It takes its turn with the plans."""
        if self.present is None or not self.scheduler.day_is_open(now_s):
            raise RunError("there is no plan to compare with yet; try again in a minute")
        inputs = self.inputs(self.orders, prices, now_s)
        return start_job(self._executor, partial(preview, order, inputs, self.scheduler.make))

    def _unplanned(self, now_s: float) -> bool:
        """Whether this slot, or under the day-ahead strategy this day, is still to be planned."""
        if (asked := self._asked) is None or now_s < asked.now_s:
            return True
        if asked.now_s < self._slots.floor(now_s):
            return self._adaptive or not self.scheduler.day_is_open(now_s)
        failed = self.schedule is None or self.schedule.made_s != asked.now_s
        return failed and now_s - asked.now_s >= REPLAN_GAP_S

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

    def _outdated(self, asked: _Asked, prices: TimeTable, now_s: float) -> bool:
        assert self.present
        (layout, present), schedule = self.present, self.schedule
        if schedule is None or now_s - asked.now_s < REPLAN_GAP_S:
            return False
        if tuple(self.orders) != asked.orders:
            return True
        if now_s - asked.now_s < REPLAN_GAP_S_PER_SITE * (schedule.situation.present.state >= SHADOW).sum():
            return False
        if layout is not schedule.situation.layout:
            return True
        if not self._adaptive:
            return surprises.needs_more_sites(schedule, present)
        if reason := surprises.surprise(schedule, present, now_s):
            log.debug("planning again: %s", reason)
        return bool(reason) or prices is not asked.prices

    def _make(self, inputs: Inputs) -> tuple[Made, list[str]]:
        made = self.scheduler.make(inputs)
        return made, points.schedule(made.schedule) if self._record else []

    def _collect(self) -> bool:
        """Adopt a plan that is ready."""
        if self._job is None or not self._job.done():
            return False
        job, self._job = self._job, None
        (self.schedule, day), lines = job.result()
        if day:
            self.scheduler.keep(day)
            self._roster.save_forecasts()
            self._recording = points.day_ahead(day) if self._record else None
            self._record_portion()
            budgets = day.protection.reported(day.outlook)
            log.info(
                "budgets for the day: %s", ", ".join(f"{key} {value:.2f}" for key, value in budgets.items())
            )
        plan, sites = self.schedule.plan, len(self.schedule.outlook.sites)
        log.info("planned %d sites in %.2f s: %s", sites, plan.solve_s, plan.failure or plan.status)
        if self._record:
            self._record(lines)
        return True

    def _recorded(self, sent: list[Envelope]) -> list[Envelope]:
        """Setpoints are recorded when a plan or a slot is new, and not for each correction."""
        if self._record and self._records_sent:
            self._record(points.setpoints(sent))
        self._records_sent &= self._dispatcher.behind
        return sent

    def _record_portion(self) -> None:
        """One a step, so that a large community's midnight does not hold up balancing."""
        if self._record and self._recording:
            if lines := next(self._recording, None):
                self._record(lines)
            else:
                self._recording = None

    def _send(self, layout: Layout, present: Present, now_s: float) -> list[Envelope]:
        schedule, balancer, correction = self.schedule, self._balancer, None
        if schedule is None or not schedule.outlook.start_s <= now_s < schedule.end_s:
            self._dispatcher.behind = False
            return []
        if self._adaptive:
            slot = self._slots.count(schedule.outlook.start_s, self._slots.floor(now_s))
            if balancer is None or balancer.schedule is not schedule or balancer.slot != slot:
                slot_means = self._control.balance_seconds >= self._slots.seconds
                balancer = self._balancer = Balancer(schedule, slot, slot_means, balancer)
            if layout is not schedule.situation.layout:
                present = observe(self._roster, schedule.situation.layout, self.orders, now_s)
            correction = balancer.correct(present, self.running.exchanged, now_s)
        return self._dispatcher.send(schedule, correction, self.orders, now_s)
