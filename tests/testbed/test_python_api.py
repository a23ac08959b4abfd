"""`import airobe`, and the examples that use it."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import airobe
from support.runs import checked, small_scenario, table

TESTS = Path(__file__).parents[1]
FLAT = {"source": "time-of-use", "import_price": 0.3}
TIMES = pd.date_range("2025-03-28", periods=48 * 4, freq="30min", tz="Europe/Stockholm")
HOME = pd.DataFrame({"load_kw": 1.0, "pv_kw": 0.0}, TIMES)


def test_every_public_name_is_there_and_in_the_reference():
    reference = (TESTS.parent / "docs/python.md").read_text()
    for name in airobe.__all__:
        assert getattr(airobe, name).__doc__
        assert f"`{name}" in reference


def test_a_backtests_tables_are_its_files(tmp_path):
    path = small_scenario(tmp_path)
    result = airobe.backtest(str(path), days=1, out=tmp_path / "run")
    assert result.summary == checked(path, tmp_path / "run")
    for name in ("sites", "community", "forecasts"):
        written, given = table(tmp_path / f"run/{name}.csv"), getattr(result, name)
        assert (pd.to_datetime(written.index) == given.index).all()
        pd.testing.assert_frame_equal(written.set_index(given.index), given, atol=1e-6)
    assert result.loads.empty


def test_a_scenario_from_dataframes_with_a_tariff_across_a_clock_change():
    tariff = FLAT | {"periods": [{"start": "00:30", "end": "05:30", "import_price": 0.1}], "vat_pct": 25}
    scenario = airobe.make_scenario(
        {"my/home": HOME}, tariff, timezone="Europe/Stockholm", test_start="2025-03-30"
    )
    result = airobe.backtest(scenario, days=1, strategy="idle")
    assert result.cost == pytest.approx(1.25 * (4 * 0.1 + 19 * 0.3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"histories": {"a": HOME.reset_index(drop=True)}}, "index it by each row's start"),
        ({"histories": {"a": HOME.rename(columns={"load_kw": "x"})}}, "load_kw"),
        ({"histories": {"a": HOME[2:10]}}, "two days"),
        ({"timezone": "Mars"}, "not a time zone"),
        ({"sites": {"b": {}}}, "not among the histories"),
        ({"sites": {"a": {"battery": {"capacity": 1}}}}, "did you mean capacity_kwh"),
        ({"prices": FLAT | {"import_prise": 1}}, "prices.import_prise: unknown key"),
        ({"prices": {"source": "nordpool", "area": "SE3"}}, "asks no live service"),
    ],
)
def test_bad_dataframes_and_keys_are_explained(changes, message):
    with pytest.raises(airobe.InputError, match=message):
        airobe.make_scenario(**{"histories": {"a": HOME}, "prices": FLAT, "timezone": "UTC"} | changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 0}, "whole number"),
        ({"strategi": "idle"}, "unknown option"),
        ({"controller": object()}, "no method plan"),
        ({"controller": dict}, "not its class"),
        ({"forecaster": "nobody"}, "no package has the entry point"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(airobe.InputError, match=message):
        airobe.backtest(airobe.make_scenario({"a": HOME}, FLAT, timezone="UTC"), **options)


def test_a_plan_from_a_dict_of_arrays_is_that_of_its_file():
    path = TESTS / "cases/network/everything.json"
    problem = json.loads(path.read_text())
    plan = airobe.plan(problem | {"import_price": pd.Series(problem["import_price"])})
    assert plan.cost == pytest.approx(airobe.plan(path).cost)
    net_kw = sum(
        np.subtract(s["load_kw"]["mid"], s["pv_kw"]["mid"] if s.get("pv_kw") else 0) for s in problem["sites"]
    )
    moved_kw = (
        pd.concat([plan.sites.battery_kw, plan.sites.curtailed_kw, plan.stores.power_kw])
        .groupby(level=0)
        .sum()
    )
    assert plan.community.grid_kw.to_numpy() == pytest.approx(net_kw + moved_kw + plan.community.reserve_kw)


def test_the_examples_are_short_and_together_beat_idle_batteries():
    files = [TESTS.parent / f"examples/own_{kind}.py" for kind in ("controller", "forecaster")]
    assert all(len(file.read_text().splitlines()) < 50 for file in files)
    mpc, mean = (runpy.run_path(str(file)) for file in files)
    own = {"controller": mpc["PlainMPC"](), "forecaster": mean["MonthMean"]()}
    for example in (mpc, mean):
        summary = airobe.backtest(example["synthetic_home"](), days=1, **own).summary
        assert summary["tally"]["controller_failures"] == summary["tally"]["forecaster_failures"] == 0
        assert summary["cost"] < summary["baselines"]["idle"]


@pytest.mark.parametrize("rows", [HOME[::-1].tz_localize(None), pd.concat([HOME, HOME])])
def test_the_slot_and_the_start_do_not_depend_on_the_order_of_rows(rows):
    made, usual = (airobe.make_scenario({"a": t}, FLAT, timezone="Europe/Stockholm") for t in (rows, HOME))
    assert (made.spec.slot_minutes, made.spec.test_start) == (30, usual.spec.test_start)


@pytest.mark.parametrize("time_limit", [-1, 0, float("nan"), "5"])
def test_a_time_limit_that_is_none_is_refused(time_limit):
    with pytest.raises(airobe.InputError, match="time_limit: give"):
        airobe.plan(TESTS / "cases/network/cars.json", time_limit=time_limit)


def test_an_endless_time_limit_gives_the_optimum():
    assert airobe.plan(TESTS / "cases/network/cars.json", time_limit=float("inf")).status == "optimal"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: airobe.plan([s]), "problem: is a list"),
        (lambda s: airobe.backtest({"name": "x"}), "scenario: is a dict"),
        (lambda s: airobe.backtest(s, faults=[{"kind": "loss"}]), "faults: is a list"),
        (lambda s: airobe.load_scenario(s), "path: is a Scenario"),
        (lambda s: airobe.load_scenario(s.path, ["a"]), "changes: give a dict"),
        (lambda s: airobe.sweep(s, [5, 10]), "vary: give a dict"),
        (lambda s: airobe.sweep(s, {5: [10]}), "vary: give a dict"),
        (lambda s: airobe.sweep(s, {"risk": [0.1]}, battery_price="400"), "give a number"),
        (lambda s: airobe.make_scenario({"a": HOME}, FLAT, timezone="UTC", sites=[{}]), "sites: give"),
        (lambda s: airobe.make_scenario({"a": HOME}, FLAT, timezone="UTC", sites={"a": 9}), "sites: give"),
    ],
)
def test_arguments_of_the_wrong_type_are_explained(call, message):
    with pytest.raises(airobe.InputError, match=message):
        call(airobe.make_scenario({"a": HOME}, FLAT, timezone="UTC"))
