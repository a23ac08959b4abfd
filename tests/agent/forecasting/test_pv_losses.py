import numpy as np
import pytest

from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.forecasting.losses import find_losses
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_core.database import Database
from airobe_core.messages import Weather
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import TimeTable
from support.messages import MIDNIGHT_S
from support.synthetic_site import PEAK_KW, synthetic_site

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def forecast_shares(share, first, end, days, weather="_forecast"):
    """Each day's median forecast, as a share of the same site's without the loss."""
    totals = []
    for left in (share, 1):
        site = synthetic_site(days[-1] + 3)
        site.truth.columns["pv_kw"][first * 24 : end * 24] *= left
        forecaster = SiteForecaster(ForecastSettings(), site.slots, PEAK_KW, Database(None))
        if weather is not None:
            forecaster.hear(site.message(site.at(days[-1] + 2), weather))
        totals.append([site.forecast(forecaster, site.at(day))[1].mid[:24].sum() for day in days])
    return np.divide(*totals)


@pytest.mark.parametrize("weather", ["_forecast", "", None], ids=["forecasts", "observations", "none"])
@pytest.mark.parametrize("share", [0, 0.01])
def test_snow_is_followed_after_two_days_and_its_end_after_one(share, weather):
    first, second, third, fifth, after = forecast_shares(share, 40, 45, [40, 41, 42, 44, 46], weather)
    assert first == 1 and second > 0.6
    assert third < 0.05 and fifth < 0.05
    assert after == pytest.approx(1, abs=0.25)


def test_a_failed_string_is_followed_for_as_long_as_it_stays():
    assert forecast_shares(0.5, 30, 120, [32, 40, 60, 110]) == pytest.approx([0.5] * 4, abs=0.05)


def test_the_forecast_returns_after_a_whole_winter_under_snow():
    under, *after = forecast_shares(0, 30, 100, [99, 101, 102, 103])
    assert under == 0 and after == pytest.approx([1] * 3, abs=0.4)


def test_the_band_leaves_room_for_the_snow_to_slide_off():
    site = synthetic_site(46)
    healthy_kw = site.truth.values("pv_kw", site.at(43), 24)
    site.truth.columns["pv_kw"][40 * 24 :] *= 0.02
    forecaster = SiteForecaster(ForecastSettings(), site.slots, PEAK_KW, Database(None))
    forecaster.hear(site.message(site.at(45)))
    _, pv = site.forecast(forecaster, site.at(43))
    assert pv.high[:24].sum() == pytest.approx(healthy_kw.sum(), rel=0.15)


def test_dull_days_and_curtailed_noons_are_no_loss():
    site = synthetic_site(120)
    power_kw = site.truth.columns["pv_kw"].reshape(-1, 24)
    irradiance = site.weather.columns["irradiance_w_m2"].reshape(-1, 24)
    power_kw[50:60] *= 0.05
    irradiance[50:60] *= 0.05
    power_kw[80:90, 9:17] = np.nan
    assert (find_losses(power_kw, irradiance).shares == 1).all()


def test_late_observations_of_clouds_take_back_a_loss_within_the_day():
    days, arch = 42, np.maximum(np.sin((np.arange(24) - 5.5) / 12 * np.pi), 0)
    sky = np.random.default_rng(0).uniform(0.6, 1, days + 2)
    foreseen = 900 * np.outer(sky, arch).ravel()
    sky[days - 2 : days] = 0.2
    seen, start_s = 900 * np.outer(sky, arch).ravel(), int(MIDNIGHT_S)
    history = TimeTable(start_s, 3600, {"load_kw": np.ones(days * 24), "pv_kw": seen[: days * 24] / 180})
    forecaster, noons_kw = SiteForecaster(ForecastSettings(), Slots(60, "UTC"), 6, Database(None)), []
    for observed_days in (days - 2, days):
        weather = {"irradiance_w_m2": seen[: observed_days * 24], "irradiance_w_m2_forecast": foreseen}
        forecaster.hear(Weather(time=start_s, start=start_s, **weather))
        noons_kw.append(forecaster.forecast(history, start_s + days * DAY_S, 24)[1].mid[12])
    assert noons_kw[0] < 2 and noons_kw[1] == pytest.approx(seen[days * 24 + 12] / 180, rel=0.2)
