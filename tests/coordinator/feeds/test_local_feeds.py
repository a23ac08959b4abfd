import json
from contextlib import closing

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from airobe_coordinator.feeds.feeds import Feeds
from airobe_coordinator.feeds.local import MAX_PAYLOAD_BYTES, MAX_WAITING_PAYLOADS
from airobe_coordinator.feeds.settings import PriceSettings, TimeOfUsePrices, WeatherSettings
from airobe_coordinator.feeds.tariff import time_of_use, with_fees
from airobe_core.slots import Slots, from_iso, to_iso
from airobe_core.topics import Packet
from support import replies
from support.programs import wait_for

NOW_S = int(from_iso("2026-01-09T10:00:00+01:00"))  # a Friday
TOPIC = "airobe/v1/the%20hill/feeds/prices"
FLAT = {"source": "time-of-use", "import_price": 0.2}


def open_feeds(folder, prices, weather=None, currency="EUR", start=True):
    prices = TypeAdapter(PriceSettings).validate_python(prices)
    weather = weather and TypeAdapter(WeatherSettings).validate_python(weather)
    feeds = Feeds(prices, weather, Slots(60, "Europe/Oslo"), currency, folder, "the hill", lambda: NOW_S)
    if start:
        feeds.start()
    return closing(feeds)


def csv(*prices, start_s=NOW_S):
    rows = (f"{to_iso(start_s + 3600 * hour)},{price},0.05" for hour, price in enumerate(prices))
    return "\n".join(["time,import_price,export_price", *rows])


def bought(table, count, start_s=NOW_S):
    return pytest.approx(table.values("import_price", start_s, count).tolist(), nan_ok=True)


def test_a_tariff_follows_the_local_clock_days_and_months(tmp_path):
    periods = [
        {"start": "22:00", "end": "06:00", "import_price": 0.1},
        {"start": "10:30", "end": "12:00", "days": ["fri"], "import_price": 0.4, "export_price": 0.3},
        {"months": [7], "import_price": 9},
    ]
    with open_feeds(tmp_path, {**FLAT, "export_price": 0.05, "periods": periods}) as feeds:
        table = feeds.take_prices()
        assert bought(table, 26) == [0.3, 0.4] + [0.2] * 10 + [0.1] * 8 + [0.2] * 6
        assert table.values("export_price", NOW_S + 3600, 2).tolist() == pytest.approx([0.3, 0.05])
        assert (feeds.take_prices(), feeds.warnings, feeds.topics) == (None, [], [])


def test_fees_and_vat_follow_the_exchange_and_spare_export_the_vat(tmp_path):
    (tmp_path / "spot.json").write_text(replies.nord_pool(NOW_S, {"NO1": [100, -20]}, 3600))
    prices = {"source": "file", "path": tmp_path / "spot.json", "import_fee": 0.4, "export_fee": 0.1}
    prices |= {"vat_pct": 25, "fee_periods": [{"start": "11:00", "end": "24:00", "import_fee": 0.6}]}
    with open_feeds(tmp_path, prices, currency="NOK") as feeds:
        assert feeds.take_prices() is None
        assert "exchange_rate" in feeds.warnings[0]
    with open_feeds(tmp_path, {**prices, "exchange_rate": 10}, currency="NOK") as feeds:
        table = feeds.take_prices()
        assert bought(table, 2) == [1.75, 0.5]
        assert table.columns["export_price"].tolist() == pytest.approx([0.9, -0.3])


def test_a_retail_price_alone_needs_a_fixed_export_price(tmp_path):
    (tmp_path / "retail.csv").write_text(f"time,import_price\n{to_iso(NOW_S)},0.3")
    prices = {"source": "file", "path": tmp_path / "retail.csv"}
    with open_feeds(tmp_path, prices) as feeds:
        assert feeds.take_prices() is None and "export_price under [prices]" in feeds.warnings[0]
    with open_feeds(tmp_path, {**prices, "export_price": 0.08}) as feeds:
        assert [values.tolist() for values in feeds.take_prices().columns.values()] == [[0.3], [0.08]]


def test_a_watched_file_may_come_late_break_and_be_mended(tmp_path):
    path = tmp_path / "prices.csv"
    with open_feeds(tmp_path, {"source": "file", "path": path}) as feeds:
        assert "prices.csv" in feeds.warnings[0]
        path.write_text(csv(1, 2))
        assert bought(wait_for(feeds.take_prices), 2) == [1, 2]
        path.write_text(csv(1, "oops"))
        wait_for(lambda: any("line 3" in warning for warning in feeds.warnings))
        assert feeds.take_prices() is None
        path.write_text(csv(3, 4, start_s=NOW_S + 3600))
        assert bought(wait_for(feeds.take_prices), 3) == [1, 3, 4]
        wait_for(lambda: not feeds.warnings)


def test_messages_add_up_and_outlive_a_restart_with_new_fees(tmp_path):
    with open_feeds(tmp_path, {"source": "mqtt"}) as feeds:
        assert feeds.topics == [TOPIC]
        assert not feeds.hear(Packet("another/topic", b"1"))
        for hour in (0, 2):
            row = {"time": to_iso(NOW_S + 3600 * hour), "import_price": hour + 1, "export_price": 0}
            assert feeds.hear(Packet(TOPIC, json.dumps(row).encode()))
        wait_for(lambda: (table := feeds.take_prices()) and len(table) == 3)
        cache = tmp_path / "prices.json"
        wait_for(lambda: cache.exists() and "3.0" in cache.read_text())
    with open_feeds(tmp_path, {"source": "mqtt", "import_fee": 1}) as feeds:
        assert bought(feeds.take_prices(), 3) == [2, np.nan, 4]
    with open_feeds(tmp_path, {"source": "mqtt"}, currency="SEK") as feeds:
        assert feeds.take_prices() is None


@pytest.mark.parametrize(
    ("payloads", "words"),
    [
        ([b"{"], "not valid JSON"),
        ([b"x" * (MAX_PAYLOAD_BYTES + 1)], "is over"),
        ([b"{}"] * (MAX_WAITING_PAYLOADS + 1), "too fast"),
    ],
)
def test_bad_messages_warn_until_a_good_one_comes(tmp_path, payloads, words):
    with open_feeds(tmp_path, {"source": "mqtt"}, start=False) as feeds:
        for payload in payloads:
            feeds.hear(Packet(TOPIC, payload))
        feeds.start()
        assert words in feeds.warnings[0]
        feeds.hear(Packet(TOPIC, csv(1, 2).encode()))
        assert bought(wait_for(feeds.take_prices), 2) == [1, 2]
        wait_for(lambda: not feeds.warnings)


@pytest.mark.parametrize("content", ["{", '{"version": 2}'])
def test_a_damaged_cache_is_passed_over(tmp_path, content):
    (tmp_path / "prices.json").write_text(content)
    (tmp_path / "given.csv").write_text(csv(1, 2))
    with open_feeds(tmp_path, {"source": "file", "path": tmp_path / "given.csv"}) as feeds:
        assert (bought(feeds.take_prices(), 2), feeds.warnings) == ([1, 2], [])


def test_prices_flow_although_the_cache_cannot_be_written(tmp_path):
    path = tmp_path / "given.csv"
    path.write_text(csv(1, 2))
    with open_feeds(path, {"source": "file", "path": path}) as feeds:
        assert bought(feeds.take_prices(), 2) == [1, 2]
        assert "cannot be written" in feeds.warnings[0]


def test_weather_for_hours_to_come_is_a_forecast(tmp_path):
    times = [NOW_S + 3600 * hour for hour in (-1, 0, 1)]
    with open_feeds(tmp_path, FLAT, {"source": "mqtt", "topic": "sky"}) as feeds:
        feeds.hear(Packet("sky", replies.open_meteo(times, temperature_2m=[1, 2, 3]).encode()))
        forecast = wait_for(feeds.take_weather).columns["temperature_c_forecast"]
        np.testing.assert_allclose(forecast, [np.nan, 2, 3])


def test_check_fails_for_a_file_that_has_run_out_and_writes_nothing(tmp_path):
    path = tmp_path / "given.csv"
    for start_s, good in ((NOW_S, True), (NOW_S - 86400, False)):
        path.write_text(csv(1, 2, start_s=start_s))
        with open_feeds(tmp_path, {"source": "file", "path": path}, start=False) as feeds:
            assert [passed for passed, _ in feeds.check()] == [good]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({**FLAT, "vat_pct": 0.25}, "write 25"),
        ({**FLAT, "periods": [{"start": 7, "import_price": 1}]}, "07:00"),
        ({**FLAT, "periods": [{"start": "07:10", "import_price": 1}]}, "quarter-hour"),
        ({"source": "mqtt", "topic": "prices/#"}, "wildcards"),
        ({"source": "entsoe", "area": "Sweden", "token": "x"}, "SE3"),
        ({"source": "entsoe", "area": "SE3", "token": "x", "url": "http://example.org"}, "in the clear"),
        ({"source": "nordpool", "area": "SE3", "url": "file:///prices"}, "https://HOST"),
    ],
)
def test_mistaken_settings_name_the_mend(keys, words):
    with pytest.raises(ValidationError, match=words):
        TypeAdapter(PriceSettings).validate_python(keys)


def test_a_tariff_changes_on_its_date_and_a_holiday_counts_as_a_sunday():
    weekdays = {"days": ["mon", "tue", "wed", "thu", "fri"], "import_price": 0.4}
    change = {"start": "2025-06-04", "import_price": 0.1, "import_fee": 0.05}
    tariff = TimeOfUsePrices(
        import_price=0.2, periods=[weekdays], holidays=["06-03", "2025-06-05"], changes=[change]
    )
    slots, monday_s = Slots(60, "UTC"), int(from_iso("2025-06-02T00:00:00Z"))
    prices = with_fees(time_of_use(tariff, slots, monday_s, monday_s + 4 * 86_400), tariff, slots)
    assert prices.columns["import_price"][::96] == pytest.approx([0.4, 0.2, 0.45, 0.15])
