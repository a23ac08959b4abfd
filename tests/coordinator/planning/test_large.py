import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.large import solve_large
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.prepared import PreparedProblem
from airobe_coordinator.planning.problem import PeakCharge
from airobe_coordinator.planning.session import Session
from support.problems import check_plan, community, excess_kwh, idle_cost, odd_plain, street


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
    assert plan.method == "interior point"
    assert (optimum.method, optimum.status) == ("LP", "optimal")
    assert plan.cost - plan.gap - 1e-3 <= optimum.cost <= plan.cost + 1e-3
    assert plan.gap < 0.01 * (idle_cost(problem) - plan.cost)


def approached(problem):
    return solve_large(Session(find_cbc(), time.monotonic(), 60), PreparedProblem(problem), 1e-5, 0.005)


def test_the_bound_is_below_the_exact_optimum_whatever_the_problem_holds(exact):
    """At a size where the optimum can be proven with negative prices and binding limits as well."""
    negative = limited = 0
    for seed in range(100, 140):
        problem = odd_plain(seed, sites=5, slots=12).problem
        if (optimum := exact.plan(problem)).status != "optimal":
            continue
        outcome = approached(problem)
        assert outcome.candidate.excess_kwh == 0, seed
        assert outcome.bound - 1e-4 <= optimum.cost <= outcome.candidate.cost + 1e-4, seed
        negative += problem.export_price.min() < 0
        limited += PreparedProblem(problem).idle.excess_kwh > 0
    assert negative >= 5 and limited >= 5


@pytest.mark.parametrize("seed", range(20, 50))
def test_the_gap_is_under_a_hundredth_of_the_saving(switching, seed):
    problem = odd_plain(seed, sites=450, slots=24).problem
    problem = replace(problem, export_price=np.minimum(problem.export_price, problem.import_price))
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert plan.failure is None
    assert plan.gap <= 0.01 * abs(PreparedProblem(problem).idle.cost - plan.cost)


@pytest.mark.parametrize("seed", range(4))
def test_cars_and_heaters_on_feeders_get_the_solvers_optimum_and_its_dual_prices(switching, exact, seed):
    problem = street(20, 48, seed)
    plan, optimum = switching.plan(problem), exact.plan(problem)
    check_plan(problem, plan)
    assert (plan.method, plan.violations) == ("interior point", ())
    assert plan.cost == pytest.approx(optimum.cost, rel=1e-3)
    assert plan.prices.root == pytest.approx(optimum.prices.root, abs=2e-3)


def test_a_peak_on_the_mean_of_several_hours_is_solved_along_the_tree(switching, exact):
    peak = PeakCharge(np.arange(48) // 2, 4.0, free_kw=5, count=3, highest_kw=(22.0, 9.0))
    problem = replace(street(16, 48), peak_charges=(peak,))
    plan = switching.plan(problem)
    assert plan.method == "interior point"
    assert plan.cost == pytest.approx(exact.plan(problem).cost, rel=1e-3)


def test_deeply_negative_prices_are_met_by_taking_turns(switching):
    problem = community(200, 96, prices="flat").plain
    dip = 0.4 * (np.abs(np.arange(96) - 50) < 16)
    problem = replace(
        problem, import_price=problem.import_price - dip, export_price=problem.export_price - dip
    )
    problem = replace(problem, curtailable_kw=0 * problem.curtailable_kw).problem
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert (plan.power_kw[:, dip > 0] < -0.1).any(axis=1).mean() > 0.5
    assert plan.gap < 0.01 * (idle_cost(problem) - plan.cost)


def test_export_above_import_is_near_the_optimum_though_the_proof_is_loose(exact):
    problem = community(30, 24, prices="inverted").problem
    outcome = approached(problem)
    optimum = exact.plan(problem).cost
    assert outcome.bound <= optimum <= outcome.candidate.cost
    assert outcome.candidate.cost - optimum < 0.01 * (idle_cost(problem) - optimum)


def test_an_impossible_limit_is_passed_by_no_more_than_it_must(switching, exact):
    problem = replace(community(120, 24).plain, import_limit_kw=np.full(24, 10.0)).problem
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert (plan.status, plan.method) == ("limits-exceeded", "interior point")
    assert excess_kwh(problem, plan) == pytest.approx(excess_kwh(problem, exact.plan(problem)), rel=1e-4)


def test_batteries_out_of_range_recover_in_a_large_fleet(switching, exact):
    plain = community(120, 24).plain
    energy_kwh, fleet = plain.energy_kwh.copy(), plain.fleet
    energy_kwh[:20], energy_kwh[20:40] = 0, fleet.capacity_kwh[20:40] * 2
    problem = replace(plain, energy_kwh=energy_kwh).problem
    plan = switching.plan(problem)
    check_plan(problem, plan)
    assert (plan.energy_kwh[:20, 0] >= fleet.min_kwh[:20] - 1e-9).all()
    assert plan.power_kw[20:40, 0] == pytest.approx(-fleet.max_discharge_kw[20:40])
    assert plan.cost - plan.gap <= exact.plan(problem).cost + 1e-3  # the tie-break's worth
    assert plan.gap < 0.01 * (idle_cost(problem) - plan.cost)


def test_running_out_of_time_still_gives_a_plan():
    problem = community(300, 24).problem
    with closing(Planner(time_limit_s=0)) as planner:
        plan = planner.plan(problem)
    check_plan(problem, plan)
    assert "time" in plan.failure and plan.cost < idle_cost(problem)
