from datetime import date

import numpy as np
import pytest

from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_core.database import Database
from airobe_core.messages import Receipt
from airobe_core.past_days import pack_day, unpack_day
from airobe_core.topics import Envelope, Topics
from support.synthetic_site import PEAK_KW, synthetic_site

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def forecaster_for(site, database=None, wind_peak_kw=None):
    return SiteForecaster(
        ForecastSettings(), site.slots, PEAK_KW, database or Database(None), None, wind_peak_kw
    )


def message_on(site, forecaster, day):
    return forecaster.message(site.truth.between(site.truth.start_s, site.at(day)), site.at(day))


def error_kw(site, forecast):
    load_kw, pv_kw = (site.truth.values(name, int(forecast.start), 24) for name in ("load_kw", "pv_kw"))
    return load_kw - pv_kw - np.subtract(forecast.load_kw.mid, forecast.pv_kw.mid)[:24]


def test_a_site_started_on_history_reports_errors_as_large_as_those_to_come():
    site = synthetic_site(130)
    forecaster = forecaster_for(site)
    days = message_on(site, forecaster, 100).past_days
    assert [day.start for day in days] == [site.at(day) for day in range(72, 100)]
    coming_kw = [error_kw(site, message_on(site, forecaster, day)) for day in range(100, 128)]
    assert np.std([day.error_kw for day in days]) == pytest.approx(np.std(coming_kw), rel=0.2)


@pytest.mark.parametrize("snow", [1, 0.01])
def test_after_a_restart_the_errors_are_those_of_the_forecasts_that_were_issued(snow):
    site, database = synthetic_site(20), Database(None)
    site.truth.columns["pv_kw"][12 * 24 : 16 * 24] *= snow
    forecaster = forecaster_for(site, database)
    issued_kw = [error_kw(site, message_on(site, forecaster, day)) for day in range(10, 18)]
    days = message_on(site, forecaster_for(site, database), 18).past_days
    assert np.array([day.error_kw for day in days]) == pytest.approx(np.array(issued_kw), abs=0.011)


@pytest.mark.parametrize("scale", [0.01, 1, 9000])
def test_the_message_fits_its_topic_at_any_size_and_over_a_clock_change(scale):
    site = synthetic_site(90, 15, first=date(2025, 8, 1))
    site.truth.columns["wind_kw"] = np.roll(site.truth.columns["load_kw"], 500)
    for power_kw in site.truth.columns.values():
        power_kw *= scale
    forecast, topics = message_on(site, forecaster_for(site, wind_peak_kw=5 * scale), 90), Topics("town")
    assert topics.decode(topics.encode(Envelope("home", forecast))).message == forecast
    assert len(forecast.past_days) >= 21
    assert [len(day.error_kw) for day in forecast.past_days[-5:]] == [96, 100, 96, 96, 96]
    assert all(min(day.generation_above_kw) > 0 for day in forecast.past_days)


def test_past_days_are_sent_until_a_later_sample_is_confirmed():
    site = synthetic_site(40)
    agent, now_s = Agent(SiteSettings(timezone=site.slots.timezone, slot_minutes=60), None), site.at(39)
    agent.history.seed(site.truth)
    sent = []
    for hour in range(3):
        sent.append(bool(agent.new_forecast(now_s + 3600 * hour)[0].past_days))
        agent.hear(Receipt(first=0, last=now_s + 3600 * hour - 60), now_s + 3600 * hour)
    assert sent == [True, True, False]


def test_a_new_site_has_no_past_days():
    site = synthetic_site(5)
    assert message_on(site, forecaster_for(site), 0).past_days == []


def test_unpacking_gives_back_errors_and_widths_and_pads_a_short_day():
    bands_kw = np.array([[1, 2, 5], [0, 3, 4]], float)[..., None].repeat(4, axis=-1)
    found_kw, net_kw = unpack_day(pack_day(0, bands_kw, np.array([-1, 0, np.nan, 2]), 30), 30, 6)
    assert np.diff(found_kw, axis=1)[..., :4].tolist() == np.diff(bands_kw, axis=1).tolist()
    errors_kw = net_kw - (found_kw[0, 1] - found_kw[1, 1])
    assert errors_kw == pytest.approx([0, 1, np.nan, 3, np.nan, np.nan], nan_ok=True)
