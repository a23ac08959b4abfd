import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.model import BINARIES, INCIDENCES, PARAMETERS, build_model
from airobe_coordinator.planning.parameters import Variant, model_parameters
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.prepared import PreparedProblem
from airobe_coordinator.planning.problem_file import ProblemFile
from airobe_coordinator.planning.session import Session
from airobe_coordinator.planning.stated import StatedProblem
from airobe_core.documents import load_json
from support.paper import paper_cost
from support.problems import check_plan, community, idle_cost, odd_plain


@pytest.mark.parametrize("seed", range(4))
def test_cost_is_that_of_the_papers_milp_with_its_dual_variables(planner, seed):
    case = community(2 + seed, 12, seed, prices="inverted" if seed == 1 else "spot")
    plan = planner.plan(case.problem)
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(paper_cost(case.plain, case), abs=1e-4)


def test_cost_is_that_of_the_milp_with_all_binaries_whatever_the_problem_holds():
    seen = set()
    with closing(Planner(tolerance=0)) as cbc, closing(Planner("highs", tolerance=0)) as highs:
        for seed in range(60):
            plain = odd_plain(seed, sites=1 + seed % 4, slots=1 + seed % 11)
            problem, optimum = plain.problem, paper_cost(plain, solver="highs")
            for plan in (cbc.plan(problem), highs.plan(problem)):
                check_plan(problem, plan)
                assert (plan.gap, plan.failure) == (0, None), seed
                assert plan.status == ("limits-exceeded" if optimum is None else "optimal"), seed
                assert optimum is None or plan.cost == pytest.approx(optimum, abs=1e-4), seed
                seen |= {plan.status, plan.method}
    assert {"optimal", "limits-exceeded", "LP", "MILP"} <= seen


def test_the_laid_out_matrix_is_the_pyomo_model_at_full_size():
    problems = (odd_plain(seed, 3, 8) for seed in range(1000))
    plain = next(p for p in problems if p.peak_charges and p.surcharges and p.export_price.min() < 0)
    prepared = PreparedProblem(plain.problem)
    variant = Variant(prepared.exchange, switched=np.arange(8) > 2, binaries=BINARIES)
    parameters = model_parameters(prepared, variant)
    model = build_model(parameters.sizes)
    for name, axes in (PARAMETERS | INCIDENCES).items():
        table, given = np.zeros([parameters.sizes[axis] for axis in axes]), parameters.numbers[name]
        if name in INCIDENCES:
            table[given.index] = given.value
        else:
            table[:] = given
        for index in np.ndindex(table.shape):
            model.component(name)[index] = float(table[index])
    pyo.SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 0})
    result = Session(find_cbc(), time.monotonic(), 60).solve(prepared, variant, nodes=10_000)
    laid_out = result.layout.program.cost @ result.x + result.layout.constant_cost
    assert laid_out == pytest.approx(pyo.value(model.cost), abs=1e-4)


def test_ordinary_prices_need_no_binaries(planner):
    assert planner.plan(community(9, 24).problem).method == "LP"


def test_a_tolerance_ends_the_search_early_with_a_true_gap(planner):
    problem = StatedProblem.of(
        load_json(Path(__file__).parents[2] / "cases/plan/negative-prices.json", ProblemFile)
    ).problem
    optimum = planner.plan(problem)
    with closing(Planner(tolerance=0.01)) as hasty:
        plan = hasty.plan(problem)
    check_plan(problem, plan)
    assert (optimum.status, plan.status) == ("optimal", "feasible")
    assert plan.cost - plan.gap <= optimum.cost + 1e-6
    assert plan.gap <= 0.01 * (idle_cost(problem) - plan.cost)


def test_a_plan_does_not_depend_on_what_was_solved_before(planner):
    tied = community(5, 24, prices="flat").problem
    first = planner.plan(tied)
    planner.plan(community(3, 12, prices="inverted").problem)
    assert np.array_equal(planner.plan(tied).power_kw, first.power_kw)


def test_lossless_batteries_rest_when_cycling_earns_nothing(planner):
    problem = community(4, 24, prices="flat").plain
    ones = np.ones(4)
    fleet = replace(problem.fleet, charge_efficiency=ones, discharge_efficiency=ones, wear_cost=0 * ones)
    plan = planner.plan(replace(problem, fleet=fleet, export_price=problem.import_price).problem)
    assert not plan.power_kw.any() and not plan.curtailed_kw.any()


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_currency_does_not_matter(planner, factor):
    problem = community(4, 24, limits=True).problem
    converted = replace(
        problem,
        import_price=problem.import_price * factor,
        export_price=problem.export_price * factor,
        stores=replace(problem.stores, wear_cost=problem.stores.wear_cost * factor),
    )
    assert planner.plan(converted).cost == pytest.approx(planner.plan(problem).cost * factor)
