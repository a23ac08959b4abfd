import numpy as np
import pytest

from airobe_coordinator.feeds.weather_files import WeatherChoices, parse_weather
from airobe_core.errors import InputError
from airobe_core.slots import to_iso
from support import replies

# Clocks in Berlin skip 02:00 that night, but Open-Meteo's times do not.
TIMES = ["2026-03-29T01:00", "2026-03-29T02:00", "2026-03-29T03:00"]
CSV = """latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation
52.5,13.4,38.0,3600,Europe/Berlin,GMT+1

time,temperature_2m (°F),shortwave_radiation (W/m²)
2026-03-29T01:00,32,10.0
2026-03-29T02:00,41,20.0
2026-03-29T03:00,50,30.0
"""


def read(text, **choices):
    return parse_weather(text.encode(), "sample", WeatherChoices(**choices))


@pytest.mark.parametrize(
    "text",
    [CSV, replies.open_meteo(TIMES, 3600, temperature_2m=[0, 5, 10], shortwave_radiation=[10, 20, 30])],
)
def test_open_meteo_keeps_one_offset_and_its_radiation_is_of_the_hour_before(text):
    table = read(text).table
    assert to_iso(table.start_s) == "2026-03-29T00:00:00Z"
    np.testing.assert_allclose(table.columns["temperature_c"], [0, 5, 10], atol=1e-9)
    np.testing.assert_allclose(table.columns["irradiance_w_m2"], [20, 30, np.nan])


def test_the_run_of_the_day_before_is_the_forecast():
    reply = replies.open_meteo(TIMES, temperature_2m=[1, 2, 3], temperature_2m_previous_day1=[4, None, 6])
    np.testing.assert_allclose(read(reply).table.columns["temperature_c_forecast"], [4, np.nan, 6])


def test_a_stations_half_hours_become_hours_once_columns_and_units_are_named():
    rows = [f"2026-06-01T{10 + n // 2}:{30 * (n % 2):02}Z,{10 + n},{100 * n}" for n in range(4)]
    text = "\n".join(["time,Ute,Sol", *rows])
    headers = {"temperature_c": "Ute", "irradiance_w_m2": "Sol"}
    with pytest.raises(InputError, match="--temperature"):
        read(text)
    with pytest.raises(InputError, match="--unit"):
        read(text, headers=headers)
    imported = read(text, headers=headers, units=("C", "W/m2"))
    assert [values.tolist() for values in imported.table.columns.values()] == [[10.5, 12.5], [50, 250]]
    assert any("humidity_pct" in doubt for doubt in imported.notes.doubts)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"error": true, "reason": "Latitude must be in range"}', "Latitude must"),
        ('[{"hourly": {}}, {"hourly": {}}]', "several places"),
        (replies.open_meteo(TIMES, temperature_2m=[1, 2]), "'temperature_2m' is shorter"),
    ],
)
def test_a_reply_that_cannot_be_used_says_why(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_wind_is_read_at_hub_height_and_in_metres_a_second():
    reply = (
        "time,wind_speed_10m (km/h),wind_speed_80m (km/h),wind_speed_80m_previous_day1 (km/h)\n"
        "2026-01-01T00:00Z,18,36,54\n2026-01-01T01:00Z,18,36,54\n"
    )
    columns = parse_weather(reply.encode(), "reply", WeatherChoices()).table.columns
    assert columns["wind_m_s"] == pytest.approx([10, 10])
    assert columns["wind_m_s_forecast"] == pytest.approx([15, 15])
