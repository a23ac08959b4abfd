import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_agent.forecasting import paper_trees
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.forecasting.paper_cleaning import cleaned, night
from airobe_agent.forecasting.paper_model import TYPE_COLUMN, Lesson
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_core.database import Database
from airobe_core.messages import WeatherDay, WeatherHistory
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import TimeTable

SLOTS = Slots(60, "Europe/Stockholm")
FIRST_DAY = date(2025, 5, 1)
START_S = SLOTS.midnight(FIRST_DAY)
HOURS = np.arange(24)
ARCH = np.maximum(np.cos((HOURS - 12) * np.pi / 12), 0).round(6)
MODEL_KEY = "forecast/load_kw/60/paper"


@pytest.fixture(autouse=True)
def small_grid(monkeypatch):
    monkeypatch.setattr(paper_trees, "LEAVES", (7,))
    monkeypatch.setattr(paper_trees, "LEAF_ROWS", (10,))
    monkeypatch.setattr(paper_trees, "TREES", (2, 60))


def history(days, brightness=1.0):
    noise = np.random.default_rng(1).uniform(0.9, 1.1, (2, days, 24))
    load_kw = (1 + 2 * (HOURS == 18)) * noise[0]
    pv_kw = 5 * ARCH * noise[1] * np.reshape(brightness, (-1, 1))
    return TimeTable(START_S, 3600, {"load_kw": load_kw.ravel(), "pv_kw": pv_kw.ravel()})


def forecaster(database=None, pv_peak_kw=None, executor=None, slots=SLOTS):
    method = ForecastSettings(method="paper")
    return SiteForecaster(method, slots, pv_peak_kw, database or Database(None), executor)


def tomorrow(site, known):
    return site.forecast(known, known.end_s, 24)


def weather(now_s, days=(), **columns):
    return WeatherHistory(time=now_s, start=START_S, days=days, **columns)


def assert_sound(bands, count):
    assert bands.mid.shape == (count,)
    assert (bands.low >= 0).all() and (bands.low <= bands.mid).all() and (bands.mid <= bands.high).all()


def test_spikes_and_short_gaps_are_mended_but_peaks_and_long_gaps_stay():
    true_kw = history(30).columns["load_kw"]
    power_kw = true_kw.copy()
    power_kw[100], power_kw[200], power_kw[300:310] = 50, np.nan, np.nan
    mended_kw = cleaned(power_kw, 24, np.ones(len(power_kw), bool))
    assert mended_kw[[100, 200]] == pytest.approx((true_kw[[99, 199]] + true_kw[[101, 201]]) / 2)
    assert np.isnan(mended_kw[300:310]).all()
    assert (mended_kw[18::24] > 2.5).sum() == 29  # the 30th is in the long gap
    assert power_kw[100] == 50


def test_a_rare_cloudy_day_is_no_outlier():
    pv_kw = history(30, np.r_[np.ones(29), 0.2]).columns["pv_kw"]
    dark = night(pv_kw, 24)
    assert (dark == np.tile(ARCH == 0, 30)).all()
    assert (cleaned(pv_kw, 24, ~dark) == pv_kw).all()


def test_it_learns_the_evening_peak_and_keeps_the_night_dark():
    load, pv = tomorrow(forecaster(pv_peak_kw=5), history(40))
    assert load.mid == pytest.approx(1 + 2 * (HOURS == 18), abs=0.3)
    assert pv.mid == pytest.approx(5 * ARCH, abs=0.5)
    assert (pv.high[ARCH == 0] == 0).all()
    assert 0.6 < np.median(load.low) < 0.97 and 1.03 < np.median(load.high) < 1.4  # the noise is 10%


def test_the_grid_search_rejects_too_few_trees_and_a_rare_type_borrows_the_pooled_model():
    known, types = history(50), np.repeat(np.where(np.arange(50) % 10, 0.0, 3.0), 24)
    lesson = Lesson.of(known, "load_kw", SLOTS, TimeTable(START_S, 3600, {TYPE_COLUMN: types}), known.end_s)
    model = lesson.learn()
    assert {name: trio.choice.trees for name, trio in model.trios.items()} == {"pooled": 60, "sunny": 60}
    sunny, rainy, unknown = (
        model.forecast(known, TimeTable(known.end_s, 3600, {TYPE_COLUMN: np.full(24, kind)}))
        for kind in (0, 3, np.nan)
    )
    assert (rainy == unknown).all() and (sunny != unknown).any()


@pytest.mark.parametrize(("expected", "noon_kw"), [("sunny", 5), ("rainy", 1)])
def test_the_expected_type_chooses_the_model(expected, noon_kw):
    sunny = np.random.default_rng(0).permutation(60) % 2 == 0
    known, site = history(60, np.where(sunny, 1, 0.2)), forecaster(pv_peak_kw=5)
    days = [
        WeatherDay(day=FIRST_DAY + timedelta(day), observed="sunny" if sunny[day] else "rainy")
        for day in range(60)
    ]
    days.append(WeatherDay(day=FIRST_DAY + timedelta(60), expected=expected))
    site.hear(weather(known.end_s, days, temperature_c=[10] * 60 * 24))
    assert tomorrow(site, known)[1].mid[12] == pytest.approx(noon_kw, rel=0.2)


def test_recent_history_stands_in_beyond_the_weather_forecast():
    brightness = np.r_[np.random.default_rng(0).uniform(0.2, 1, 40), 0.25]
    known, site = history(40, brightness[:40]), forecaster(pv_peak_kw=5)
    site.hear(
        weather(known.end_s, irradiance_w_m2_forecast=np.outer(brightness, 900 * ARCH).ravel().tolist())
    )
    _, pv = site.forecast(known, known.end_s, 48)
    assert pv.mid[12] == pytest.approx(1.25, abs=0.5)
    assert pv.mid[36] == pytest.approx(3, abs=1)


def test_what_comes_after_the_start_is_never_read():
    known = history(31)
    before = known.between(START_S, START_S + 30 * DAY_S)
    assert (
        forecaster().forecast(known, before.end_s, 24)[0].mid == tomorrow(forecaster(), before)[0].mid
    ).all()


def test_a_restart_uses_the_stored_model_until_it_is_four_weeks_old(tmp_path):
    database = Database(tmp_path / "agent.sqlite")
    first, _ = tomorrow(forecaster(database), history(60))
    stored = database.get(MODEL_KEY)
    again, _ = tomorrow(forecaster(database), history(60))
    assert (first.high == again.high).all()
    tomorrow(forecaster(database), history(87))
    assert database.get(MODEL_KEY) == stored
    tomorrow(forecaster(database), history(88))
    assert database.get(MODEL_KEY) != stored


def test_a_damaged_model_is_set_aside_and_trained_again():
    database = Database(None)
    first, _ = tomorrow(forecaster(database), history(30))
    stored = database.get(MODEL_KEY)
    database.put(MODEL_KEY, stored[:500] + b"?" + stored[501:])
    again, _ = tomorrow(forecaster(database), history(30))
    assert (first.mid == again.mid).all()
    assert "set aside" in database.warnings[0]


def test_forecasts_go_on_while_the_executor_is_busy():
    database, release = Database(None), threading.Event()
    with ThreadPoolExecutor(1) as executor:
        executor.submit(release.wait, 60)
        site = forecaster(database, executor=executor)
        meanwhile, _ = tomorrow(site, history(30))
        release.set()
    assert database.get(MODEL_KEY) is None
    assert meanwhile.mid[18] == pytest.approx(3, rel=0.2)
    assert (tomorrow(site, history(30))[0].mid == tomorrow(forecaster(), history(30))[0].mid).all()


def test_a_failed_training_is_a_warning(monkeypatch):
    monkeypatch.setattr(paper_trees, "LEAVES", (0,))
    site = forecaster()
    assert_sound(tomorrow(site, history(30))[0], 24)
    assert "could not be trained" in site.warnings[0]


@settings(max_examples=15)
@given(
    days=st.sampled_from([0, 1, 15, 17, 25]),
    minutes=st.sampled_from([15, 60]),
    gaps=st.sampled_from([0, 0.3, 0.95, 1]),
    scale=st.sampled_from([0, 1, 1e5]),
    silence_days=st.sampled_from([0, 3, 20]),
)
def test_any_history_gives_ordered_bands(days, minutes, gaps, scale, silence_days):
    slots, known = Slots(minutes, SLOTS.timezone), history(days).resampled(60 * minutes)
    lost = np.random.default_rng(0).random(len(known)) < gaps
    columns = {name: np.where(lost, np.nan, scale * values) for name, values in known.columns.items()}
    site = forecaster(pv_peak_kw=5, slots=slots)
    start_s = known.end_s + silence_days * DAY_S + 5 * 3600
    for bands in site.forecast(replace(known, columns=columns), start_s, 40):
        assert_sound(bands, 40)
    assert not site.warnings
