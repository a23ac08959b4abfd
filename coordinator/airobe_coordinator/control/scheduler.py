"""Model predictive control (MPC): the day's promises at midnight, and the schedules that follow.

`take` and `keep` belong to the control thread. `make` may run on another, one call at a time.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control import lone_home, month_peak, problems
from airobe_coordinator.control.day_ahead import DayAhead, load_day, saving_day
from airobe_coordinator.control.layout import Layout
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.outlook import gather
from airobe_coordinator.control.periods import LARGE_SITES, Periods
from airobe_coordinator.control.present import SHADOW, SILENT, Present
from airobe_coordinator.control.protection import FixedBudgets, Protection
from airobe_coordinator.control.risk import RiskTuner
from airobe_coordinator.control.running_slot import Exchanged
from airobe_coordinator.control.schedule import Knee, Schedule
from airobe_coordinator.control.situation import Situation
from airobe_coordinator.feeds.estimate import prices_ahead
from airobe_coordinator.members.roster import Member
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import ROOT, Plan
from airobe_core.database import Statement
from airobe_core.errors import RunError
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.timetable import Floats, TimeTable

if TYPE_CHECKING:
    from airobe_coordinator.control.own_controller import OwnController

COMMITMENT_LOOKS_ON_S = 10 * HOUR_S  # past midnight, to see what energy left then is worth
COMMITMENT_CELLS = 2000  # scenarios times slots: a few seconds of CBC
DEFAULT_RISK = 0.1  # for fuses and feeders, under fixed budgets


@dataclass(frozen=True)
class Inputs:
    """What the control thread hands over for one plan. Nothing in it is changed afterwards."""

    now_s: float
    layout: Layout
    members: Sequence[Member]
    present: Present
    exchanged: Exchanged
    orders: Sequence[Order]
    prices: TimeTable
    month: month_peak.MonthSoFar
    day: DayAhead | None  # the last that was opened
    committed_kw: Floats | None  # if a day is to be opened: what the books have for the rest of it


class Made(NamedTuple):
    """A schedule, and the day if it had to be opened."""

    schedule: Schedule
    new_day: DayAhead | None


class Scheduler:
    """Poses the problems, and has them solved."""

    def __init__(self, settings: CommunitySettings, ledger: Ledger) -> None:
        self._settings, self._ledger, self._slots = settings, ledger, settings.slots
        self._adaptive = settings.control.strategy == "adaptive"
        self._planner = Planner(settings.control.solver)
        self.tuner = RiskTuner(ledger.database, settings.control.asked_risk)
        self.day = load_day(ledger.database, self._slots.seconds)
        self.unsaved: list[list[Statement]] = []
        self.end_s: int | None = None  # only a scenario ends; energy that is left then is worth nothing
        self._estimated: tuple[TimeTable | None, TimeTable] = (None, TimeTable(0, self._slots.seconds, {}))
        self.own: OwnController | None = None
        if settings.control.controller:
            from airobe_coordinator.control import own_controller  # loads pandas

            self.own = own_controller.OwnController(settings.control.controller, settings.timezone)

    def day_is_open(self, now_s: float) -> bool:
        """Whether the promises for this moment have been made."""
        return self.day is not None and self.day.outlook.start_s <= now_s < self.day.end_s

    def take(
        self,
        layout: Layout,
        present: Present,
        exchanged: Exchanged,
        orders: Sequence[Order],
        prices: TimeTable,
        now_s: float,
    ) -> Inputs:
        """Copy what a plan needs."""
        slots, grid = self._slots, self._settings.grid_at(now_s)
        members, committed_kw = [copy.copy(site) for site in layout.members], None
        if not self.day_is_open(now_s):
            start_s = slots.floor(now_s)
            noted = self._ledger.noted(start_s, slots.count(start_s, slots.day_start(now_s, 1)))
            committed_kw = noted.columns["committed_kw"]
            for site in layout.members:
                site.past_days = []
        month = (
            month_peak.month_so_far(self._ledger, grid, now_s)
            if grid.peak_price_per_kw
            else month_peak.MonthSoFar()
        )
        return Inputs(
            now_s, layout, members, present, exchanged, tuple(orders), prices, month, self.day, committed_kw
        )

    def make(self, inputs: Inputs) -> Made:
        """The schedule for these inputs."""
        day = inputs.day
        if day is None or inputs.committed_kw is not None:
            day = self._open_day(inputs)
        situation = self._situation(inputs, day.protection, self.end_s)
        schedule = self._schedule(situation, day, inputs.now_s)
        if day is not inputs.day and self._commits_to_schedule(inputs):
            grid_kw = schedule.plan.grid_kw[situation.periods.of_slot[: len(day.outlook)]]
            day = replace(day, committed_kw=grid_kw)
        if (inputs.present.state == SHADOW).any():
            hoped = replace(situation, present=inputs.present.as_if_steered())
            schedule = replace(schedule, advice=self._schedule(hoped, day, inputs.now_s))
        return Made(schedule, None if day is inputs.day else day)

    def keep(self, day: DayAhead) -> None:
        """Save a new day, and what was learnt from the one before."""
        self.day, outlook = day, day.outlook
        self.tuner.save()
        self.unsaved = saving_day(day)
        self.save_portion()
        forecast_kw = outlook.total_median_kw
        noted = {
            "protected_kw": day.protected_kw,
            "committed_kw": day.committed_kw,
            "forecast_kw": forecast_kw,
        }
        self._ledger.note(TimeTable(outlook.start_s, outlook.step_s, noted))

    def save_portion(self) -> None:
        """Go on with saving the day."""
        if self.unsaved:
            self._ledger.database.write(*self.unsaved.pop(0))

    def close(self) -> None:
        """Finish saving, and end the solver's process."""
        while self.unsaved:
            self.save_portion()
        self._planner.close()

    def _open_day(self, inputs: Inputs) -> DayAhead:
        """Learn from the day that has ended, and fix the new one from forecasts and states of charge
        alone."""
        slots, control, now_s = self._slots, self._settings.control, inputs.now_s
        self.tuner.learn_reported([site.past_days for site in inputs.members], slots)
        if ended := inputs.day:
            net_kw = self._net_kw(ended.outlook.sites, ended.outlook.start_s, len(ended.outlook))
            total_kw = np.where(np.isnan(net_kw), ended.outlook.mean_kw, net_kw).sum(axis=0)
            by_hour = bool(self._settings.grid_at(now_s).peak_hours)
            self.tuner.learn(
                ended, net_kw, month_peak.least_peak_kw(total_kw, inputs.layout.fleet, slots.hours, by_hour)
            )
        start_s = slots.floor(now_s)
        count = slots.count(start_s, slots.day_start(now_s, 1))
        outlook = gather(inputs.members, (inputs.present.state != SILENT).tolist(), slots, now_s, count)
        risk = control.asked_risk
        protection = self.tuner.choose(outlook, risk) if risk else FixedBudgets(control.fixed_budgets)
        committed_kw = np.full(count, np.nan) if inputs.committed_kw is None else inputs.committed_kw
        if start_s == slots.day_start(now_s) and not self._commits_to_schedule(inputs):
            at_midnight = replace(inputs, now_s=start_s, exchanged=Exchanged())
            committed_kw = self._commitment_kw(self._situation(at_midnight, protection, None, count), count)
        elif self._settings.market:
            # Midnight was missed, so the market holds the community to its net demand of 24 hours earlier.
            # After a spell on a wrong clock the day is opened again, but its commitment stands.
            earlier_kw = self._net_kw(outlook.sites, start_s - DAY_S, count).sum(axis=0)
            committed_kw = np.where(np.isnan(committed_kw), earlier_kw, committed_kw)
        protected_kw = outlook.total_median_kw + protection.reserve_kw(outlook)
        return DayAhead(outlook, protection, protected_kw, committed_kw)

    def _commits_to_schedule(self, inputs: Inputs) -> bool:
        """Without a market the commitment only informs, and a large community spares the plan for it."""
        at_midnight = self._slots.floor(inputs.now_s) == self._slots.day_start(inputs.now_s)
        return at_midnight and not self._settings.market and len(inputs.members) > LARGE_SITES

    def _net_kw(self, sites: list[str], start_s: int, count: int) -> Floats:
        try:
            return self._ledger.books.net_kw(sites, start_s, count)
        except RunError:  # trouble with the disk is among the warnings, and must not stop the plan
            return np.full((len(sites), count), np.nan)

    def _situation(
        self, inputs: Inputs, protection: Protection, end_s: int | None, single_slots: int | None = None
    ) -> Situation:
        slots, now_s = self._slots, inputs.now_s
        start_s, grid = slots.floor(now_s), self._settings.grid_at(now_s)
        count = slots.count(start_s, slots.day_start(now_s, 2 if self._adaptive else 1))
        if end_s and end_s > start_s:
            count = min(count, slots.count(start_s, end_s))
        outlook = gather(inputs.members, (inputs.present.state != SILENT).tolist(), slots, now_s, count)
        prices = self._prices_ahead(inputs.prices, start_s, start_s + count * slots.seconds)
        if np.isnan(prices.columns["import_price"]).any():
            # With no price at all, the safe aim is for the community to use its own energy.
            flat = {
                "import_price": np.ones(count),
                "export_price": np.zeros(count),
                "estimated": np.ones(count),
            }
            prices = TimeTable(start_s, slots.seconds, flat)
        periods = Periods(outlook, now_s, single_slots if self._adaptive else count)
        least_peaks_kw = self.tuner.least_peaks_kw
        return Situation(
            layout=inputs.layout,
            present=inputs.present,
            needs=[site.forecast.needs if site.forecast else None for site in inputs.members],
            orders=inputs.orders,
            exchanged=inputs.exchanged,
            outlook=outlook,
            periods=periods,
            prices=prices,
            reserve_kw=protection.reserve_kw(outlook),
            errors=self.tuner.error_quantiles(problems.ERROR_SHARES),
            risk=self._settings.control.asked_risk or DEFAULT_RISK,
            grid=grid,
            peak_charges=month_peak.peak_charges(
                grid, slots, periods, inputs.month, inputs.exchanged, least_peaks_kw
            ),
            ends=start_s + count * slots.seconds == end_s,
        )

    def _prices_ahead(self, known: TimeTable, start_s: int, end_s: int) -> TimeTable:
        """Estimates change only with the known prices and the horizon's end."""
        made_from, ahead = self._estimated
        if made_from is not known or not (ahead.start_s <= start_s and ahead.end_s == end_s):
            ahead = prices_ahead(known, self._slots, start_s, self._slots.count(start_s, end_s))
            self._estimated = (known, ahead)
        return ahead.between(start_s, end_s)

    def _schedule(self, situation: Situation, day: DayAhead, now_s: float) -> Schedule:
        market, outlook = self._settings.market, situation.outlook
        promises = TimeTable(day.outlook.start_s, outlook.step_s, {"committed_kw": day.committed_kw})
        committed_kw = promises.values("committed_kw", outlook.start_s, len(outlook))
        if self._adaptive:
            problem, assets = problems.adaptive_problem(situation, True, market, committed_kw)
            if not market and lone_home.applies(situation):
                slots = self._slots
                first = slots.count(slots.day_start(outlook.start_s), outlook.start_s)
                problem = lone_home.with_bet(
                    problem, situation, self.tuner.lived_days_kw(slots.per_day), first
                )
        else:
            problem, assets = problems.day_ahead_problem(situation)
        if self.own and (
            own := self.own.schedule(
                situation, problems.Posed(problem, assets), committed_kw, now_s, self._planner.plan
            )
        ):
            return own
        plan, grid, price = self._planner.plan(problem), situation.grid, float(situation.export_price[0])
        step = max(float(situation.import_price[0]) - grid.sharing_fee - price, 0)
        knees = [Knee(0.0, step, grid.netting == "slot"), *_peak_knee(situation, plan)]
        if market and np.isfinite(committed_kw[0]):
            knees.append(
                Knee(float(committed_kw[0]), market.shortfall_penalty + market.surplus_penalty, True)
            )
            price -= market.surplus_penalty
        if np.isfinite(export_kw := np.asarray(problem.tree.export_limit_kw)[ROOT, 0]):
            knees.append(Knee(-float(export_kw), 0.0, False))
        return Schedule(now_s, situation, problem, assets, plan, tuple(sorted(knees)), price)

    def _commitment_kw(self, situation: Situation, count: int) -> Floats:
        market, outlook, periods = self._settings.market, situation.outlook, situation.periods
        posed = (
            problems.adaptive_problem(situation, False)
            if self._adaptive
            else problems.day_ahead_problem(situation)
        )
        planned_kw: Floats = self._planner.plan(posed.problem).grid_kw[periods.of_slot[:count]]
        if not (self._adaptive and market and market.shortfall_penalty + market.surplus_penalty):
            return planned_kw
        certain = replace(problems.day_ahead_problem(situation).problem, stores=posed.problem.stores)
        slots = count + COMMITMENT_LOOKS_ON_S // outlook.step_s
        paths = self.tuner.error_paths(COMMITMENT_CELLS // slots, count, outlook.step_s)
        errors = np.pad(paths, ((0, 0), (0, len(outlook) - count)), constant_values=paths.mean())
        net_kw = periods.mean(outlook.mean_kw.sum(axis=0) + errors * outlook.spread_kw)[
            :, : periods.of_slot[slots]
        ]
        committed_kw = self._planner.commit(problems.worth_pooling(certain, market), net_kw, count, market)
        return planned_kw if committed_kw is None else committed_kw


def _peak_knee(situation: Situation, plan: Plan) -> list[Knee]:
    """The level above which the running slot would raise the month's charge."""
    if not situation.peak_charges:
        return []
    peak, hours, exchanged = situation.peak_charges[0], situation.periods.hours, situation.exchanged
    planned_kw = plan.grid_kw.copy()
    planned_kw[0] = (planned_kw[0] * hours[0] + exchanged.kwh) / (hours[0] + exchanged.hours)
    counted = peak.period >= 0
    _, period = np.unique(peak.period[counted], return_inverse=True)
    means_kw = np.bincount(period, (planned_kw * hours)[counted]) / np.bincount(period, hours[counted])
    highest_kw = np.sort([*[0.0] * peak.count, *peak.highest_kw, *means_kw])[-peak.count :]
    room_kw = max(peak.free_kw - highest_kw.mean(), 0)
    return [Knee(float(max(highest_kw[0] + room_kw, planned_kw[0])), np.inf, True)]
