"""The weather service, against a loopback server."""

import json

import numpy as np
import pytest

from airobe_coordinator.feeds import settings as s
from airobe_coordinator.feeds.feed import Feed
from airobe_coordinator.feeds.open_meteo import OpenMeteo
from airobe_core.slots import DAY_S, Slots, from_iso
from support import replies

TOKEN = "0000-not/a+real-token"
SLOTS = Slots(60, "Europe/Berlin")
NOON_S = int(from_iso("2026-06-10T12:10:00Z"))


def sky(query):
    """Temperature tells the runs apart; radiation is the UTC hour of its time stamp."""
    if "start_date" in query:
        first_s, last_s = (int(from_iso(f"{query[edge]}T00:00Z")) for edge in ("start_date", "end_date"))
    else:
        today_s = NOON_S // DAY_S * DAY_S
        first_s = today_s - int(query["past_days"]) * DAY_S
        last_s = today_s + (int(query["forecast_days"]) - 1) * DAY_S
    times = list(range(first_s, last_s + DAY_S, 3600))
    columns = {
        name: [t // 3600 % 24 if "radiation" in name else 15 if "previous" in name else 20 for t in times]
        for name in query["hourly"].split(",")
    }
    return replies.open_meteo(times, **columns)


def forecast_host(query):
    """It reaches back 93 days."""
    if query.get("start_date", "9") < "2026-03-09":
        reason = "Parameter 'start_date' is out of allowed range from 2026-03-09 to 2026-06-25"
        return 400, json.dumps({"error": True, "reason": reason}), {}
    return sky(query)


def weather_feed(web, **keys):
    web.answer = sky
    place = s.OpenMeteoWeather(latitude=52.5, longitude=13.4, history_days=100, url=web.url, **keys)
    return Feed("weather", OpenMeteo(place, SLOTS), None, lambda: NOON_S)


def test_past_days_get_the_forecast_of_the_day_before_and_the_future_has_no_observations(web):
    feed = weather_feed(web)
    feed.poll()
    today_s = NOON_S // DAY_S * DAY_S
    past = feed.known.between(today_s - 100 * DAY_S, today_s).columns
    ahead = feed.known.between(today_s, today_s + 3 * DAY_S).columns
    assert (set(past["temperature_c"]), set(past["temperature_c_forecast"])) == ({20}, {15})
    assert past["irradiance_w_m2"].tolist() == [*range(1, 24), 0] * 100
    assert set(ahead["temperature_c_forecast"]) == {20}
    assert np.isfinite(ahead["temperature_c"]).tolist() == [True] * 12 + [False] * 60


def test_history_is_fetched_once_and_its_failure_spares_the_forecast(web):
    feed = weather_feed(web)
    web.answer = lambda query: (500, "", {}) if "start_date" in query else sky(query)
    feed.poll()
    assert "500" in feed.problem and feed.take().values("temperature_c_forecast", NOON_S, 1) == [20]
    web.answer = sky
    feed.poll()
    known = feed.take()
    web.asked.clear()
    feed.poll()
    assert (len(web.asked), feed.take()) == (1, None)

    restarted = weather_feed(web)
    restarted.known = known
    restarted.poll()
    assert len(web.asked) == 3  # the forecast again, and the last two days


@pytest.mark.parametrize(
    ("keys", "hosts"),
    [
        ({}, ["api", "previous-runs-api"]),
        ({"token": TOKEN}, ["customer-api", "customer-previous-runs-api"]),
        ({"token": TOKEN, "url": "api"}, ["customer-api", "customer-previous-runs-api"]),
        ({"token": TOKEN, "url": "customer-api"}, ["customer-api", "customer-previous-runs-api"]),
        ({"url": "other"}, ["other", "other"]),
    ],
)
def test_a_subscriber_gets_the_subscribers_hosts_and_another_server_keeps_the_position(keys, hosts):
    address = "https://{}.open-meteo.com/v1/forecast".format
    keys = keys | ({"url": address(keys["url"])} if "url" in keys else {})
    place = s.OpenMeteoWeather(latitude=0, longitude=0, **keys)
    assert [place.url, place.history_url] == list(map(address, hosts))


def observed_days(feed):
    return (
        np.isfinite(
            feed.known.between(feed.known.start_s, NOON_S // DAY_S * DAY_S).columns["temperature_c"]
        ).sum()
        / 24
    )


def test_a_plan_without_past_forecasts_gets_observations_and_is_told(web, caplog):
    feed = weather_feed(web, token=TOKEN, history_url=f"{web.url}/previous")
    refusal = '{"error":true,"reason":"This API endpoint requires the API Professional or Enterprise plan"}'
    web.answer = lambda query: (403, refusal, {}) if web.asked[-1][0] == "/previous" else forecast_host(query)
    feed.poll()
    assert (feed.problem, observed_days(feed)) == (None, 92)
    assert "Professional" in caplog.text
    web.asked.clear()
    feed.poll()
    assert len(web.asked) == 1


def test_history_goes_as_far_back_as_the_host_does(web, caplog):
    feed = weather_feed(web)
    web.answer = forecast_host
    feed.poll()
    assert (feed.problem, observed_days(feed)) == (None, 93)
    assert "reaches back 93 days" in caplog.text


@pytest.mark.parametrize(
    ("status", "reason"),
    [(400, "The supplied API key is invalid."), (401, "API key required."), (429, "Daily limit exceeded.")],
)
def test_open_meteos_own_reason_is_passed_on_without_the_key(web, status, reason):
    feed = weather_feed(web, token=TOKEN)
    web.answer = lambda _: (status, json.dumps({"error": True, "reason": f"{reason} {TOKEN}"}), {})
    feed.poll()
    assert reason in feed.problem and "real-token" not in feed.problem
