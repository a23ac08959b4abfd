"""Figures 5 to 7 as tables: what the budgets cost, what they store, and how often they fall short."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from airobe_coordinator.books.rule.costs import energy_cost
from airobe_coordinator.planning.plain import SITES, plain_problem
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import Plan, Problem
from airobe_coordinator.planning.reserve import Budgets, reserve_kw
from airobe_core.errors import RunError
from airobe_core.slots import to_iso
from airobe_core.timetable import Floats
from airobe_testbed.scores import ratio
from airobe_testbed.study.days import Day
from airobe_testbed.study.forecasts import Quantity, Trial, part
from airobe_testbed.study.violations import drawn_harm_kw, real_harm_kw, violation_pct

MOST_LEVELS = 10  # of one budget; for the paper's nine sites, every whole number
REPLAYED_DAYS = 30
SURFACES = (("gamma_pv", "theta_pv"), ("gamma_load", "theta_load"), ("gamma_pv", "gamma_load"))

Advance = Callable[[], None]


@dataclass(frozen=True)
class Levels:
    """The budgets that are tried for one quantity."""

    gammas: list[int]
    thetas: list[int]

    @classmethod
    def of(cls, quantity: Quantity) -> "Levels":
        """Sites without the quantity absorb Theta at no gain, so Theta jumps from 0 past their number."""
        sites, having = len(quantity.actual_kw), len(quantity.rows)
        gaining = {max(1, round(having * share)) for share in (0.25, 0.5, 0.75)}
        return cls(_spread(sites), [0, *sorted(sites - having + count for count in gaining)])


class Schedules:
    """The paper's day-ahead plans. Budgets that give the same reserve share one."""

    def __init__(self, trial: Trial, planner: Planner) -> None:
        self.trial = trial
        self._planner = planner
        self._plans: dict[tuple[int, bytes], Plan] = {}

    @property
    def statuses(self) -> list[str]:
        return [plan.status for plan in self._plans.values()]

    def reserve_kw(self, day: Day, budgets: Budgets) -> Floats:
        load, pv = (part(quantity.bands, day.index) for quantity in (self.trial.load, self.trial.pv))
        return reserve_kw(load, pv, budgets)

    def plan(self, day: Day, budgets: Budgets) -> Plan:
        reserve = self.reserve_kw(day, budgets)
        key = day.start_s, (reserve.round(9) + 0.0).tobytes()
        if key not in self._plans:
            plan = self._plans[key] = self._planner.plan(self.problem(day, reserve))
            if plan.failure:
                raise RunError(f"the solver gave no plan for {day.date}: {plan.failure}")
        return self._plans[key]

    def problem(self, day: Day, reserve: Floats) -> Problem:
        """One day alone, which every battery must end with at least the energy that it began with."""
        scenario = self.trial.scenario
        load_kw, pv_kw = self.trial.load.bands.mid[day.index], self.trial.pv.bands.mid[day.index]
        limits_kw = (scenario.spec.grid.import_limit_kw, scenario.spec.grid.export_limit_kw)
        most_in_kw, most_out_kw = (None if kw is None else np.full(day.count, kw) for kw in limits_kw)
        return plain_problem(
            slot_hours=scenario.slots.hours,
            net_kw=(load_kw - pv_kw).sum(axis=0) + reserve,
            import_price=scenario.prices.values("import_price", day.start_s, day.count),
            export_price=scenario.prices.values("export_price", day.start_s, day.count),
            fleet=scenario.fleet,
            energy_kwh=scenario.start_kwh,
            final_kwh=scenario.start_kwh,
            curtailable_kw=pv_kw * np.array([[site.curtailable] for site in scenario.spec.sites]),
            import_limit_kw=most_in_kw,
            export_limit_kw=most_out_kw,
        )

    def mean_stored_kwh(self, days: list[Day], budgets: Budgets) -> float:
        return float(np.hstack([self.plan(day, budgets).energy_kwh.sum(axis=0) for day in days]).mean())

    def paid(self, day: Day, budgets: Budgets) -> float:
        """The cost of following the plan's batteries while load and PV do what they really did."""
        plan, problem = self.plan(day, budgets), self.problem(day, np.zeros(day.count))
        load_kw, pv_kw = self.trial.load.actual_kw[day.index], self.trial.pv.actual_kw[day.index]
        grid_kw = (load_kw - pv_kw + plan.power_kw + np.minimum(plan.curtailed_kw[SITES], pv_kw)).sum(axis=0)
        bill = energy_cost(grid_kw, problem.import_price, problem.export_price, problem.hours[0]).sum()
        discharged_kwh = np.maximum(-plan.power_kw, 0).sum(axis=1) * problem.hours[0]
        return float(bill + discharged_kwh @ self.trial.scenario.fleet.wear_cost)


def surface_budgets(trial: Trial) -> list[dict[str, int]]:
    levels = _spread(len(trial.site_ids))
    points = {
        tuple((dict.fromkeys(vars(Budgets()), 0) | dict(zip(names, pair, strict=True))).items())
        for names in surfaces(trial)
        for pair in itertools.product(levels, levels)
    }
    return [dict(point) for point in sorted(points)]


def surfaces(trial: Trial) -> list[tuple[str, str]]:
    return [names for names in SURFACES if trial.pv.rows or "gamma_pv" not in names]


def cost_table(schedules: Schedules, day: Day, advance: Advance) -> pd.DataFrame:
    """Figure 5."""
    rows = []
    for point in surface_budgets(schedules.trial):
        plan = schedules.plan(day, Budgets(**point))
        rows.append({**point, "cost": plan.cost, "gap": plan.gap, "status": plan.status})
        advance()
    return pd.DataFrame(rows)


def surface(costs: pd.DataFrame, across: str, up: str) -> pd.DataFrame:
    """Cost over two budgets while the other two are 0."""
    others = [name for name in vars(Budgets()) if name not in (across, up)]
    return costs[(costs[others] == 0).all(axis=1)].pivot(index=up, columns=across, values="cost")


def storage_table(schedules: Schedules, day: Day) -> pd.DataFrame:
    """Figure 6: the energy in all batteries at each slot's end."""
    times = [to_iso(time_s) for time_s in schedules.trial.times_s[day.slots].tolist()]
    tables = []
    for quantity in schedules.trial.quantities:
        having = len(quantity.rows)
        thetas = Levels.of(quantity).thetas
        for theta, gamma in itertools.product(
            (0, thetas[len(thetas) // 2]), sorted({0, having // 2, having})
        ):
            stored_kwh = schedules.plan(day, _budgets(quantity, gamma, theta)).energy_kwh.sum(axis=0)
            labels = {"quantity": quantity.name, "gamma": gamma, "theta": theta}
            tables.append(pd.DataFrame({**labels, "time": times, "energy_kwh": stored_kwh}))
    return pd.concat(tables, ignore_index=True)


def robustness_points(trial: Trial) -> list[tuple[Quantity, int, int]]:
    levels = [(quantity, Levels.of(quantity)) for quantity in trial.quantities]
    return [(quantity, gamma, theta) for quantity, of in levels for theta in of.thetas for gamma in of.gammas]


def robustness_table(schedules: Schedules, day: Day, advance: Advance) -> pd.DataFrame:
    """Figure 7. As in the paper, one quantity is uncertain at a time and the other is as forecast."""
    trial = schedules.trial
    drawn_kw = {q.name: drawn_harm_kw(q.name, part(q.bands, day.index)) for q in trial.quantities}
    real_kw = {q.name: real_harm_kw(q.name, q.bands, q.actual_kw) for q in trial.quantities}
    days = replayed_days(trial)

    def costs(budgets: Budgets) -> Floats:
        planned = sum(schedules.plan(other, budgets).cost for other in days)
        paid = sum(schedules.paid(other, budgets) for other in days)
        return np.array([schedules.plan(day, budgets).cost, planned, paid])

    nominal, rows = costs(Budgets()), []
    for quantity, gamma, theta in robustness_points(trial):
        budgets = _budgets(quantity, gamma, theta)
        prices_pct = map(price_of_robustness_pct, costs(budgets), nominal)
        reserve = reserve_kw(trial.load.bands, trial.pv.bands, budgets)
        bands = quantity.bands
        rows.append(
            {"quantity": quantity.name, "gamma": gamma, "theta": theta}
            | dict(zip(("day_price_pct", "period_price_pct", "paid_price_pct"), prices_pct, strict=True))
            | {
                "drawn_violation_pct": violation_pct(
                    drawn_kw[quantity.name], reserve[day.slots], part(bands, day.index)
                ),
                "real_violation_pct": violation_pct(real_kw[quantity.name], reserve, bands),
                "period_stored_kwh": schedules.mean_stored_kwh(days, budgets),
            }
        )
        advance()
    return pd.DataFrame(rows)


def replayed_days(trial: Trial) -> list[Day]:
    """Spread over the test period: a plan for every day and budget would take too long."""
    spread = np.linspace(0, len(trial.days) - 1, REPLAYED_DAYS).round().astype(int)
    return [trial.days[index] for index in np.unique(spread)]


def price_of_robustness_pct(robust_cost: float, nominal_cost: float) -> float:
    """The paper's equation 29, with the sign that makes dearer plans positive."""
    return 100 * ratio(robust_cost - nominal_cost, abs(nominal_cost))


def _budgets(quantity: Quantity, gamma: int, theta: int) -> Budgets:
    return Budgets(**{f"gamma_{quantity.name}": gamma, f"theta_{quantity.name}": theta})


def _spread(sites: int) -> list[int]:
    return sorted({round(level) for level in np.linspace(0, sites, MOST_LEVELS).tolist()})
