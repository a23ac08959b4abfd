import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_agent.forecasting import quantity
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_agent.forecasting.training import RETRAIN_DAYS, Trained
from airobe_core.database import Database
from airobe_core.messages import Weather
from airobe_core.timetable import TimeTable
from support.synthetic_site import PEAK_KW, synthetic_site

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MODEL = "forecast/load_kw/60/model"


def forecaster_for(site, database=None, peak_kw=PEAK_KW, executor=None):
    return SiteForecaster(ForecastSettings(), site.slots, peak_kw, database or Database(None), executor)


def rows(bands):
    return np.array([bands.low, bands.mid, bands.high])


def midnight_forecasts(site, forecaster, days, column):
    bands = [site.forecast(forecaster, site.at(day))[column == "pv_kw"] for day in days]
    actual = site.truth.values(column, site.at(days[0]), 24 * len(days))
    return np.hstack([rows(day)[:, :24] for day in bands]), actual


def coverage(bands, actual):
    return np.mean(((bands[0] <= actual) & (actual <= bands[2]))[actual > 0])


def error_kw(bands, actual):
    return np.mean(abs(bands[1] - actual))


@settings(max_examples=40)
@given(
    minutes=st.sampled_from([15, 30, 60]),
    timezone=st.sampled_from(["Europe/Stockholm", "Asia/Kolkata", "America/Santiago", "Australia/Lord_Howe"]),
    first=st.sampled_from([date(2025, 3, 6), date(2025, 3, 29), date(2025, 9, 5), date(2025, 10, 1)]),
    days=st.sampled_from([0, 1, 2, 7, 24]),
    gaps=st.sampled_from([0, 0.5, 0.97, 1]),
    factor=st.sampled_from([0, 1e-3, 1, 1e5]),
    weather=st.sampled_from([None, "", "_forecast"]),
)
def test_any_history_gives_valid_bands_to_the_end_of_tomorrow(
    minutes, timezone, first, days, gaps, factor, weather
):
    site = synthetic_site(days + 4, minutes, timezone, first)
    for values in site.truth.columns.values():
        values *= np.where(np.random.default_rng(0).random(len(values)) < gaps, np.nan, factor)
    forecaster = forecaster_for(site)
    if weather is not None:
        forecaster.hear(site.message(site.at(days + 1), weather))
    for hour in (0, 13, 23, 24, 37, 50):
        start_s = site.slots.floor(site.at(days, hour))
        for bands in site.forecast(forecaster, start_s):
            assert len(bands.message().mid) == site.slots.count(start_s, site.slots.day_start(start_s, 2))
    assert forecaster.warnings == []


def test_without_history_the_bands_are_wide_and_pv_sleeps_at_night():
    site = synthetic_site(3)
    load, pv = forecaster_for(site).forecast(TimeTable(0, 3600, {}), site.at(0), 48)
    assert (load.high > 5 * load.low).all() and (load.mid > 0).all()
    assert pv.high[12] > 0.8 * PEAK_KW and pv.low[12] == 0
    assert not pv.high[:5].any() and not pv.high[21:29].any()


@pytest.mark.parametrize(
    ("position", "lit_hours"),
    [
        ({}, range(9, 15)),
        ({"latitude": 55.6, "longitude": 13.0}, range(9, 15)),
        ({"latitude": 67.9, "longitude": 20.2}, []),
    ],
    ids=["Stockholm, by its time zone", "Malmö", "Kiruna"],
)
def test_a_new_site_expects_sun_only_while_it_is_up_at_midwinter(position, lit_hours):
    site = synthetic_site(3, first=date(2026, 12, 21))
    forecaster = SiteForecaster(ForecastSettings(**position), site.slots, PEAK_KW, Database(None))
    _, pv = site.forecast(forecaster, site.at(0))
    assert np.flatnonzero(pv.high[:24]).tolist() == list(lit_hours)
    assert pv.high.max() < 0.35 * PEAK_KW


def test_on_its_first_day_a_large_site_learns_its_size_within_hours():
    site = synthetic_site(3)
    site.truth.columns["load_kw"][:] *= 100
    forecaster = forecaster_for(site)
    site.forecast(forecaster, site.at(0))
    load, _ = site.forecast(forecaster, site.at(0, 2))
    assert load.mid.min() > 50


def test_a_site_without_pv_gets_no_pv_bands():
    site = synthetic_site(3)
    assert site.forecast(forecaster_for(site, peak_kw=None), site.at(1))[1] is None


@pytest.mark.parametrize("minutes", [15, 30, 60])
@pytest.mark.parametrize("first", [date(2025, 2, 28), date(2025, 9, 26)])
def test_over_a_clock_change_dinner_follows_the_clock_and_the_sun_does_not(minutes, first):
    site = synthetic_site(34, minutes, first=first)
    start_s = site.at(29)  # tomorrow has 23 or 25 hours
    load, pv = site.forecast(forecaster_for(site), start_s)
    times_s = site.slots.times(start_s, len(load.mid))
    assert len(times_s) != 2 * site.slots.per_day
    assert (load.mid > 2.5).tolist() == [site.slots.local(time_s).hour == 18 for time_s in times_s.tolist()]
    assert np.array_equal(pv.high > 0, site.truth.values("pv_kw", start_s, len(times_s)) > 0)


@pytest.mark.parametrize("column", ["load_kw", "pv_kw"])
def test_bands_hold_four_fifths_of_what_happens(column):
    site = synthetic_site(122)
    assert 0.75 < coverage(*midnight_forecasts(site, forecaster_for(site), range(60, 120), column)) < 0.85


def test_seeded_history_calibrates_the_very_first_forecast():
    found = []
    for seed in range(8):
        site = synthetic_site(62, seed=seed)
        forecaster = forecaster_for(site)
        forecaster.hear(site.message(site.at(61)))
        found.append(midnight_forecasts(site, forecaster, [60], "pv_kw"))
    assert 0.7 < coverage(*(np.hstack(part) for part in zip(*found, strict=True))) < 0.9


def test_bands_widen_when_a_site_turns_erratic():
    site = synthetic_site(92)
    site.truth.columns["load_kw"][50 * 24 :] *= np.random.default_rng(1).lognormal(0, 0.7, 42 * 24)
    bands, actual = midnight_forecasts(site, forecaster_for(site, peak_kw=None), range(50, 90), "load_kw")
    assert coverage(bands[:, :48], actual[:48]) < 0.6
    assert coverage(bands[:, 240:], actual[240:]) > 0.75


@pytest.mark.parametrize("past", ["_forecast", ""], ids=["old forecasts", "only observations"])
def test_a_weather_forecast_sharpens_pv_even_if_it_comes_after_training(past):
    site = synthetic_site(58)
    blind, told = forecaster_for(site), forecaster_for(site)
    site.forecast(told, site.at(49))
    told.hear(site.message(site.at(50), past))
    sun = site.weather.values("irradiance_w_m2", site.at(50), 7 * 24).tolist()
    told.hear(Weather(time=site.at(50), start=site.at(50), irradiance_w_m2_forecast=sun))
    without, with_it = (error_kw(*midnight_forecasts(site, f, range(50, 56), "pv_kw")) for f in (blind, told))
    assert with_it < 0.4 * without


def test_pv_bands_are_wide_where_the_weather_forecast_ends():
    site = synthetic_site(52)
    forecaster = forecaster_for(site)
    forecaster.hear(site.message(site.at(51)))
    _, pv = site.forecast(forecaster, site.at(50))
    today_kw, tomorrow_kw = (pv.high - pv.low).reshape(2, 24).sum(axis=1)
    assert tomorrow_kw > 3 * today_kw


def test_what_has_not_happened_yet_changes_nothing():
    site = synthetic_site(42)
    honest, tempted = forecaster_for(site), forecaster_for(site)
    honest.hear(site.message(site.at(40), ""))
    tempted.hear(site.message(site.at(42), ""))
    expected = site.forecast(honest, site.at(40, 9))
    found = tempted.forecast(site.truth, site.at(40, 9), 39)
    assert all(np.array_equal(rows(a), rows(b)) for a, b in zip(expected, found, strict=True))


@pytest.mark.parametrize("column", ["load_kw", "pv_kw"])
def test_the_morning_improves_and_narrows_the_forecast_of_noon(column):
    site, which = synthetic_site(62), column == "pv_kw"
    forecaster = forecaster_for(site)
    early, late = [], []
    for day in range(45, 60):
        early.append(rows(site.forecast(forecaster, site.at(day))[which])[:, 12])
        late.append(rows(site.forecast(forecaster, site.at(day, 12))[which])[:, 0])
    early, late = np.transpose(early), np.transpose(late)
    actual = site.truth.values(column, site.at(45, 12), 15 * 24)[::24]
    assert error_kw(late, actual) < 0.6 * error_kw(early, actual)
    assert np.mean(late[2] - late[0]) < 0.7 * np.mean(early[2] - early[0])


def test_a_dead_meter_does_not_drag_the_forecast_down():
    site = synthetic_site(52)
    for values in site.truth.columns.values():
        values[38 * 24 : 49 * 24] = 0
    load, pv = site.forecast(forecaster_for(site), site.at(50))
    assert load.low.min() > 0.3 and pv.mid.max() > 1


@pytest.mark.parametrize(
    "days", [range(3), range(19, 24), range(40, 43)], ids=["new", "first model", "seeded"]
)
def test_restarts_change_no_forecast(tmp_path, days):
    site = synthetic_site(45)
    steady, path = forecaster_for(site), tmp_path / "state.db"
    for day in days:
        for hour in (0, 1, 9, 13, 20):
            if hour == 13:
                news, database = site.message(site.at(day + 2)), Database(path)
                steady.hear(news)
                forecaster_for(site, database).hear(news)
                database.close()
            database = Database(path)
            restarted = site.forecast(forecaster_for(site, database), site.at(day, hour))
            database.close()
            for expected, found in zip(site.forecast(steady, site.at(day, hour)), restarted, strict=True):
                assert np.array_equal(rows(expected), rows(found))


def test_the_model_is_kept_until_retraining_is_due():
    site, database = synthetic_site(130), Database(None)
    trained_on = []
    for day in (100, 99 + RETRAIN_DAYS, 100 + RETRAIN_DAYS):
        site.forecast(forecaster_for(site, database, None), site.at(day))
        trained_on.append(database.load(MODEL, Trained).day)
    assert np.diff(trained_on).tolist() == [0, RETRAIN_DAYS]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda body: body[: len(body) // 2],
        lambda body: body.replace(b"leaf_value=", b"leaf_value=9", 1),
        lambda body: body.replace(b'"format":1', b'"format":2'),
    ],
    ids=["cut short", "one digit", "another format"],
)
def test_a_damaged_model_is_set_aside_reported_and_replaced(spoil):
    site, database = synthetic_site(42), Database(None)
    expected, _ = site.forecast(forecaster_for(site, database, None), site.at(40))
    database.put(MODEL, spoil(database.get(MODEL)))
    found, _ = site.forecast(forecaster_for(site, database, None), site.at(40))
    assert "set aside" in database.warnings[0] and database.get(f"damaged/{MODEL}")
    assert np.array_equal(rows(expected), rows(found))
    assert json.loads(database.get(MODEL))["trees"]["texts"][0].startswith("tree")


def test_forecasts_go_on_while_training_waits_and_then_take_up_its_model():
    site, database, release = synthetic_site(42), Database(None), threading.Event()
    with ThreadPoolExecutor(1) as executor:
        executor.submit(release.wait, 60)
        forecaster = forecaster_for(site, database, None, executor)
        load, _ = site.forecast(forecaster, site.at(40))
        assert load.mid[18] > 3 and database.get(MODEL) is None
        release.set()
    later, _ = site.forecast(forecaster, site.at(40, 1))
    inline, _ = site.forecast(forecaster_for(site, peak_kw=None), site.at(40, 1))
    assert np.array_equal(rows(later), rows(inline))


def test_failed_training_is_reported_and_tried_again_the_next_day(monkeypatch):
    def broken(*_):
        raise OSError("libgomp.so.1: cannot open shared object file")

    site = synthetic_site(43)
    forecaster = forecaster_for(site, peak_kw=None)
    with monkeypatch.context() as patch:
        patch.setattr(quantity, "train", broken)
        load, _ = site.forecast(forecaster, site.at(40))
    assert load.mid[18] > 3 and "libgomp" in forecaster.warnings[0]
    site.forecast(forecaster, site.at(41))
    assert forecaster.warnings == []
