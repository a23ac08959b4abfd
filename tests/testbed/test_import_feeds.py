"""Real exports are checked against a second, naive reading of the raw file."""

import csv
import json
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from airobe_coordinator.feeds.price_files import read_spot_prices
from airobe_core.slots import from_iso
from support import replies
from support.programs import run

START_S = int(from_iso("2026-03-01T23:00:00Z"))


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_prices_are_written_with_fees_and_what_was_understood_is_told(tmp_path):
    export, out = tmp_path / "day.json", tmp_path / "prices.csv"
    export.write_text(replies.nord_pool(START_S, {"SE3": [10, 20, 30, 60], "SE4": [0] * 4}))
    refused = run("airobe", "import", "prices", export, "--out", out)
    assert (refused.returncode, out.exists()) == (2, False)
    assert "--area" in refused.stderr and "Traceback" not in refused.stderr
    flags = ["--area", "SE3", "--slot-minutes", "60", "--import-fee", "0.07", "--vat-pct", "25"]
    done = run("airobe", "import", "prices", export, "--out", out, *flags)
    assert out.read_text() == "time,import_price,export_price\n2026-03-01T23:00:00Z,0.125,0.03\n"
    assert "Nord Pool" in done.stderr and "2026-03-01T23:00:00Z" in done.stderr and "EUR" in done.stdout


@pytest.mark.parametrize("flags", ["--import-fee nan", "--vat-pct 0.25", "--currency SEK"])
def test_a_mistaken_flag_is_named(tmp_path, flags):
    export = tmp_path / "day.json"
    export.write_text(replies.nord_pool(START_S, {"SE3": [10, 20]}))
    refused = run("airobe", "import", "prices", export, "--out", tmp_path / "out.csv", *flags.split())
    assert refused.returncode == 2 and flags.split()[0] in refused.stderr


def nord_pool(text):
    entries = next(value for name, value in json.loads(text).items() if name.startswith("multi"))
    return {from_iso(entry["deliveryStart"]): sum(entry["entryPerArea"].values()) / 1000 for entry in entries}


def awattar(text):
    return {row["start_timestamp"] / 1000: row["marketprice"] / 1000 for row in json.loads(text)["data"]}


def octopus(text):
    return {from_iso(row["valid_from"]): row["value_exc_vat"] / 100 for row in json.loads(text)["results"]}


def tibber(text):
    return {from_iso(t): float(p) for p, t in re.findall(r'"total":(.+),\s+"startsAt":"(.+)"', text)}


def entsoe_csv(text):
    priced = [row for row in list(csv.reader(text.splitlines()))[1:] if row[1]]
    first = datetime.strptime(priced[0][0][:16], "%d.%m.%Y %H:%M").replace(tzinfo=ZoneInfo("Europe/Oslo"))
    return {first.timestamp() + 3600 * hour: float(row[1]) / 1000 for hour, row in enumerate(priced)}


def entsoe_a44(text):
    prices, finest_s = {}, 900 if "PT15M" in text else 3600
    for series in text.split("<TimeSeries>")[1:]:
        if "Component.position>2" not in series:
            start_s, end_s = (
                int(from_iso(re.search(f"<{edge}>(.+?)<", series)[1])) for edge in ("start", "end")
            )
            step_s = 60 * int(re.search(r"PT(\d+)M", series)[1])
            for position, amount in re.findall(r"<position>(\d+)<.*?amount>(.+?)<", series, re.DOTALL):
                onward = range(start_s + (int(position) - 1) * step_s, end_s, finest_s)
                prices |= dict.fromkeys(onward, float(amount) / 1000)
    return prices


def by_time(table):
    return dict(zip(table.times_s.tolist(), table.columns["import_price"].tolist(), strict=True))


@pytest.mark.parametrize(
    ("pattern", "naive"),
    [
        ("nordpool*", nord_pool),
        ("awattar*", awattar),
        ("octopus*", octopus),
        ("tibber*", tibber),
        ("entsoe*.csv", entsoe_csv),
        ("entsoe*.xml", entsoe_a44),
    ],
)
def test_every_real_price_equals_the_raw_files(real_data, pattern, naive):
    paths = list((real_data / "formats/prices").glob(pattern))
    assert paths
    for path in paths:
        assert by_time(read_spot_prices(path)) == pytest.approx(naive(path.read_text())), path.name


@pytest.mark.parametrize("area", ["DK1", "DK2", "SE3", "SE4"])
def test_years_of_energi_data_service_equal_the_raw_files(real_data, area):
    path = next((real_data / "prices").glob(f"eds*{area}*.csv"))
    lines = [line.split(";") for line in path.read_text().splitlines() if f";{area};" in line]
    raw = {from_iso(f"{line[0]}Z"): float(line[4].replace(",", ".")) / 1000 for line in lines}
    assert by_time(read_spot_prices(path, area)) == pytest.approx(raw)


def test_real_open_meteo_weather_equals_the_raw_file(real_data, tmp_path):
    path, out = real_data / "formats/weather/openmeteo_forecast.json", tmp_path / "weather.csv"
    assert run("airobe", "import", "weather", path, "--out", out).returncode == 0
    raw, written = json.loads(path.read_text())["hourly"], rows(out)
    assert [from_iso(row["time"]) for row in written] == [from_iso(f"{t}+01:00") for t in raw["time"]]
    assert [float(row["temperature_c"]) for row in written] == raw["temperature_2m"]
    assert [float(row["humidity_pct"]) for row in written] == raw["relative_humidity_2m"]
    assert [float(row["irradiance_w_m2"]) for row in written[:-1]] == raw["shortwave_radiation"][1:]
