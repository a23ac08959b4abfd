import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.model import BINARIES, PARAMETERS, build_model
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem_file import ProblemFile
from airobe_coordinator.planning.session import Question, Session, model_numbers
from airobe_coordinator.planning.task import Task
from airobe_core.documents import load_json
from support.paper import paper_cost
from support.problems import check_plan, community, idle_cost, odd_problem


@pytest.mark.parametrize("seed", range(4))
def test_cost_is_that_of_the_papers_milp_with_its_dual_variables(planner, seed):
    case = community(2 + seed, 12, seed, prices="inverted" if seed == 1 else "spot")
    plan = planner.plan(case.problem)
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(paper_cost(case.problem, case), abs=1e-4)


def test_cost_is_that_of_the_milp_with_all_binaries_whatever_the_problem_holds():
    seen = set()
    with closing(Planner(tolerance=0)) as cbc, closing(Planner("highs", tolerance=0)) as highs:
        for seed in range(60):
            problem = odd_problem(seed, sites=1 + seed % 4, slots=1 + seed % 11)
            optimum = paper_cost(problem, solver="highs")
            for plan in (cbc.plan(problem), highs.plan(problem)):
                check_plan(problem, plan)
                assert (plan.gap, plan.failure) == (0, None), seed
                assert plan.status == ("limits-exceeded" if optimum is None else "optimal"), seed
                assert optimum is None or plan.cost == pytest.approx(optimum, abs=1e-4), seed
                seen |= {plan.status, plan.method}
    assert {"optimal", "limits-exceeded", "LP", "MILP"} <= seen


def test_the_laid_out_matrix_is_the_pyomo_model_at_full_size():
    problems = (odd_problem(seed, 3, 8) for seed in range(1000))
    task = Task(next(p for p in problems if p.peak_charges and p.surcharges and p.export_price.min() < 0))
    question = Question(
        task.storage, task.exchange, np.arange(8)[:, None] > 2, binaries=BINARIES, nodes=10_000
    )
    sizes, numbers = model_numbers(task, question)
    model = build_model(sizes)
    for name in PARAMETERS:
        for index, parameter in model.component(name).items():
            parameter.value = float(np.asarray(numbers[name])[() if index is None else index])
    pyo.SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 0})
    reply = Session(task, find_cbc(), time.monotonic(), 60).ask(question)
    assert reply.layout.program.cost @ reply.x == pytest.approx(pyo.value(model.cost), abs=1e-4)


def test_ordinary_prices_need_no_binaries(planner):
    assert planner.plan(community(9, 24).problem).method == "LP"


def test_a_tolerance_ends_the_search_early_with_a_true_gap(planner):
    problem = load_json(Path(__file__).parents[2] / "cases/plan/negative-prices.json", ProblemFile).problem()[
        0
    ]
    optimum = planner.plan(problem)
    with closing(Planner(tolerance=0.01)) as hasty:
        plan = hasty.plan(problem)
    check_plan(problem, plan)
    assert (optimum.status, plan.status) == ("optimal", "feasible")
    assert plan.cost - plan.gap <= optimum.cost + 1e-6
    assert plan.gap <= 0.01 * (idle_cost(problem) - plan.cost)


def test_a_thousand_scaled_copies_are_solved_exactly_as_one(planner):
    one, size = community(1, 96).problem, np.linspace(0.5, 1.5, 1000)
    copies = one.fleet.take(np.zeros(1000, int))
    sized = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "min_kwh")
    many = replace(
        one,
        net_kw=one.net_kw * 1000,
        fleet=replace(copies, **{name: getattr(copies, name) * size for name in sized}),
        energy_kwh=one.energy_kwh * size,
        final_kwh=one.final_kwh * size,
        curtailable_kw=one.curtailable_kw * size[:, None],
    )
    plan = planner.plan(many)
    check_plan(many, plan)
    assert (plan.status, plan.method) == ("optimal", "LP")
    assert plan.cost == pytest.approx(1000 * planner.plan(one).cost)


def test_a_plan_does_not_depend_on_what_was_solved_before(planner):
    tied = community(5, 24, prices="flat").problem
    first = planner.plan(tied)
    planner.plan(community(3, 12, prices="inverted").problem)
    assert np.array_equal(planner.plan(tied).battery_kw, first.battery_kw)


def test_lossless_batteries_rest_when_cycling_earns_nothing(planner):
    problem = community(4, 24, prices="flat").problem
    ones = np.ones(4)
    fleet = replace(problem.fleet, charge_efficiency=ones, discharge_efficiency=ones, wear_cost=0 * ones)
    plan = planner.plan(replace(problem, fleet=fleet, export_price=problem.import_price))
    assert not plan.battery_kw.any() and not plan.curtailed_kw.any()


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_currency_does_not_matter(planner, factor):
    problem = community(4, 24, limits=True).problem
    converted = replace(
        problem,
        import_price=problem.import_price * factor,
        export_price=problem.export_price * factor,
        fleet=replace(problem.fleet, wear_cost=problem.fleet.wear_cost * factor),
    )
    assert planner.plan(converted).cost == pytest.approx(planner.plan(problem).cost * factor)
