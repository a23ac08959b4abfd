import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from airobe_core.errors import InputError
from airobe_testbed.cli import app
from support.programs import run

CASES = Path(__file__).parents[1] / "cases"
EXPECTED = json.loads((CASES / "plan-expected.json").read_text())
NETWORKS = json.loads((CASES / "network-expected.json").read_text())
MANUAL = Path(__file__).parents[2] / "docs" / "planner.md"


def plan(path, *flags):
    return CliRunner().invoke(app, ["plan", str(path), *flags], catch_exceptions=False).stdout


def example():
    """The problem file that the manual shows."""
    return json.loads(MANUAL.read_text().split('```json title="problem.json"')[1].split("```")[0])


def changed(problem, keys, value):
    *parents, last = keys
    place = problem
    for key in parents:
        place = place[key]
    place[last] = value
    return problem


def saved(folder, problem):
    path = folder / "problem.json"
    path.write_text(json.dumps(problem))
    return path


@pytest.mark.parametrize("solver", ["cbc", "highs"])
@pytest.mark.parametrize("name", EXPECTED)
def test_known_problems_get_their_known_cost_and_reserve(name, solver):
    path = CASES / "plan" / f"{name}.json"
    result, sites = (
        json.loads(plan(path, "--json", "--solver", solver)),
        json.loads(path.read_text())["sites"],
    )
    assert (result["status"], result["gap"]) == ("optimal", 0)
    assert result["cost"] == pytest.approx(EXPECTED[name]["cost"], abs=1e-4)
    assert result["reserve_kw"] == pytest.approx(EXPECTED[name]["reserve_kw"], abs=1e-4)
    grid_kw = np.array(result["reserve_kw"])
    for site in sites:
        planned = result["sites"][site["id"]]
        grid_kw += np.sum([site["load_kw"]["mid"], planned["battery_kw"], planned["curtailed_kw"]], axis=0)
        grid_kw -= site["pv_kw"]["mid"] if "pv_kw" in site else 0
    assert result["grid_kw"] == pytest.approx(grid_kw, abs=1e-6)


@pytest.mark.parametrize("name", NETWORKS)
def test_known_networks_get_their_known_cost_and_every_store_is_in_the_answer(name):
    path = CASES / "network" / f"{name}.json"
    result, problem = json.loads(plan(path, "--json")), json.loads(path.read_text())
    assert (result["status"], result["gap"], result["violations"]) == ("optimal", 0, [])
    assert result["cost"] == pytest.approx(NETWORKS[name]["cost"], abs=1e-4)
    grid_kw = np.array(result["reserve_kw"])
    for site in problem["sites"]:
        planned = result["sites"][site["id"]]
        stores_kw = [planned["stores"][store["id"]]["power_kw"] for store in site.get("stores", [])]
        grid_kw += np.sum(
            [site["load_kw"]["mid"], planned["battery_kw"], planned["curtailed_kw"], *stores_kw], axis=0
        )
        grid_kw -= site["pv_kw"]["mid"] if "pv_kw" in site else 0
    assert result["grid_kw"] == pytest.approx(grid_kw, abs=1e-6)


def test_the_manual_shows_the_table_that_is_printed(tmp_path):
    lines = [line for line in plan(saved(tmp_path, example())).splitlines() if not line.startswith("Status")]
    assert len(lines) == 9 and set(lines) <= set(MANUAL.read_text().splitlines())


def test_the_table_says_which_limit_is_passed(tmp_path):
    problem = changed(example(), ["grid"], {"import_limit_kw": 0})
    output = plan(saved(tmp_path, changed(problem, ["sites", 0, "battery", "max_discharge_kw"], 0.1)))
    assert "Status: limits-exceeded" in output and "The import limit is passed in 2 of 4 slots" in output


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["export_price"], [0.1], "export_price has 1 values but import_price has 4"),
        (["sites", 1, "load_kw", "mid"], [1, 1], r"\(flat\).load_kw.mid has 2 values"),
        (["sites", 0, "pv_kw", "low", 1], 99, "pv_kw, slot 1 .* low <= mid <= high"),
        (["sites", 1, "id"], "house", "'house' is used 2 times"),
        (["budget", "gamma_pv"], 3, "gamma_pv is 3 but there are 2 sites"),
        (["budget", "gamma_pv"], [1, 1], "gamma_pv has 2 values"),
        (["budget", "gamma_pv"], [], "gamma_pv has 0 values"),
        (["budget", "gamma_pv"], True, "gamma_pv.*number"),
        (["budget", "gamma_pv"], -1, "gamma_pv: "),
        (["sites", 0, "battery", "final_kwh"], 99, "final_kwh is above capacity_kwh"),
        (["sites", 0, "batery"], {}, "batery"),
        (["import_price"], [0.1] * 701, "import_price.*700"),
        (["sites"], [], "sites"),
        (["start"], "2025-06-02T10:00", "start"),
    ],
)
def test_a_mistake_is_named(tmp_path, keys, value, message):
    with pytest.raises(InputError, match=f"problem.json: .*{message}"):
        plan(saved(tmp_path, changed(example(), keys, value)))


def test_bad_input_ends_with_status_2_and_no_traceback(tmp_path):
    done = run("airobe", "plan", tmp_path / "missing.json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "missing.json" in done.stderr and "Traceback" not in done.stderr


def places(value, keys=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, child in children:
        yield (*keys, key)
        yield from places(child, (*keys, key))


numbers = st.sampled_from([0, 1e-300, 1e-9, 0.1, 1, 1e6, -1e6]) | st.floats(-10, 10)
anything = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
)


@settings(max_examples=150)
@given(st.data())
def test_a_mangled_file_is_planned_or_refused(tmp_path_factory, data):
    problem = example()
    for _ in range(data.draw(st.integers(1, 2))):
        changed(problem, data.draw(st.sampled_from(list(places(problem)))), data.draw(numbers | anything))
    path = saved(tmp_path_factory.mktemp("plan"), problem)
    try:
        result = json.loads(plan(path, "--json"))
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert result["failure"] is None and np.isfinite([result["cost"], result["gap"]]).all()
        assert result["status"] in plan(path)
