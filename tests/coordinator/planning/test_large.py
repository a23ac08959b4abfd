import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.large import solve_large
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.session import Session
from airobe_coordinator.planning.task import Task
from support.problems import check_plan, community, excess_kwh, idle_cost, odd_problem


@pytest.fixture(scope="module")
def switching():
    with closing(Planner()) as planner:
        yield planner


@pytest.fixture(scope="module")
def exact():
    with closing(Planner(exact=True)) as planner:
        yield planner


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("prices", ["spot", "flat"])
def test_a_large_problem_switches_method_and_its_gap_holds_the_optimum(switching, exact, prices, limits):
    problem = community(120, 24, seed=1, prices=prices, limits=limits).problem
    plan, optimum = switching.plan(problem), exact.plan(problem)
    check_plan(problem, plan)
    assert (plan.method, plan.status) == ("interior point", "feasible")
    assert (optimum.method, optimum.status) == ("LP", "optimal")
    assert plan.cost - plan.gap <= optimum.cost <= plan.cost + 1e-6
    assert plan.gap < 0.01 * (idle_cost(problem) - plan.cost)


def test_the_bound_is_below_the_exact_optimum_whatever_the_problem_holds(exact):
    """At a size where the optimum can be proven with negative prices and binding limits as well."""
    solver, negative, limited = find_cbc(), 0, 0
    for seed in range(100, 140):
        problem = odd_problem(seed, sites=5, slots=12)
        task, optimum = Task(problem), exact.plan(problem)
        if not len(task.storage) or optimum.status != "optimal":
            continue
        outcome = solve_large(Session(task, solver, time.monotonic(), 60))
        schedule = outcome.schedule
        assert task.storage.follow(schedule.energy_kwh) == pytest.approx(schedule.energy_kwh, abs=1e-9), seed
        assert schedule.excess_kwh == 0, seed
        unused = optimum.energy_kwh[:, -1].sum() - optimum.energy_kwh[task.active, -1].sum()
        optimal_cost = optimum.cost + problem.end_value * unused
        assert outcome.bound - 1e-4 <= optimal_cost <= schedule.cost + 1e-4, seed
        negative += problem.export_price.min() < 0
        limited += task.idle.excess_kwh > 0
    assert negative >= 5 and limited >= 5


@pytest.mark.parametrize("seed", range(20, 50))
def test_the_gap_is_under_a_hundredth_of_the_saving(switching, seed):
    problem = odd_problem(seed, sites=450, slots=24)
    problem = replace(problem, export_price=np.minimum(problem.export_price, problem.import_price))
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert plan.failure is None
    assert plan.gap <= 0.01 * abs(Task(problem).idle.cost - plan.cost)


def test_deeply_negative_prices_are_met_by_taking_turns(switching):
    problem = community(200, 96, prices="flat").problem
    dip = 0.4 * (np.abs(np.arange(96) - 50) < 16)
    problem = replace(
        problem, import_price=problem.import_price - dip, export_price=problem.export_price - dip
    )
    problem = replace(problem, curtailable_kw=0 * problem.curtailable_kw)
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert (plan.battery_kw[:, dip > 0] < -0.1).any(axis=1).mean() > 0.5
    assert plan.gap < 0.01 * (idle_cost(problem) - plan.cost)


def test_export_above_import_is_near_the_optimum_though_the_proof_is_loose(exact):
    problem = community(30, 24, prices="inverted").problem
    outcome = solve_large(Session(Task(problem), find_cbc(), time.monotonic(), 60))
    optimum = exact.plan(problem).cost
    assert outcome.bound <= optimum <= outcome.schedule.cost
    assert outcome.schedule.cost - optimum < 0.01 * (idle_cost(problem) - optimum)


def test_an_impossible_limit_is_passed_by_no_more_than_it_must(switching, exact):
    problem = community(120, 24).problem
    problem = replace(problem, import_limit_kw=np.full(24, 10.0))
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert (plan.status, plan.method) == ("limits-exceeded", "interior point")
    assert excess_kwh(problem, plan) == pytest.approx(excess_kwh(problem, exact.plan(problem)), rel=1e-4)


def test_batteries_out_of_range_recover_in_a_large_fleet(switching, exact):
    problem = community(120, 24).problem
    energy_kwh = problem.energy_kwh.copy()
    energy_kwh[:20], energy_kwh[20:40] = 0, problem.fleet.capacity_kwh[20:40] * 2
    problem = replace(problem, energy_kwh=energy_kwh)
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert (plan.energy_kwh[:20, 0] >= problem.fleet.min_kwh[:20] - 1e-9).all()
    assert plan.battery_kw[20:40, 0] == pytest.approx(-problem.fleet.max_discharge_kw[20:40])
    assert plan.cost - plan.gap <= exact.plan(problem).cost
    assert plan.gap < 0.01 * (idle_cost(problem) - plan.cost)


def test_running_out_of_time_still_gives_a_plan():
    problem = community(300, 24).problem
    with closing(Planner(time_limit_s=0)) as planner:
        plan = planner.plan(problem)
    check_plan(problem, plan)
    assert "time" in plan.failure and plan.cost < idle_cost(problem)
