"""Zones, units, signs and clocks as different exports state them. All samples are made up here."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from airobe_coordinator.feeds.price_files import PriceChoices, read_price_file
from airobe_core.errors import InputError
from airobe_core.tables.formats import Options
from airobe_core.tables.times import parse_times
from airobe_testbed.importers.meters import Roles, read_meter
from support.tables import assert_table

BERLIN = ZoneInfo("Europe/Berlin")
START = "2025-06-12T22:00Z"  # midnight in Berlin
HOURS = range(72)
KW = [0.25 + hour * 7 % 5 / 2 for hour in HOURS]
PV = [2.0 + hour % 3 if 9 <= hour % 24 < 16 else 0.0 for hour in HOURS]


def at(hours, zone=BERLIN, start=START):
    return (datetime.fromisoformat(start) + timedelta(hours=hours)).astimezone(zone)


def clock(hours, zone=BERLIN, start=START):
    return f"{at(hours, zone, start):%Y-%m-%d %H:%M}"


def write(folder, header, row, hours=HOURS, name="export.csv"):
    (folder / name).write_text("\n".join([header, *map(row, hours), ""]), encoding="utf-8")
    return folder / name


def meter(path, timezone="Europe/Berlin", **roles):
    return read_meter(path, Options(timezone), Roles(**{f"{role}_kw": (n,) for role, n in roles.items()}))


def prices(path, timezone="Europe/Berlin", **choices):
    return read_price_file(path, PriceChoices(options=Options(timezone), **choices))


LOADS = {
    "a column of zones": ("Time,Time zone,Load (kW)", lambda h: f"{clock(h, UTC)},UTC,{KW[h]}"),
    "a zone in a title": ("Time zone:,UTC\nTime,Load (kW)", lambda h: f"{clock(h, UTC)},{KW[h]}"),
    "a title's offset of the day": ("Time zone: UTC+01:00\nTime,Load (kW)", lambda h: f"{clock(h)},{KW[h]}"),
    "a zone among the units": (
        "Time,Load\nEurope/London (+01:00),kW",
        lambda h: f"{clock(h, ZoneInfo('Europe/London'))},{KW[h]}",
    ),
    "Australian standard time": ("Time (AEST),Load (kW)", lambda h: f"{clock(h + 10, UTC)},{KW[h]}"),
    "ends under a header in UTC": ("Time (UTC),Usage (kWh)", lambda h: f"{clock(h + 1, UTC)},{KW[h]}"),
    "last seconds": ("Time,Usage (kWh)", lambda h: f"{at(h):%Y-%m-%d %H}:59:59,{KW[h]}"),
    "last minutes": ("Period end,Usage (kWh)", lambda h: f"{at(h):%Y-%m-%d %H}:59,{KW[h]}"),
    "first seconds": ("Start,Usage (kWh)", lambda h: f"{clock(h)}:01,{KW[h]}"),
    "a clock with a point": ("Date,Time,Usage (kWh)", lambda h: f"{at(h):%Y-%m-%d,%H.%M},{KW[h]}"),
    "a clock without a mark": ("Date,Time,Usage (kWh)", lambda h: f"{at(h):%Y-%m-%d,%H%M},{KW[h]}"),
    "dates in rows of their own": (
        "Relevé,Usage (kWh)",
        lambda h: (f"{at(h):%d/%m/%Y},\n" if h % 24 == 0 else "") + f"{at(h + 1):%H:%M},{KW[h]}",
    ),
    "hours with AM and PM": ("Date,Hour,Usage (kWh)", lambda h: f"{at(h):%Y-%m-%d,%I %p},{KW[h]}"),
    "a date beside the times": (
        "Date,Read until,Read from,Usage (kWh)",
        lambda h: f"{at(h):%Y-%m-%d},{clock(h + 1)},{clock(h)},{KW[h]}",
    ),
    "the export's own start": (
        "_start,_time,Usage (kWh)",
        lambda h: f"2025-01-01T00:00:00.500Z,{clock(h)},{KW[h]}",
    ),
    "a unit spelled out": ("Time,Usage (kilowatt-hours)", lambda h: f"{clock(h)},{KW[h]}"),
    "a unit for each cell": (
        "Time,Load",
        lambda h: f"{clock(h)}," + (f"{KW[h]:.3f} kW" if KW[h] > 1 else f"{KW[h] * 1000:.0f} W"),
    ),
    "a price beside the load": ("Time,Consumo (kWh),Precio (€/kWh)", lambda h: f"{clock(h)},{KW[h]},0.2"),
    "a meter's number": ("Time,XX000000000012 - Verbrauch [kWh]", lambda h: f"{clock(h)},{KW[h]}"),
}


@pytest.mark.parametrize("name", LOADS)
def test_one_load_under_many_conventions(tmp_path, name):
    assert_table(meter(write(tmp_path, *LOADS[name])).table, START, 60, load_kw=KW, pv_kw=[0] * 72)


@pytest.mark.parametrize(
    "cell",
    [
        "13.8.2025 klo 7.00",
        "2025-08-13 07:00:00 DST",
        "2025-08-13 07:00 CDT",
        "13 août 2025 07:00",
        "13-ago-2025 07:00",
        "Wed Aug 13 2025 07:00:00 GMT+0200 (Central European Summer Time)",
    ],
)
def test_spellings_of_a_time(cell):
    assert parse_times([cell], str, None).clock_s[0] == datetime(2025, 8, 13, 7, tzinfo=UTC).timestamp()


def test_a_fixed_offset_outranks_a_zone_that_stands_apart(tmp_path):
    path = write(tmp_path, "Time,tz,Load (kW)", lambda h: f"{clock(h, UTC)},Europe/Berlin,{KW[h]}")
    assert_table(meter(path, "UTC").table, START, 60, load_kw=KW, pv_kw=[0] * 72)


def test_a_repeated_hour_that_comes_once_is_pointed_out(tmp_path):
    for zone, doubted in ((UTC, True), (BERLIN, False)):
        path = write(tmp_path, "Time,Load (kW)", lambda h, z=zone: f"{clock(h, z, '2025-10-24T22:00Z')},{h}")
        assert ("comes only once" in str(meter(path).notices)) == doubted


def test_points_that_group_thousands_between_commas_need_a_flag(tmp_path):
    path = write(
        tmp_path, "Time,Load (W)", lambda h: f"{clock(h)}," + f"{KW[h] * 1000:_.0f}".replace("_", ".")
    )
    with pytest.raises(InputError, match=r"group thousands.*--decimal comma"):
        meter(path)
    table = read_meter(path, Options("Europe/Berlin", decimal="comma"), Roles()).table
    assert_table(table, START, 60, load_kw=KW, pv_kw=[0] * 72)


def test_kwh_per_hour_is_a_power(tmp_path):
    path = write(tmp_path, "Time,Usage (kWh/h)", lambda q: f"{clock(q / 4)},{KW[q]}")
    assert_table(meter(path).table, START, 15, load_kw=KW, pv_kw=[0] * 72)


@pytest.mark.parametrize(
    ("date", "start", "labels"),
    [
        ("2025-10-26", "2025-10-25T22:00Z", [f"{n:02}:00" for n in range(1, 26)]),
        ("2025-03-30", "2025-03-29T23:00Z", [f"{n:02}:00" for n in range(1, 24)]),
        ("2025-03-30", "2025-03-29T23:00Z", [str(n) for n in range(1, 25) if n != 2]),
        ("2025-03-30", "2025-03-29T23:00Z", [str(n) for n in range(1, 25) if n != 3]),
    ],
)
def test_counted_hours_on_the_days_of_a_clock_change(tmp_path, date, start, labels):
    after = f"{datetime.fromisoformat(date) + timedelta(days=1):%Y-%m-%d}"
    rows = [f"{date},{label}" for label in labels]
    rows += [f"{after},{n:02}{labels[0][2:]}" for n in range(1, 25)]
    path = write(tmp_path, "Fecha,Hora,Consumo_kWh", lambda h: f"{rows[h]},{KW[h]}", range(len(rows)))
    assert_table(meter(path).table, start, 60, load_kw=KW[: len(rows)], pv_kw=[0] * len(rows))


@pytest.mark.parametrize(("name", "first"), [("Reading (kWh)", 1), ("Start reading (kWh)", 0)])
def test_a_counter_in_rows_with_both_ends(tmp_path, name, first):
    path = write(
        tmp_path, f"From,To,{name}", lambda h: f"{clock(h)},{clock(h + 1)},{900 + sum(KW[: h + first])}"
    )
    table = meter(path, load=name).table
    assert_table(table, at(first).isoformat(), 60, load_kw=KW[first : first + 71], pv_kw=[0] * 71)


@pytest.mark.parametrize(
    ("header", "row", "roles"),
    [
        ("Grid (kW),Roof (kW)", lambda h: f"{PV[h] - KW[h]},{PV[h]}", {"net": "Grid", "pv": "Roof"}),
        ("Grid (kW),Roof (kW)", lambda h: f"{KW[h] - PV[h]},{PV[h]}", {"net": "Grid", "pv": "Roof"}),
        ("Home (kW),Solar (kW)", lambda h: f"{-KW[h]},{PV[h]}", {}),
        ("Load (kW),PV (kW)", lambda h: f"{KW[h]},{-PV[h]}", {}),
        ("Import (kW),Export (kW)", lambda h: f"{-KW[h]},{PV[h]}", {}),
        (
            "Line -A [kW],Line +A [kW]",
            lambda h: f"{PV[h]},{KW[h]}",
            {"import": "Line +A", "export": "Line -A"},
        ),
    ],
)
def test_signs(tmp_path, header, row, roles):
    imported = meter(write(tmp_path, f"Time,{header}", lambda h: f"{clock(h)},{row(h)}"), **roles)
    assert_table(imported.table, START, 60, load_kw=KW, pv_kw=PV)
    assert "every night" not in str(imported.notices)


def test_feeding_in_every_night_is_pointed_out_and_the_mend_works(tmp_path):
    path = write(tmp_path, "Time,Grid (kW)", lambda h: f"{clock(h)},{PV[h] - KW[h]}")
    assert "every night" in str(meter(path, net="Grid").notices)
    columns = meter(path, export="Grid").table.columns
    assert columns["load_kw"] - columns["pv_kw"] == pytest.approx(np.subtract(KW, PV))


def test_a_corrected_export_replaces_the_first_and_is_not_added_to_it(tmp_path):
    first = write(tmp_path, "Time,Load (kW)", lambda h: f"{clock(h)},{KW[h] + (h > 55)}", range(60), "a.csv")
    second = write(tmp_path, "Time,Load (kW)", lambda h: f"{clock(h)},{KW[h]}", range(10, 72), "b.csv")
    assert_table(meter([first, second]).table, START, 60, load_kw=KW, pv_kw=[0] * 72)


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("Prix (c€/kWh)", 0.01),
        ("Preis (Cent €/kWh)", 0.01),
        ("Pris i øre inkl. moms pr. kWh", 0.01),
        ("Hinta (senttiä/kWh)", 0.01),
        ("Preis (Rappen/kWh)", 0.01),
        ("Price with 25 per cent VAT (EUR/kWh)", 1),
        ("Index [zł/MWh]", 0.001),
        ("€/MWh", 0.001),
        ("Price in Ct/K Wh", 0.01),
        ("Price (EUR/MWhe)", 0.001),
    ],
)
def test_units_of_prices(tmp_path, header, scale):
    table = prices(write(tmp_path, f"Time,{header}", lambda h: f"{clock(h)},{KW[h]}")).table
    assert table.columns["import_price"] == pytest.approx(np.multiply(KW, scale))


def test_energy_is_not_taken_for_a_price(tmp_path):
    with pytest.raises(InputError, match="--column"):
        prices(write(tmp_path, "Time,Usage (kWh)", lambda h: f"{clock(h)},{KW[h]}"))


def test_columns_named_for_countries(tmp_path):
    names = ("Mittel DE/LU", "Deutschland/Luxemburg", "Österreich")
    header = ";".join(["Datum von", *(f"{name} [€/MWh] Stundenwerte" for name in names)])
    path = write(tmp_path, header, lambda h: f"{clock(h)};10;20;30")
    for choice, price in (({"area": "DE"}, 0.02), ({"area": "AT"}, 0.03), ({"column": "Österreich"}, 0.03)):
        assert prices(path, **choice).table.columns["import_price"] == pytest.approx(price)
    with pytest.raises(InputError, match="no column is for 'FR'"):
        prices(path, area="FR")


@pytest.mark.parametrize("choices", [{}, {"time": "SETTLEMENTDATE", "column": "RRP"}])
def test_aemo_keeps_standard_time_in_summer(tmp_path, choices):
    start = "2025-01-13T03:00Z"
    path = write(tmp_path, "REGION,SETTLEMENTDATE,RRP", lambda h: f"VIC1,{clock(h + 11, UTC, start)},{KW[h]}")
    per_kwh = np.divide(KW, 1000)
    table = prices(path, "Australia/Melbourne", **choices).table
    assert_table(table, start, 60, import_price=per_kwh, export_price=per_kwh)
