import shutil

import numpy as np
import pandas as pd
import pytest

from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.runs import load_run, write_run
from airobe_testbed.scenario import load_scenario
from support.programs import run
from support.runs import checked, played, small_scenario, table

MARKET = "[market]\nshortfall_penalty = 0.09\nsurplus_penalty = 0.01\n"


def in_process(path, days, **control):
    scenario = load_scenario(path)
    return backtest(scenario, Strategy(control=control), scenario.slots_to_run(days))


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return small_scenario(tmp_path_factory.mktemp("scenario"), extra=MARKET)


def test_compare_puts_every_strategy_between_idle_and_perfect_foresight(scenario, tmp_path):
    # To the scenario's end: before it, a strategy has paid for energy that is still in its batteries.
    result = run("airobe", "compare", scenario, "--out", tmp_path)
    assert result.returncode == 0 and "perfect foresight" in result.stdout, result.stderr
    cost = pd.read_csv(tmp_path / "compare.csv", index_col="strategy").cost
    assert cost["perfect foresight"] < cost["adaptive"] < cost["day-ahead"] < cost["idle"]
    for name in ("idle", "self-consumption"):
        summary = checked(scenario, tmp_path / name)
        assert summary["cost"] == pytest.approx(summary["baselines"][name])
        assert not (tmp_path / name / "forecasts.csv").exists()
        community = table(tmp_path / name / "community.csv")
        assert community.protected_kw.isna().all()
        assert community.committed_kw[24:].to_numpy() == pytest.approx(community.net_kw[:-24].to_numpy())


@pytest.mark.parametrize("strategy", ["day-ahead", "adaptive"])
def test_what_a_controller_may_not_yet_know_changes_nothing(tmp_path, strategy):
    original = small_scenario(tmp_path / "a", ("house-1", "school"), MARKET, history_days=30)
    changed = shutil.copytree(original.parent, tmp_path / "b") / original.name
    now, tomorrow = "2025-05-13T10:00:00Z", "2025-05-13T22:00:00Z"  # noon of the second day, and its end
    for path in changed.parent.rglob("*.csv"):
        rows = table(path).astype(float)
        for column in rows:
            known_early = "price" in column or "forecast" in column
            unknown = rows.index >= tomorrow if known_early else rows.index > now
            unknown |= (rows.index == now) & (path.stem == "weather" and not known_early)
            rows.loc[unknown, column] = rows.loc[unknown, column] * 0.5 + 0.25
        rows.to_csv(path)
    before, after = (in_process(path, 2, strategy=strategy) for path in (original, changed))
    for column in ("battery_kw", "curtailed_kw"):
        assert np.array_equal(before.sites[column][:, :37], after.sites[column][:, :37])
    for column in ("committed_kw", "protected_kw"):
        assert np.array_equal(before.community[column], after.community[column])
    assert np.array_equal(before.forecasts["load"].high, after.forecasts["load"].high)
    assert before.summary.cost != after.summary.cost


def test_the_midnight_promises_do_not_see_the_days_first_measurement(scenario, tmp_path):
    changed = shutil.copytree(scenario.parent, tmp_path / "b") / scenario.name
    rows = table(changed.parent / "sites/school.csv")
    rows.loc["2025-05-11T22:00:00Z", "load_kw"] += 20
    rows.to_csv(changed.parent / "sites/school.csv")
    before, after = (in_process(path, 1).community for path in (scenario, changed))
    assert all(np.array_equal(before[name], after[name]) for name in ("committed_kw", "protected_kw"))
    assert before["grid_kw"][0] != after["grid_kw"][0]


def test_any_budget_flag_fixes_them_all(scenario, tmp_path):
    summary = played(
        "backtest", scenario, tmp_path, "--days", 1, "--strategy", "day-ahead", "--gamma-load", 3
    )
    assert list(summary["budgets"].values()) == [
        {"gamma_pv": 0, "theta_pv": 0, "gamma_load": 3, "theta_load": 0}
    ]
    bands = table(tmp_path / "forecasts.csv").groupby(["quantity", "time"]).sum()
    expected_kw = bands.high_kw["load"] - bands.mid_kw["pv"]
    assert table(tmp_path / "community.csv").protected_kw.to_numpy() == pytest.approx(expected_kw.to_numpy())


def test_quarter_hours_and_a_community_with_no_history_run(tmp_path):
    path = small_scenario(tmp_path / "scenario", history_days=0, test_days=1, slot_minutes=15)
    write_run(tmp_path / "run", in_process(path, None))
    summary = checked(path, tmp_path / "run")
    assert summary["slots"] == 96 and summary["cost"] < summary["baselines"]["idle"]


@pytest.mark.parametrize("hours_cut", [0, 3])
def test_nothing_is_kept_for_a_day_that_the_scenario_does_not_have(tmp_path, hours_cut):
    path = small_scenario(tmp_path, ("house-1", "flats", "grocery"), test_days=2)
    prices = table(tmp_path / "prices.csv").assign(import_price=0.3, export_price=0.0)
    evening = prices.index.str[11:13].isin(["17", "18"])
    prices.loc[evening, "import_price"] = 0.05  # it pays to stock up for the next day
    prices.to_csv(tmp_path / "prices.csv")
    going_on = in_process(path, 1)
    prices[prices.index < f"2025-05-12T{22 - hours_cut}"].to_csv(tmp_path / "prices.csv")
    ending = in_process(path, None)
    assert np.array_equal(going_on.sites["battery_kw"][:, :13], ending.sites["battery_kw"][:, :13])
    last = 23 - hours_cut
    assert ending.sites["energy_kwh"][:, last].sum() < going_on.sites["energy_kwh"][:, last].sum() - 5


def test_adaptive_overruns_a_tight_limit_less_than_a_deterministic_plan(tmp_path):
    path = small_scenario(tmp_path, ("house-2", "flats", "grocery"), "[grid]\nimport_limit_kw = 19\n")
    deterministic = in_process(path, 2, strategy="day-ahead", gamma_load=0).summary
    assert in_process(path, 2).summary.overrun_kwh < deterministic.overrun_kwh / 2


def test_a_run_opens_as_it_was_written(scenario, tmp_path):
    written = in_process(scenario, 1)
    write_run(tmp_path, written)
    opened = load_run(tmp_path)
    assert opened.summary == written.summary
    assert opened.sites["battery_kw"] == pytest.approx(written.sites["battery_kw"], abs=1e-6)
    assert opened.forecasts["pv"].high == pytest.approx(written.forecasts["pv"].high, abs=1e-6)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--risk", 10], "--risk"),
        (["--risk", 0.1, "--gamma-pv", 1], "not both"),
        (["--gamma-pv", 4], "above the 3 sites"),
        (["--days", 400], "lower --days"),
        (["--faults", 'kind = "cut-link"\nsite = "scool"'], "did you mean 'school'"),
        (["--faults", 'kind = "loss"'], "needs share"),
    ],
)
def test_bad_input_is_named_without_a_traceback(scenario, tmp_path, flags, complaint):
    if flags[0] == "--faults":
        (tmp_path / "faults.toml").write_text(f"[[faults]]\nat_hour = 1\nhours = 1\n{flags[1]}\n")
        flags = ["--faults", tmp_path / "faults.toml"]
    result = run("airobe", "backtest", scenario, "--out", tmp_path / "out", *flags)
    assert result.returncode == 2 and complaint in result.stderr and "Traceback" not in result.stderr
