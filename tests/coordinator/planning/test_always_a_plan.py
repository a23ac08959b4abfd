import sys
import tempfile
from contextlib import closing
from dataclasses import replace

import numpy as np
import psutil
import pytest

from airobe_coordinator.planning import cbc
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.prepared import PreparedProblem
from airobe_coordinator.planning.problem import Stores
from airobe_coordinator.planning.replay import to_plan
from airobe_coordinator.planning.safe import plan_safely
from airobe_core.battery import Battery, Fleet
from support.problems import Plain, check_plan, community, excess_kwh, idle_cost, odd_plain
from support.programs import wait_for


def one_battery(energy_kwh, final_kwh=0.0, **changes):
    """Four hours of 3 kW, each cheaper than the last."""
    problem = Plain(
        slot_hours=1.0,
        net_kw=np.full(4, 3.0),
        import_price=np.array([0.4, 0.3, 0.2, 0.1]),
        export_price=np.zeros(4),
        fleet=Fleet.of([Battery(capacity_kwh=10, min_kwh=3, max_charge_kw=2, max_discharge_kw=2)]),
        energy_kwh=np.array([float(energy_kwh)]),
        final_kwh=np.array([float(final_kwh)]),
        curtailable_kw=np.zeros((1, 4)),
    )
    return replace(problem, **changes).problem


def test_a_level_below_the_floor_recovers_at_full_power_whatever_the_price(planner):
    plan = planner.plan(one_battery(0))
    assert plan.power_kw[0] == pytest.approx([2, 1, 0, 0])
    assert plan.status == "optimal"


def test_a_level_above_the_ceiling_recovers_at_full_power(planner):
    plan = planner.plan(one_battery(15, final_kwh=15))
    assert plan.energy_kwh[0, :2] == pytest.approx([13, 11])
    assert plan.energy_kwh[0, 2] <= 10 and plan.energy_kwh[0, 3] == pytest.approx(10)


def test_a_final_level_out_of_reach_is_approached(planner):
    problem = one_battery(0, final_kwh=10)
    plan = planner.plan(problem)
    assert plan.power_kw[0] == pytest.approx([2, 2, 2, 2])
    assert plan.status == "limits-exceeded"


def test_an_impossible_limit_is_passed_by_as_little_as_can_be(planner):
    problem = one_battery(6, import_limit_kw=np.array([9, 9, 0, 0.0]))
    plan = planner.plan(problem)
    assert plan.status == "limits-exceeded"
    assert plan.grid_kw[2:] == pytest.approx([1, 1])


def test_a_negative_import_limit_forces_export(planner):
    plan = planner.plan(one_battery(6, net_kw=np.zeros(4), import_limit_kw=np.array([np.inf, -1.5, 0, 0])))
    assert plan.status == "optimal" and plan.grid_kw[1] == pytest.approx(-1.5)


@pytest.mark.parametrize("slots", [92, 100])
def test_days_with_a_clock_change_are_planned(planner, slots):
    problem = replace(community(3, slots).problem, slot_hours=0.25)
    plan = planner.plan(problem)
    check_plan(problem, plan)
    assert plan.status == "optimal" and plan.power_kw.shape == (3, slots)


def test_no_sites_and_no_slots_are_planned(planner):
    none = np.zeros(0)
    nobody = replace(one_battery(0), stores=Stores.joined([], 4))
    plan = planner.plan(nobody)
    assert (plan.status, plan.cost, plan.failure) == ("optimal", pytest.approx(3), None)
    no_time = one_battery(
        5, net_kw=none, import_price=none, export_price=none, curtailable_kw=np.zeros((1, 0))
    )
    assert planner.plan(no_time).power_kw.shape == (1, 0)


def test_a_battery_of_unknown_level_rests_and_the_fault_is_named(planner):
    plan = planner.plan(one_battery(np.nan, import_price=np.array([np.nan, 1, np.inf, 1])))
    assert not plan.power_kw.any() and np.isfinite(plan.cost)
    assert plan.failure == "not a number in import_price, energy_kwh"


def test_the_rules_alone_give_a_feasible_plan_and_a_true_bound():
    with closing(Planner()) as planner:
        for seed in range(20):
            problem = odd_plain(seed, 4, 12).problem
            prepared, plan = PreparedProblem(problem), planner.plan(problem)
            safe = plan_safely(prepared)
            check_plan(problem, to_plan(prepared, safe, 0, None))
            assert safe.bound <= plan.cost + prepared.penalty * excess_kwh(problem, plan) + 1e-3


FAKE_CBC = """#!{python}
import os, struct, subprocess, sys, time
if sys.argv[1] == "-quit":
    sys.exit(print("Welcome to the CBC MILP Solver"))
solution = sys.argv[-1]

def rewrite(change):
    subprocess.run([{real!r}, *sys.argv[1:]])
    content = open(solution, "rb").read()
    count = len(content) // 8 - 1
    numbers = struct.unpack(f"{{count}}d", content[8:])
    open(solution, "wb").write(content[:8] + struct.pack(f"{{count}}d", *map(change, numbers)))

{behaviour}
"""


@pytest.fixture
def fake_cbc(tmp_path, monkeypatch):
    real = cbc.find_cbc().path

    def install(behaviour):
        program = tmp_path / "cbc"
        program.write_text(FAKE_CBC.format(python=sys.executable, real=real, behaviour=behaviour))
        program.chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))

    return install


def plan_despite(planner, failure):
    problem = community(5, 24).problem
    plan = planner.plan(problem)
    check_plan(problem, plan)
    assert failure in plan.failure
    assert plan.status != "limits-exceeded" and plan.cost < idle_cost(problem)


@pytest.mark.parametrize(
    ("behaviour", "failure"),
    [
        ("os.kill(os.getpid(), 9)", "died"),
        ("pass", "wrote no solution"),
        ("open(solution, 'w').write('Optimal')", "does not fit"),
        ("rewrite(lambda x: float('nan'))", "incomplete"),
        ("rewrite(lambda x: 0.0)", "breaks the model's constraints"),
        ("rewrite(lambda x: x * 1.01)", "breaks the model's constraints"),
    ],
)
def test_a_solver_that_dies_or_talks_nonsense_is_replaced(fake_cbc, behaviour, failure):
    fake_cbc(behaviour)
    plan_despite(Planner(), failure)


def test_a_solver_that_hangs_is_killed(fake_cbc, tmp_path):
    fake_cbc(f"open({str(tmp_path / 'pid')!r}, 'w').write(str(os.getpid())); time.sleep(600)")
    plan_despite(Planner(time_limit_s=3), "was killed")
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_a_disk_that_takes_no_files_does_not_stop_planning(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    plan_despite(Planner(), "could not be run")


def test_a_frozen_highs_is_killed_and_the_next_plan_gets_a_new_one():
    before = set(psutil.Process().children())
    problem = one_battery(5)
    with closing(Planner("highs", time_limit_s=4)) as planner:
        wait_for(lambda: planner.plan(problem).failure is None)
        (worker,) = set(psutil.Process().children()) - before
        worker.suspend()
        plan_despite(planner, "was killed")
        assert not worker.is_running()
        wait_for(lambda: planner.plan(problem).failure is None)
    assert set(psutil.Process().children()) == before


def test_a_cbc_that_does_not_run_gives_way_to_the_one_in_pulp_and_then_to_highs(
    tmp_path, monkeypatch, caplog
):
    (tmp_path / "cbc").write_text("not a program")
    (tmp_path / "cbc").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "pulp" in cbc.find_cbc().path
    monkeypatch.setattr(cbc, "find_spec", lambda name: None)
    with closing(Planner("cbc")) as planner:
        plan = planner.plan(one_battery(5))
    assert (plan.status, plan.failure) == ("optimal", None)
    assert "planning with HiGHS" in caplog.text
