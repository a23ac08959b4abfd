import numpy as np
import pytest

from airobe_coordinator.control.day_ahead import DayAhead
from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.control.risk import RiskTuner
from airobe_core.database import Database


def live(tuner, risk, days, sites=lambda day: 8, bias=0.0, correlation=0.0, scale=1.0):
    """Each day's share of violations, where the bands know nothing of bias, correlation or scale."""
    random, shares = np.random.default_rng(5), []
    for day in range(days):
        count = sites(day)
        bands = np.zeros((count, 2, 3, 24))
        bands[:, 0] = 5 + np.array([-1.28, 0, 1.28])[:, None]
        outlook = Outlook(86_400 * day, 3600, [str(n) for n in range(count)], bands)
        levels = tuner.choose(outlook, risk)
        protected_kw = outlook.median_kw.sum(axis=0) + levels.reserve_kw(outlook)
        noise = np.sqrt(correlation) * random.normal(size=24) + np.sqrt(1 - correlation) * random.normal(
            size=(count, 24)
        )
        net_kw = 5 + bias + scale * noise
        tuner.learn(DayAhead(outlook, levels, protected_kw, protected_kw), net_kw)
        shares.append((net_kw.sum(axis=0) > protected_kw).mean())
    return np.array(shares), levels.reported(outlook)


@pytest.mark.parametrize(
    ("risk", "errors"),
    [
        (0.1, {}),
        (0.05, {"correlation": 0.9}),
        (0.25, {"bias": 0.6}),
        (0.1, {"scale": 2, "sites": lambda day: 1}),
        (0.1, {"sites": lambda day: (3, 30, 10)[day // 20]}),
    ],
)
def test_the_risk_asked_is_the_risk_realised(risk, errors):
    shares, _ = live(RiskTuner(Database(None), risk), risk, 60, **errors)
    assert shares.mean() == pytest.approx(risk, abs=0.02)


def test_correlated_errors_take_more_gamma_and_forecasts_that_are_too_high_take_theta():
    apart, together, high = (
        live(RiskTuner(Database(None), 0.1), 0.1, 20, **errors)[1]
        for errors in ({}, {"correlation": 0.9}, {"bias": -1})
    )
    assert together["gamma_load"] > 2 * apart["gamma_load"] > 0 == apart["theta_load"]
    assert high["theta_load"] > 0 == high["gamma_load"]


@pytest.mark.parametrize(("most", "hours"), [(20, {11, 13}), (19, {12})])
def test_error_paths_are_moved_an_hour_each_way_where_there_is_room(most, hours):
    tuner = RiskTuner(Database(None), 0.1)
    live(tuner, 0.1, 10, bias=10 * (np.arange(24) == 12))
    paths = tuner.error_paths(most, 24, 3600)
    assert len(paths) == 10 * len(hours) and set(paths.argmax(axis=1)) == hours


def test_what_was_learnt_outlasts_a_restart():
    database = Database(None)
    tuner = RiskTuner(database, 0.1)
    shares, _ = live(tuner, 0.1, 10, bias=1)
    tuner.save()
    restarted = RiskTuner(database, 0.1)
    assert restarted.realised_risk == pytest.approx(shares.mean())
    assert (
        live(restarted, 0.1, 1)[1]
        == live(tuner, 0.1, 1)[1]
        != live(RiskTuner(Database(None), 0.1), 0.1, 1)[1]
    )
