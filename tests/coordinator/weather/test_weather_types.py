import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from threading import Event

import numpy as np
import pytest

from airobe_coordinator.weather import broadcaster as broadcaster_module
from airobe_coordinator.weather.broadcaster import WeatherBroadcaster
from airobe_coordinator.weather.clusters import day_profiles, fit_types, warped_distances
from airobe_coordinator.weather.kmeans import WARP_STEPS, ClusteringError
from airobe_core.database import Database
from airobe_core.messages import MAX_WEATHER_ROWS, WEATHER_TYPES, Weather, WeatherHistory
from airobe_core.slots import HOUR_S
from airobe_core.timetable import TimeTable
from support.synthetic_site import synthetic_site

FIRST = date(2025, 4, 7)
SITE = synthetic_site(60, first=FIRST)
PROFILES = day_profiles(SITE.weather, SITE.slots, [FIRST + timedelta(days=day) for day in range(60)])


@pytest.fixture(scope="module")
def types():
    return fit_types(PROFILES[:40])


@pytest.fixture
def fits(monkeypatch, types):
    """Spares each test the seconds of clustering, and counts the fits."""
    calls = []
    monkeypatch.setattr(broadcaster_module, "fit_types", lambda profiles: calls.append(profiles) or types)
    return calls


def broadcaster_knowing(days, database=None, executor=None):
    broadcaster = WeatherBroadcaster(SITE.slots, database or Database(None), executor)
    broadcaster.update(SITE.weather.between(SITE.at(0), SITE.at(days)))
    return broadcaster


def forecast_like(model_day, day):
    source = SITE.weather.between(SITE.at(model_day), SITE.at(model_day + 1))
    return TimeTable(SITE.at(day), HOUR_S, {f"{name}_forecast": x for name, x in source.columns.items()})


def kinds(messages):
    return [type(message) for message in messages]


def test_types_are_named_from_bright_to_dull(types):
    sun = SITE.weather.columns["irradiance_w_m2"].reshape(-1, 24).mean(axis=1)
    named = np.array(types.classify(PROFILES))
    means = [sun[named == name].mean() for name in WEATHER_TYPES]
    assert means == sorted(means, reverse=True)


def test_the_same_days_give_the_same_types(types):
    assert fit_types(PROFILES[:40]) == types


def test_distances_are_those_of_tslearn():
    program = (
        "import numpy as np; from tslearn.metrics import cdist_dtw\n"
        "x = np.random.default_rng(0).random((5, 12, 3))\n"
        f"print(*cdist_dtw(x[:3], x[3:], 'sakoe_chiba', {WARP_STEPS}).ravel())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", program], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )
    series = np.random.default_rng(0).random((5, 12, 3))
    assert warped_distances(series[:3], series[3:]).ravel() == pytest.approx([*map(float, printed.split())])


def test_a_day_needs_irradiance_but_not_humidity(types):
    brightest = PROFILES[[PROFILES[..., 2].sum(axis=1).argmax()] * 2].copy()
    brightest[0, :, 1] = brightest[1, :, 2] = np.nan
    assert types.classify(brightest) == ["sunny", None]


def test_days_that_are_all_alike_have_no_types():
    with pytest.raises(ClusteringError, match="alike"):
        fit_types(PROFILES[[0] * 20])


def test_a_coming_day_is_judged_by_its_forecast_or_yesterday_and_never_by_what_will_be(fits, types):
    named = types.classify(PROFILES)
    day = next(day for day in range(40, 58) if named[day] != named[day - 1])
    broadcaster = broadcaster_knowing(60)
    today = next(
        d for d in broadcaster.messages(SITE.at(day, 20))[-1].days if d.day == FIRST + timedelta(days=day)
    )
    assert (today.expected, today.observed) == (named[day - 1], None)
    assert broadcaster.expected_type(SITE.at(day, 20)) == named[day - 1]
    assert np.isfinite(fits[0]).all(axis=(1, 2)).sum() == day
    other = next(name for name in ("sunny", "rainy", "overcast") if name not in named[day - 1 : day + 1])
    broadcaster.update(forecast_like(named.index(other, 10), day))
    assert broadcaster.expected_type(SITE.at(day, 21)) == other


def test_weather_is_sent_when_there_is_news_and_history_seldom(fits):
    broadcaster = broadcaster_knowing(40)
    assert kinds(broadcaster.messages(SITE.at(40))) == [WeatherHistory, Weather]
    broadcaster.update(SITE.weather.between(SITE.at(39), SITE.at(40, 5)))
    assert broadcaster.messages(SITE.at(40, 5)) == []
    broadcaster.update(forecast_like(41, 41))
    assert kinds(broadcaster.messages(SITE.at(40, 13))) == [Weather]
    assert kinds(broadcaster.messages(SITE.at(40, 14), everything=True)) == [WeatherHistory, Weather]
    daily = [kind for day in range(41, 59) for kind in kinds(broadcaster.messages(SITE.at(day)))]
    assert (daily.count(Weather), daily.count(WeatherHistory), len(fits)) == (18, 1, 1)


def test_a_restart_keeps_the_weather_and_the_types(fits):
    database = Database(None)
    broadcaster = broadcaster_knowing(40, database)
    broadcaster.update(forecast_like(40, 40))
    before = broadcaster.messages(SITE.at(40))
    assert WeatherBroadcaster(SITE.slots, database).messages(SITE.at(40)) == before
    assert len(fits) == 1


def test_weather_goes_out_while_clustering_waits(fits):
    release = Event()
    with ThreadPoolExecutor(1) as executor:
        executor.submit(release.wait, 60)
        broadcaster = broadcaster_knowing(40, executor=executor)
        history, _ = broadcaster.messages(SITE.at(40))
        assert len(history.temperature_c) == 40 * 24 and not history.days
        release.set()
    assert len(broadcaster.messages(SITE.at(40, 1))[0].days) > 40


def test_failed_clustering_is_reported_and_the_weather_still_goes_out(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/nonexistent/python")
    broadcaster = broadcaster_knowing(40)
    assert kinds(broadcaster.messages(SITE.at(40))) == [WeatherHistory, Weather]
    assert "cannot find the weather types" in broadcaster.warnings[0]


def test_with_no_weather_or_a_few_days_there_are_no_types(fits):
    assert WeatherBroadcaster(SITE.slots, Database(None)).messages(SITE.at(5), everything=True) == []
    broadcaster = broadcaster_knowing(5)
    assert broadcaster.messages(SITE.at(5))[-1].days == [] and broadcaster.expected_type(SITE.at(5)) is None


def test_years_of_weather_take_bounded_room(fits):
    site, database = synthetic_site(900), Database(None)
    broadcaster = WeatherBroadcaster(site.slots, database)
    for day in range(0, 900, 100):
        broadcaster.update(site.weather.between(site.at(day), site.at(day + 100)))
    history, _ = WeatherBroadcaster(site.slots, database).messages(site.at(900))
    assert 390 * 24 < len(history.humidity_pct) <= MAX_WEATHER_ROWS and None not in history.humidity_pct
    assert database.read("SELECT count(*) FROM documents")[0][0] < 55


def test_weather_with_a_wrong_year_does_not_shut_out_later_weather(fits):
    database = Database(None)
    broadcaster = broadcaster_knowing(40, database)
    broadcaster.update(TimeTable(SITE.at(4000), HOUR_S, {"temperature_c": np.ones(24)}))
    broadcaster.update(SITE.weather.between(SITE.at(40), SITE.at(41)))
    expected = SITE.weather.values("temperature_c", SITE.at(40), 24)
    for each in (broadcaster, WeatherBroadcaster(SITE.slots, database)):
        assert each.messages(SITE.at(41))[-1].temperature_c[-24:] == pytest.approx(expected, abs=0.01)
