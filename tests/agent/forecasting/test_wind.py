import sqlite3
from contextlib import closing
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_agent import history
from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_agent.forecasting.statistics import pinball
from airobe_coordinator.weather.broadcaster import WeatherBroadcaster
from airobe_core.database import Database
from airobe_core.messages import Sample, WeatherHistory
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import TimeTable

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SLOTS = Slots(60, "UTC")
START_S = SLOTS.midnight(date(2025, 1, 1))
PEAK_KW = 20.0


def windy(days, slots=SLOTS):
    """Synthetic: a turbine rated at 9 m/s, and a forecast whose errors last for hours."""
    random = np.random.default_rng(0)

    def drifting(hours):
        noise = np.convolve(random.normal(size=24 * days + 200), np.exp(-np.arange(201) / hours), "valid")
        return noise / noise.std()

    forecast_m_s = abs(6 + 2.5 * drifting(20))
    power_kw = PEAK_KW * np.clip((forecast_m_s + drifting(5) - 2) / 7, 0, 1) ** 2
    truth = TimeTable(START_S, HOUR_S, {"wind_kw": power_kw}).resampled(slots.seconds, slots.floor(0))
    return truth, WeatherHistory(time=START_S, start=START_S, wind_m_s_forecast=forecast_m_s.tolist())


def forecaster_for(weather=None, slots=SLOTS):
    forecaster = SiteForecaster(ForecastSettings(), slots, None, Database(None), wind_peak_kw=PEAK_KW)
    if weather:
        forecaster.hear(weather)
    return forecaster


def bands_at(forecaster, known, start_s, count=24):
    bands = forecaster.forecast_wind(known, start_s, count)
    return np.array([bands.low, bands.mid, bands.high])


@pytest.mark.parametrize(("with_weather", "most"), [(True, 0.5), (False, 0.9)])
def test_day_ahead_bands_are_calibrated_and_beat_climatology(with_weather, most):
    truth, weather = windy(160)
    forecaster = forecaster_for(weather if with_weather else None)
    days_s = START_S + DAY_S * np.arange(40, 158)
    bands = np.hstack([bands_at(forecaster, truth.between(START_S, s), s) for s in days_s.tolist()])
    actual = truth.values("wind_kw", int(days_s[0]), bands.shape[1])
    climatology = np.quantile(actual, [0.1, 0.5, 0.9])[:, None]
    assert pinball(actual, bands).sum() < most * pinball(actual, climatology).sum()
    assert np.mean((bands[0] - 1e-9 <= actual) & (actual <= bands[2] + 1e-9)) == pytest.approx(0.82, abs=0.06)


def test_the_last_hour_narrows_the_next_and_the_future_changes_nothing():
    truth, weather = windy(90)
    forecaster, widths = forecaster_for(weather), []
    for now_s in range(START_S + 60 * DAY_S, START_S + 85 * DAY_S, 5 * HOUR_S):
        bands = bands_at(forecaster, truth.between(START_S, now_s), now_s)
        widths.append(bands[2] - bands[0])
    assert np.mean(widths, axis=0)[0] < 0.8 * np.mean(widths, axis=0)[-1]
    assert np.array_equal(bands, bands_at(forecaster_for(weather), truth, now_s))


def test_a_new_turbine_follows_the_wind_with_wide_bands():
    weather = WeatherHistory(time=START_S, start=START_S, wind_m_s_forecast=[0.5] * 12 + [6] * 24 + [13] * 12)
    bands = bands_at(forecaster_for(weather), TimeTable(0, HOUR_S, {}), START_S, 72)
    calm, breeze, gale, unknown = bands[:, [2, 24, 45, 70]].T / PEAK_KW
    assert calm[1] == 0 and calm[2] < 0.05 and gale[1] > 0.9
    assert breeze[2] - breeze[0] > 0.5 and unknown[2] - unknown[0] > 0.5


@settings(max_examples=25)
@given(
    minutes=st.sampled_from([15, 30, 60]),
    timezone=st.sampled_from(["Europe/Stockholm", "Asia/Kolkata"]),
    days=st.sampled_from([0, 1, 20]),
    gaps=st.sampled_from([0, 0.9, 1]),
    factor=st.sampled_from([0, 1e-3, 1, 1e4]),
    speed_factor=st.sampled_from([-1, 1, 100]),
)
def test_any_history_gives_valid_bands(minutes, timezone, days, gaps, factor, speed_factor):
    slots = Slots(minutes, timezone)
    truth, weather = windy(days + 1, slots)
    truth.columns["wind_kw"][:] *= np.where(
        np.random.default_rng(0).random(len(truth)) < gaps, np.nan, factor
    )
    speeds = [speed * speed_factor for speed in weather.wind_m_s_forecast]
    forecaster = forecaster_for(weather.model_copy(update={"wind_m_s_forecast": speeds}), slots)
    now_s = slots.floor(START_S + days * DAY_S + 7 * HOUR_S)
    assert len(forecaster.forecast_wind(truth, now_s, 2 * slots.per_day).message().mid) == 2 * slots.per_day


def agent_with(state_dir=None, **keys):
    return Agent(SiteSettings(**{"timezone": "UTC", "slot_minutes": 60, **keys}), state_dir)


def test_the_coordinators_wind_reaches_the_agents_forecast():
    truth, weather = windy(42)
    now_s = START_S + 40 * DAY_S
    broadcaster, agent = WeatherBroadcaster(SLOTS, Database(None)), agent_with(wind_peak_kw=PEAK_KW)
    broadcaster.update(TimeTable(START_S, HOUR_S, {"wind_m_s_forecast": np.array(weather.wind_m_s_forecast)}))
    agent.history.seed(truth.between(START_S, now_s))
    for message in broadcaster.messages(now_s):
        agent.hear(message, now_s)
    (forecast,) = agent.new_forecast(now_s)
    assert agent.settings.description.wind_peak_kw == PEAK_KW
    assert np.corrcoef(forecast.wind_kw.mid, weather.wind_m_s_forecast[-48:])[0, 1] > 0.8
    assert agent_with().new_forecast(now_s)[0].wind_kw is None


def test_a_forecast_is_marked_as_a_guess_until_a_day_has_been_measured():
    for hours, guessed in ((0, True), (23, True), (24, False)):
        agent = agent_with()
        agent.history.seed(TimeTable(START_S, HOUR_S, {"load_kw": np.ones(hours)}))
        assert agent.new_forecast(START_S + 5 * DAY_S)[0].guessed is guessed


def test_a_state_file_without_wind_keeps_its_history_and_gains_wind(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "state.db")) as old:
        old.executescript(
            "CREATE TABLE history (time INTEGER PRIMARY KEY, load_kw REAL, load_s REAL NOT NULL, pv_kw REAL, "
            f"pv_s REAL NOT NULL); INSERT INTO history VALUES ({START_S}, 1, 3600, 2, 3600); "
            "PRAGMA user_version = 1;"
        )
    with closing(Database(path, history.SCHEMA)) as database:
        record = history.History(database, SLOTS, has_wind=True)
        for hour, curtailed_kw in ((1, 0), (2, 1)):
            time_s = START_S + hour * HOUR_S
            sample = Sample(time=time_s, seconds=HOUR_S, load_kw=3, wind_kw=4, curtailed_kw=curtailed_kw)
            database.write(*record.add(sample))
        halves = history.History(database, Slots(30, "UTC"), has_wind=True).before(START_S + 3 * HOUR_S)
    expected = {"load_kw": [1, 3, 3], "pv_kw": [2, np.nan, np.nan], "wind_kw": [np.nan, 4, np.nan]}
    for name, values in expected.items():
        np.testing.assert_equal(halves.columns[name], np.repeat(values, 2))
