"""Making the day's promises at midnight, and the schedules that follow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control import problems
from airobe_coordinator.control.day_ahead import DayAhead, load_day, save_day
from airobe_coordinator.control.outlook import gather
from airobe_coordinator.control.present import observe
from airobe_coordinator.control.protection import FixedBudgets, Protection
from airobe_coordinator.control.risk import RiskTuner
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.feeds.estimate import prices_ahead
from airobe_coordinator.members.roster import Member, Roster
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import PeakCharge
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.timetable import Floats, TimeTable

COMMITMENT_LOOKS_ON_S = 10 * HOUR_S  # past midnight, to see what energy left then is worth
COMMITMENT_CELLS = 2000  # scenarios times slots: about a second of CBC


class Scheduler:
    def __init__(self, settings: CommunitySettings, roster: Roster, ledger: Ledger) -> None:
        self._settings, self._roster, self._ledger = settings, roster, ledger
        self._slots = settings.slots
        self._adaptive = settings.control.strategy == "adaptive"
        self._planner = Planner(settings.control.solver)
        self.tuner = RiskTuner(ledger.database, settings.control.asked_risk)
        self.day = load_day(ledger.database, self._slots.seconds)
        self.end_s: int | None = None  # only a scenario ends; energy that is left then is worth nothing

    def day_is_open(self, now_s: float) -> bool:
        return self.day is not None and self.day.outlook.start_s <= now_s < self.day.end_s

    def open_day(self, members: Sequence[Member], prices: TimeTable, now_s: float) -> DayAhead:
        """Learn from the day that has ended, and fix the new one from forecasts and charge levels alone."""
        slots, control = self._slots, self._settings.control
        if ended := self.day:
            past = ended.outlook
            self.tuner.learn(ended, self._ledger.net_kw(past.sites, past.start_s, len(past)))
        start_s = slots.floor(now_s)
        count = slots.count(start_s, slots.day_start(now_s, 1))
        outlook = gather(self._roster, members, slots, now_s, count)
        risk = control.asked_risk
        protection = self.tuner.choose(outlook, risk) if risk else FixedBudgets(control.fixed_budgets)
        forecast_kw = outlook.median_kw.sum(axis=0)
        if start_s == slots.day_start(now_s):
            committed_kw = self._commitment_kw(self._situation(members, prices, protection, now_s), count)
        else:
            # After a spell on a wrong clock the day is opened again, but its commitment stands.
            made_kw = self._ledger.noted(start_s, count).columns["committed_kw"]
            default_kw = self._default_commitment_kw(outlook.sites, start_s, count)
            committed_kw = np.where(np.isnan(made_kw), default_kw, made_kw)
        self.day = day = DayAhead(
            outlook, protection, forecast_kw + protection.reserve_kw(outlook), committed_kw
        )
        save_day(self._ledger.database, day)
        noted = {"protected_kw": day.protected_kw, "committed_kw": committed_kw, "forecast_kw": forecast_kw}
        self._ledger.note(TimeTable(start_s, slots.seconds, noted))
        return day

    def schedule(self, members: Sequence[Member], prices: TimeTable, day: DayAhead, now_s: float) -> Schedule:
        market, grid = self._settings.market, self._settings.grid
        situation = self._situation(members, prices, day.protection, now_s, self.end_s)
        outlook = situation.outlook
        promises = TimeTable(day.outlook.start_s, outlook.step_s, {"committed_kw": day.committed_kw})
        committed_kw = promises.values("committed_kw", outlook.start_s, len(outlook))
        if self._adaptive:
            problem = problems.adaptive_problem(situation, True, market, committed_kw)
        else:
            problem = problems.day_ahead_problem(situation)
        if outlook.start_s + len(outlook) * outlook.step_s == self.end_s:
            problem = replace(problem, stores=replace(problem.stores, end_value=0.0))
        knees_kw = [
            0.0,
            grid.import_limit_kw,
            None if grid.export_limit_kw is None else -grid.export_limit_kw,
            float(committed_kw[0]) if market and np.isfinite(committed_kw[0]) else None,
        ]
        plan = self._planner.plan(problem)
        knees_kw += [
            max(peak.free_kw, plan.grid_kw[peak.period >= 0].max()) for peak in problem.peak_charges[:1]
        ]
        steered = frozenset(site.id for site in members if self._roster.controllable(site, now_s))
        knees = tuple(knee_kw for knee_kw in knees_kw if knee_kw is not None)
        return Schedule(now_s, outlook, situation.prices, situation.reserve_kw, problem, plan, steered, knees)

    def close(self) -> None:
        self._planner.close()

    def _situation(
        self,
        members: Sequence[Member],
        known: TimeTable,
        protection: Protection,
        now_s: float,
        end_s: int | None = None,
    ) -> problems.Situation:
        slots = self._slots
        start_s = slots.floor(now_s)
        count = slots.count(start_s, slots.day_start(now_s, 2 if self._adaptive else 1))
        if end_s and end_s > start_s:
            count = min(count, slots.count(start_s, end_s))
        outlook = gather(self._roster, members, slots, now_s, count)
        prices = prices_ahead(known, slots, start_s, count)
        if np.isnan(prices.columns["import_price"]).any():
            # With no price at all, the safe aim is for the community to use its own energy.
            flat = {
                "import_price": np.ones(count),
                "export_price": np.zeros(count),
                "estimated": np.ones(count),
            }
            prices = TimeTable(start_s, slots.seconds, flat)
        return problems.Situation(
            outlook,
            observe(self._roster, members, now_s),
            prices,
            protection.reserve_kw(outlook),
            self.tuner.error_quantiles(problems.ERROR_SHARES),
            self._settings.grid,
            self._peak_charges(outlook.times_s.tolist(), now_s),
        )

    def _peak_charges(self, times_s: list[int], now_s: float) -> tuple[PeakCharge, ...]:
        if not (price := self._settings.grid.peak_price_per_kw):
            return ()
        month = self._slots.month(now_s)
        this_month = np.array([self._slots.month(time_s) == month for time_s in times_s])
        now, later = (np.where(chosen, np.arange(len(times_s)), -1) for chosen in (this_month, ~this_month))
        charges = (PeakCharge(now, price, self._ledger.month_peak_kw(now_s)),)
        return charges if this_month.all() else (*charges, PeakCharge(later, price))

    def _commitment_kw(self, situation: problems.Situation, count: int) -> Floats:
        certain, market, outlook = (
            problems.day_ahead_problem(situation),
            self._settings.market,
            situation.outlook,
        )
        problem = problems.adaptive_problem(situation, measured=False) if self._adaptive else certain
        planned_kw = self._planner.plan(problem).grid_kw[:count]
        if not (self._adaptive and market and market.shortfall_penalty + market.surplus_penalty):
            return planned_kw
        if peaks := certain.peak_charges:  # commit to no higher peak than the plan found worth its price
            highest_kw = min(
                max(peaks[0].free_kw, planned_kw.max()), situation.grid.import_limit_kw or np.inf
            )
            certain = replace(
                certain, tree=replace(certain.tree, import_limit_kw=highest_kw), peak_charges=()
            )
        slots = count + COMMITMENT_LOOKS_ON_S // outlook.step_s
        paths = self.tuner.error_paths(COMMITMENT_CELLS // slots, count, outlook.step_s)
        errors = np.pad(paths, ((0, 0), (0, slots - count)), constant_values=paths.mean())
        net_kw = outlook.mean_kw.sum(axis=0)[:slots] + errors * outlook.spread_kw[:slots]
        committed_kw = self._planner.commit(problems.worth_pooling(certain, market), net_kw, count, market)
        return planned_kw if committed_kw is None else committed_kw

    def _default_commitment_kw(self, sites: list[str], start_s: int, count: int) -> Floats:
        """Midnight was missed. A market then holds the community to its net demand of 24 hours earlier."""
        if self._settings.market is None:
            return np.full(count, np.nan)
        earlier_kw: Floats = self._ledger.net_kw(sites, start_s - DAY_S, count).sum(axis=0)
        return earlier_kw
