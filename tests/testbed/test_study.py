import re
import tomllib
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_agent.forecasting import paper_trees
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.reserve import Budgets, reserve_kw
from airobe_coordinator.weather.broadcaster import WeatherBroadcaster
from airobe_core.bands import Bands
from airobe_core.database import Database
from airobe_testbed.scenario import load_scenario
from airobe_testbed.study.budgets import Schedules, price_of_robustness_pct, surface
from airobe_testbed.study.claims import judge_claims
from airobe_testbed.study.page import write_study
from airobe_testbed.study.results import check_study, evaluate, forecast_test_period
from airobe_testbed.study.violations import drawn_harm_kw, real_harm_kw, violation_pct
from support.programs import run
from support.runs import small_scenario

ODD_NAME = "<b>$a_1$ & co"


@pytest.fixture(scope="module", autouse=True)
def small_grid():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "LEAVES": (7,),
            "LEAF_ROWS": (10,),
            "TREES": (30,),
            "FEWEST_TYPE_DAYS": 10,
        }.items():
            patch.setattr(paper_trees, name, value)
        yield


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Two sites with PV and one without, at positive prices, with a spike on the first test day."""
    path = small_scenario(tmp_path_factory.mktemp("scenario"), history_days=42, test_days=3)
    path.write_text(path.read_text().replace('id = "school"', f'id = "{ODD_NAME}"'))
    scenario = load_scenario(path)
    for prices in scenario.prices.columns.values():
        prices += 0.1
    scenario.histories["cottage"].columns["load_kw"][-60] = 40
    return evaluate(forecast_test_period(scenario, check_study(scenario, None)), None)


def verdicts(results):
    return {claim.paper: claim.verdict for claim in judge_claims(results)}


@pytest.mark.parametrize("name", ["pv", "load"])
def test_cost_never_falls_with_gamma_or_rises_with_theta(results, name):
    costs = surface(results.costs, f"gamma_{name}", f"theta_{name}").to_numpy()
    assert (np.diff(costs, axis=1) > -1e-5).all() and (np.diff(costs, axis=0) < 1e-5).all()
    assert costs[-1, 0] < costs[0, 0] < costs[0, -1]


def test_zero_budgets_are_the_deterministic_model_and_full_gamma_is_the_worst_case(results):
    trial, day = results.trial, results.day
    load, pv = trial.load.bands, trial.pv.bands
    costs = surface(results.costs, "gamma_pv", "gamma_load").to_numpy()
    with closing(Planner("highs")) as planner:
        problem = Schedules(trial, planner).problem(day, np.zeros(day.count))
        for cost, net_kw in ((costs[0, 0], load.mid - pv.mid), (costs[-1, -1], load.high - pv.low)):
            problem.tree.net_kw[0] = net_kw[day.index].sum(axis=0)
            plan = planner.plan(problem)
            assert cost == pytest.approx(plan.cost, abs=1e-4)


def test_what_is_paid_is_what_was_planned_when_the_forecast_comes_true(results):
    trial = results.trial
    load, pv = (replace(quantity, actual_kw=quantity.bands.mid) for quantity in (trial.load, trial.pv))
    with closing(Planner()) as planner:
        schedules = Schedules(replace(trial, load=load, pv=pv), planner)
        planned = schedules.plan(results.day, Budgets()).cost
        assert schedules.paid(results.day, Budgets()) == pytest.approx(planned)
        assert schedules.paid(results.day, Budgets(gamma_load=3)) >= planned - 1e-6


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), sites=st.integers(1, 6), name=st.sampled_from(["load", "pv"]))
def test_full_gamma_without_theta_has_no_violation_inside_the_bands(seed, sites, name):
    bands = Bands(*np.sort(np.random.default_rng(seed).uniform(0, 9, (3, sites, 4)), axis=0))
    harm_kw = drawn_harm_kw(name, bands)

    def chance_pct(gamma, theta):
        budgets = Budgets(**{f"gamma_{name}": gamma, f"theta_{name}": theta})
        return violation_pct(harm_kw, reserve_kw(bands, bands, budgets), bands)

    chances_pct = [chance_pct(gamma, 0) for gamma in range(sites + 1)]
    assert chances_pct == sorted(chances_pct, reverse=True)
    assert chances_pct[0] > chances_pct[-1] == 0
    assert chance_pct(sites, sites) == pytest.approx(100, abs=0.1)


def test_real_violations_are_too_much_load_or_too_little_pv_and_nights_do_not_count():
    bands = Bands(*np.array([[[0, 1, 1, 1]], [[0, 2, 2, 2]], [[0, 3, 3, 3]]], float))
    actual_kw, reserve = np.array([[0, 0.5, 0.5, 4]]), np.ones(4)
    assert violation_pct(real_harm_kw("pv", bands, actual_kw), reserve, bands) == pytest.approx(200 / 3)
    assert violation_pct(real_harm_kw("load", bands, actual_kw), reserve, bands) == pytest.approx(100 / 3)


def test_a_dearer_plan_has_a_positive_price_even_for_a_community_that_earns():
    assert price_of_robustness_pct(110, 100) == price_of_robustness_pct(-90, -100) == 10


def test_the_study_scores_what_an_agent_would_have_forecast(results):
    trial, scenario = results.trial, results.trial.scenario
    site = SiteForecaster(ForecastSettings(method="paper"), scenario.slots, 7, Database(None))
    broadcaster = WeatherBroadcaster(scenario.slots, Database(None))
    assert len(trial.pv.variants) == 3
    for day in trial.days:
        broadcaster.update(scenario.known_weather(day.start_s))
        for message in broadcaster.messages(day.start_s):
            site.hear(message)
        forecasts = site.forecast(scenario.known_history("house-1", day.start_s), day.start_s, day.count)
        for quantity, bands in zip((trial.load, trial.pv), forecasts, strict=True):
            assert bands.high == pytest.approx(quantity.bands.high[0, day.slots])


def test_tables_score_against_measurements_that_are_not_cleaned(results):
    tables = results.tables()
    rows = tables["day-ahead-forecasts.csv"].query("site == 'cottage' and quantity == 'load'")
    scored = tables["table2-load.csv"].set_index(["site", "weather_type"]).loc["cottage", "all"]
    errors = (rows.mid_kw - rows.actual_kw) / rows.actual_kw
    assert rows.actual_kw.max() == 40
    assert scored.wape_pct == pytest.approx(
        100 * (errors * rows.actual_kw).abs().sum() / rows.actual_kw.sum(), 0.01
    )
    assert scored.over_pct == pytest.approx(100 * errors[errors > 0].mean(), 0.05)
    assert scored.largest_pct == pytest.approx(100 * errors.abs().max(), 0.01)
    assert set(tables["table1-pv.csv"].site) == {"house-1", ODD_NAME, "all"}


def test_verdicts_follow_the_results(results):
    rising, free = "Cost rises with Γ.", "Θ leaves the violation probability unchanged."
    assert (verdicts(results)[rising], verdicts(results)[free]) == ("confirmed", "not confirmed")
    costs = results.costs.assign(cost=-results.costs.cost)
    robustness = results.robustness.assign(drawn_violation_pct=5.0)
    changed = verdicts(replace(results, costs=costs, robustness=robustness))
    assert (changed[rising], changed[free]) == ("not confirmed", "confirmed")
    assert changed["A model for each weather type is more accurate."] == "not comparable"


def test_the_page_holds_every_figure_and_keeps_names_as_text(results, tmp_path):
    page = write_study(tmp_path, results, judge_claims(results)).read_text(encoding="utf-8")
    assert page.count('src="data:image/svg+xml') == len(list(tmp_path.glob("*.svg"))) == 9
    assert sorted(re.findall(r'href="(.*?)"', page)) == sorted(path.name for path in tmp_path.glob("*.csv"))
    for text in (page, (tmp_path / "figure4-pv.svg").read_text(encoding="utf-8")):
        assert "&lt;b&gt;$a_1$ &amp; co" in text and ODD_NAME not in text


def test_a_lone_site_with_quarter_hours_and_neither_pv_weather_nor_battery(tmp_path):
    path = small_scenario(tmp_path, sites=["cottage"], history_days=17, test_days=2, slot_minutes=15)
    path.write_text(re.sub(r"weather = .*\n", "", path.read_text()))
    day = tomllib.loads(path.read_text())["test_start"] + timedelta(days=1)
    done = run("airobe", "study", path, "--out", tmp_path / "study", "--day", day)
    assert done.returncode == 0, done.stderr
    assert (
        "Forecasts: 1/1" in done.stderr and "No site has PV" in done.stderr and "Warning" not in done.stderr
    )
    assert f"Planned cost of {day}" in (tmp_path / "study/figure5-costs.svg").read_text(encoding="utf-8")
    assert list(pd.read_csv(tmp_path / "study/table2-load.csv").weather_type) == ["all", "all"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "study"], ".csv: the forecaster needs 16 days of pv_kw before test_start"),
        (["--out", "study", "--day", "1999-01-01"], "--day 1999-01-01 is not a test day; choose from"),
        (["--out", "scenario.toml"], "scenario.toml: cannot write there"),
    ],
)
def test_bad_input_is_refused_with_its_mend(tmp_path, flags, message):
    refused = run("airobe", "study", small_scenario(tmp_path), *flags, cwd=tmp_path)
    assert refused.returncode == 2 and message in refused.stderr and "Traceback" not in refused.stderr
