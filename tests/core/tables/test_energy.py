"""Units, steps, gaps and counters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan

from airobe_core.errors import InputError
from airobe_core.slots import Slots
from airobe_core.tables.standard import read_history, read_prices, read_weather, write_table
from airobe_core.timetable import TimeTable
from support.tables import assert_table, read_text, rows

START, START_S = "2025-06-02T00:00Z", 1748822400
UTC = Slots(60, "UTC")


def even(header, values, minutes=60):
    return rows(f"time,{header}", START_S + 60 * minutes * np.arange(len(values)), values)


def saved(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    ("header", "kw"),
    [("load_w", 0.002), ("Load (kW)", 2), ("load MW", 2000), ("load [Wh]", 0.008), ("LoadKWh", 8)],
)
def test_power_and_energy_become_kw(tmp_path, header, kw):
    assert_table(read_text(tmp_path, even(header, [2, 2], 15)).table, START, 15, load_kw=[kw, kw])


@pytest.mark.parametrize(
    ("unit", "per_kwh"),
    [
        ("", 50),
        (" (EUR/MWh)", 0.05),
        ("_eur_per_mwh", 0.05),
        (" ct/kWh", 0.5),
        (" [öre/kWh]", 0.5),
        (" cents", 0.5),
    ],
)
def test_prices_become_per_kwh(tmp_path, unit, per_kwh):
    path = saved(tmp_path, even(f"import_price{unit},export_price{unit}", ["50,-50"]))
    assert_table(read_prices(path, UTC), START, 60, import_price=[per_kwh], export_price=[-per_kwh])


def test_weather_is_hourly_and_metric(tmp_path):
    text = even("Temperature (°F),Humidity,Irradiance kW/m²", ["32,50%,0.2", "50,70%,0.4"], 30)
    table = read_weather(saved(tmp_path, text), "UTC")
    assert_table(table, START, 60, temperature_c=[5], humidity_pct=[60], irradiance_w_m2=[300])


@pytest.mark.parametrize(("header", "cell"), [("temperature_c", -999), ("humidity_pct", 0.7)])
def test_impossible_weather_is_refused(tmp_path, header, cell):
    with pytest.raises(InputError, match=header):
        read_weather(saved(tmp_path, even(header, [cell])), "UTC")


def test_missing_rows_are_gaps_and_are_reported(tmp_path):
    imported = read_text(tmp_path, rows("time,load_kw", START_S + 3600 * np.array([0, 1, 4]), [0, 0, 1]))
    assert_table(imported.table, START, 60, load_kw=[0, 0, nan, nan, 1])
    assert imported.notices[-1] == "load_kw: 1 gap, left empty: 2 h from 2025-06-02T02:00:00Z"


def test_a_slot_that_is_partly_covered_is_a_gap(tmp_path):
    table = read_text(tmp_path, even("load_kw", [1, 3, 1, "", 2, 2], 30), slot_minutes=60).table
    assert_table(table, START, 60, load_kw=[2, nan, 2])


def test_a_change_of_resolution_is_no_gap(tmp_path):
    times_s = START_S + np.append(3600 * np.arange(24), 86_400 + 900 * np.arange(96))
    table = read_text(tmp_path, rows("time,load_kw", times_s, range(120))).table
    assert_table(table, START, 15, load_kw=[*np.repeat(range(24), 4), *range(24, 120)])


def test_times_may_name_the_end(tmp_path):
    table = read_text(tmp_path, even("load_kw", [1, 2]), marks="end").table
    assert_table(table, "2025-06-01T23:00Z", 60, load_kw=[1, 2])


@given(
    energies=st.lists(st.integers(0, 5000), min_size=2, max_size=40),
    minutes=st.sampled_from([1, 5, 10, 15, 20, 30, 60, 120]),
    slot_minutes=st.sampled_from([15, 30, 60]),
    counter=st.booleans(),
)
def test_resampling_conserves_energy(tmp_path_factory, energies, minutes, slot_minutes, counter):
    per_two_hours = 120 // minutes
    energies = np.resize(energies, -(-len(energies) // per_two_hours) * per_two_hours)
    text = even("load_wh", np.cumsum([7000, *energies]) if counter else energies, minutes)
    options = {"slot_minutes": slot_minutes, "readings": "counter" if counter else "interval"}
    table = read_text(tmp_path_factory.getbasetemp(), text, **options).table
    assert table.columns["load_kw"].sum() * slot_minutes / 60 == pytest.approx(energies.sum() / 1000)


@pytest.mark.parametrize(
    ("totals", "kw", "notice"),
    [
        ([500, 501, 503, 503], [1, 2, 0], "a running total"),
        ([500, 502, 1, 3], [2, 1, 2], "restarts from zero"),
        ([500, 501, 0, 503, 504], [1, 1, 1, 1], "off the counter's course"),
        ([500, 501, 400, 400, 504], [1, 1, 1, 1], "off the counter's course"),
        ([500, 501, 9000, 503, 504], [1, 1, 1, 1], "off the counter's course"),
        ([500, 501, "", 505, 506], [1, 2, 2, 1], "spread evenly"),
        ([500, 501, 200, 201], [1, nan, 1], "another level"),
        ([*range(12), *range(9000, 9012)], [1] * 11 + [nan] + [1] * 11, "another level"),
        ([0, 1, 2, 3, 4, 0, 1, 2, 3, 4, 5], [1, 1, 1, 1, 0, 1, 1, 1, 1, 1], "restarts from zero"),
    ],
)
def test_counters(tmp_path, totals, kw, notice):
    imported = read_text(tmp_path, even("load_kwh", totals), readings="counter")
    assert_table(imported.table, START, 60, load_kw=kw)
    assert notice in "\n".join(imported.notices)


def test_a_running_total_is_told_from_energies_per_interval(tmp_path):
    used_kwh = np.random.default_rng(1).integers(1, 9, (3, 24))
    daily_totals = np.append(0, used_kwh.cumsum(axis=1))
    for values in used_kwh.ravel(), np.cumsum([1000, *used_kwh.ravel()]), daily_totals:
        assert_table(read_text(tmp_path, even("load_kwh", values)).table, START, 60, load_kw=used_kwh.ravel())


def test_energies_that_could_be_either_are_asked_about(tmp_path):
    with pytest.raises(InputError, match="--readings"):
        read_text(tmp_path, even("load_kwh", [1, 2, 4]))


def test_an_inverter_s_standby_use_becomes_load(tmp_path, caplog):
    table = read_history(saved(tmp_path, even("load_kw,pv_kw", ["1,-0.01", "1,2"])), UTC)
    assert_table(table, START, 60, load_kw=[1.01, 1], pv_kw=[0, 2])
    assert "negative pv_kw" in caplog.text


def test_pv_with_the_wrong_sign_is_refused(tmp_path):
    with pytest.raises(InputError, match="positive"):
        read_history(saved(tmp_path, even("load_kw,pv_kw", ["1,-3", "1,0", "1,0.004"])), UTC)


def test_a_history_in_local_time_says_so(tmp_path, caplog):
    table = read_history(saved(tmp_path, "time,load_kw\n2025-06-02 05:00,1"), Slots(60, "Asia/Kolkata"))
    assert_table(table, "2025-06-01T23:30Z", 60, load_kw=[1], pv_kw=[0])
    assert "local time in Asia/Kolkata" in caplog.text


@given(st.lists(st.floats(-1000, 1000) | st.just(nan), max_size=30), st.sampled_from([15, 30, 60]))
def test_what_is_written_is_read_back(tmp_path_factory, values, minutes):
    values, path = np.array([0, *values, 1]), tmp_path_factory.getbasetemp() / "prices.csv"
    write_table(path, TimeTable(START_S, minutes * 60, {"import_price": values, "export_price": -values}))
    assert_table(
        read_prices(path, Slots(minutes, "UTC")), START, minutes, import_price=values, export_price=-values
    )
