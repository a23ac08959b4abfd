import csv
from collections import defaultdict
from datetime import datetime

import numpy as np
import pytest
from numpy import nan

from airobe_core.errors import InputError
from airobe_core.slots import from_iso
from airobe_core.tables.formats import Options
from airobe_testbed.importers.meters import Roles, fill_gaps, read_meter
from support.programs import run
from support.tables import assert_table, rows

START = "2025-06-02T10:00Z"


def read(tmp_path, text, roles=None, time=(), units=(), **options):
    path = tmp_path / "meter.csv"
    path.write_text(text, encoding="utf-8")
    return read_meter(path, Options(**options), roles or Roles(), time, units)


def home_assistant(**states):
    lines = [
        f"sensor.{name},{state},2025-06-02T{clock}:00.000Z"
        for name, changes in states.items()
        for clock, state in changes.items()
    ]
    return "\n".join(["entity_id,state,last_changed", *lines])


def test_home_assistant_power_holds_until_it_changes(tmp_path):
    text = home_assistant(
        house={"10:00": 1000, "10:45": 3000, "13:00": "unavailable", "14:00": 500, "15:00": 0}
    )
    table = read(tmp_path, text, units=["W"], slot_minutes=60).table
    np.testing.assert_allclose(table.columns["load_kw"][:5], [1.5, 3, 3, nan, 0.5])


def test_home_assistant_entities_with_their_own_units_give_the_true_load(tmp_path):
    text = home_assistant(
        bought={"10:00": 500, "11:00": 501, "12:00": 501.5},
        sold={"10:00": 80, "11:00": 82},
        roof={"10:00": 4000, "11:00": 1000},
    )
    with pytest.raises(
        InputError, match=r"'sensor.bought', 'sensor.roof', 'sensor.sold'; choose with --load"
    ):
        read(tmp_path, text)
    roles = Roles(pv_kw=("roof",), import_kw=("sensor.bought",), export_kw=("sold",))
    table = read(tmp_path, text, roles, units=["kWh", "roof=W"]).table
    assert_table(
        table.between(table.start_s, table.start_s + 7200), START, 60, load_kw=[3, 1.5], pv_kw=[4, 1]
    )


@pytest.mark.parametrize("states", [(300, 250, 900, 100), (500_000, 500_400, 500_900, 501_000)])
def test_home_assistant_values_that_may_be_w_or_wh_need_a_unit(tmp_path, states):
    with pytest.raises(InputError, match="--unit"):
        read(tmp_path, home_assistant(house={f"1{hour}:00": state for hour, state in enumerate(states)}))


def test_fluvius_in_dutch(tmp_path):
    text = """Van (datum);Van (tijdstip);Register;Volume;Eenheid;Validatiestatus
02-06-2025;12:00:00;Afname Dag;0,250;kWh;Uitgelezen
02-06-2025;12:00:00;Injectie Dag;;kWh;Geen verbruik
02-06-2025;12:15:00;Afname Nacht;;kWh;Geen gegevens
02-06-2025;12:15:00;Injectie Nacht;1,000;kWh;Uitgelezen"""
    imported = read(tmp_path, text)
    assert_table(imported.table, START, 15, load_kw=[1, nan], pv_kw=[0, 4])
    assert any("load_kw is import and pv_kw is export" in notice for notice in imported.notices)
    with pytest.raises(InputError, match="m³"):
        read(tmp_path, text.replace("kWh", "m³"))


def test_shelly_phases_are_added_up(tmp_path):
    header = ",".join(f"{phase}_total_act_energy,{phase}_total_act_ret_energy" for phase in "abc")
    lines = [f"{from_iso(START) + 60 * minute:.0f},10,0,20,0,0,5" for minute in range(15)]
    table = read(tmp_path, "\n".join([f"timestamp,{header}", *lines])).table
    assert_table(table, START, 15, load_kw=[1.8], pv_kw=[0.3])


def test_a_signed_column_with_a_time_that_names_the_end(tmp_path):
    text = "Interval end,Netz\n2025-06-02T11:00Z,2\n2025-06-02T12:00Z,-3"
    table = read(tmp_path, text, Roles(net_kw=("netz",)), ["interval end"], ["kW"]).table
    assert_table(table, START, 60, load_kw=[2, 0], pv_kw=[0, 3])


def test_tariff_columns_that_take_turns_are_joined(tmp_path):
    text = "Tag;Beginn;HT (kW);NT (kW)\n2.6.2025;12:00;1,5;\n2.6.2025;13:00;;2"
    table = read(tmp_path, text, Roles(("HT", "NT")), ["Tag", "Beginn"], timezone="Europe/Berlin").table
    assert_table(table, START, 60, load_kw=[1.5, 2], pv_kw=[0, 0])


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        (Roles(), "'a kW', 'b kW'. Name the columns with --time and with --load"),
        (Roles(load_kw=("c",)), "no kind of row is called 'c'; the columns are 'time', 'a kW', 'b kW'"),
        (Roles(load_kw=("a",), net_kw=("b",)), "only one"),
        (Roles(load_kw=("a",), pv_kw=("a",)), "named twice"),
        (Roles(load_kw=("a",), pv_kw=("a kW",)), "named twice"),
        (Roles(import_kw=("a",), pv_kw=("b",)), "both --import and --export"),
    ],
)
def test_roles_that_do_not_add_up_are_refused(tmp_path, roles, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, f"time,a kW,b kW\n{START},1,2", roles)


def read_headers(tmp_path, headers):
    """The columns hold 5, 3, 2 and 1 kW."""
    names = headers.split(",")
    cells = ",".join("5321"[: len(names)])
    header = ",".join(["Zeit", *(f"{name} (kW)" for name in names)])
    return read(tmp_path, rows(header, [START, "2025-06-02T11:00Z"], [cells] * 2))


@pytest.mark.parametrize(
    ("headers", "load_kw", "pv_kw", "notice"),
    [
        ("Verbrauch,Erzeugung", 5, 3, "'Verbrauch (kW)' as the load, 'Erzeugung (kW)' as PV"),
        ("PV-Ertrag,Stromverbrauch in", 3, 5, "as PV"),
        ("Opwek,Verbruik", 3, 5, "as PV"),
        ("Förbrukning,Produktion", 5, 3, "as PV"),
        ("Kulutus,Tuotanto", 5, 3, "as PV"),
        ("Consommation,Production solaire", 5, 3, "as PV"),
        ("Consumo,Generación", 5, 3, "as PV"),
        ("Zużycie,Produkcja", 5, 3, "as PV"),
        ("Load,Solar", 5, 3, "as PV"),
        ("Forbrug", 5, 0, "as the load"),
        ("Consumption,Export", 5, 3, "'Consumption (kW)' as the import"),
        ("Teruglevering,Levering", 3, 5, "'Levering (kW)' as the import"),
        ("Netzbezug,Einspeisung,Erzeugung", 4, 2, "import less export, plus PV"),
        ("Import,Export,PV", 4, 2, "import less export, plus PV"),
        ("Prelievo,Immissione,Consumo", 5, 3, "not read: 'Consumo (kW)'"),
        ("Verbrauch,Erzeugung,Bezug,Einspeisung", 5, 3, "not read: 'Bezug (kW)', 'Einspeisung (kW)'"),
        ("Verbrauch,Erzeugung,Eigenverbrauch", 5, 3, "not read: 'Eigenverbrauch (kW)'"),
    ],
)
def test_plain_words_give_roles_with_a_notice(tmp_path, headers, load_kw, pv_kw, notice):
    imported = read_headers(tmp_path, headers)
    assert_table(imported.table, START, 60, load_kw=[load_kw] * 2, pv_kw=[pv_kw] * 2)
    assert notice in "\n".join(imported.notices) and "going by the headers" in "".join(imported.notes.doubts)


@pytest.mark.parametrize(
    ("headers", "words"),
    [
        ("Verbrauch,Erzeugung,Einspeisung", "may be the load or the import"),
        ("Verbrauch,Dach", "not clear"),
        ("Verbrauch,Bezug", "not clear"),
        ("Bezug,Erzeugung", "not clear"),
        ("Verbrauch,Erzeugung,Solar", "could each be PV"),
        ("Eigenverbrauch", "no column is known"),
    ],
)
def test_plain_words_that_leave_a_doubt_are_refused(tmp_path, headers, words):
    with pytest.raises(InputError, match=f"{words}.*--load"):
        read_headers(tmp_path, headers)


def test_plain_words_above_excels_day_numbers(tmp_path):
    text = "Datum;Verbrauch in kW;Erzeugung in kW\n45810,5;5;3\n45810,54166667;2;1"
    table = read(tmp_path, text, timezone="Europe/Berlin").table
    assert_table(table, START, 60, load_kw=[5, 2], pv_kw=[3, 1])


def test_plain_words_as_json_keys(tmp_path):
    records = (f'{{"time": "2025-06-02T1{hour}:00Z", "consumption_kw": 2, "cost": 1}}' for hour in "01")
    imported = read(tmp_path, f"[{','.join(records)}]")
    assert_table(imported.table, START, 60, load_kw=[2, 2], pv_kw=[0, 0])
    assert "not read: 'cost'" in imported.notices


def test_the_command_asks_for_the_zone_and_then_writes_a_history(tmp_path):
    export, out = tmp_path / "p1.csv", tmp_path / "sites" / "home.csv"
    export.write_text("time,Import T1 kWh,Export T1 kWh\n2025-06-02 12:00,10.5,5\n2025-06-02 12:15,11,5")
    refused = run("airobe", "import", "meter", export, "--out", out)
    assert (refused.returncode, out.exists()) == (2, False) and "--timezone" in refused.stderr
    done = run("airobe", "import", "meter", export, "--out", out, "--timezone", "Europe/Amsterdam")
    assert done.returncode == 0 and "HomeWizard" in done.stderr
    assert out.read_text() == "time,load_kw,pv_kw\n2025-06-02T10:00:00Z,2,0\n"
    assert run("airobe", "import", "meter", out, "--out", out).returncode == 2


def test_only_short_gaps_are_filled_and_from_the_day_before_if_there_is_one(tmp_path):
    load_kw = np.arange(40.0)
    load_kw[[5, 30, 31, 34, 35, 36]] = nan
    imported = fill_gaps(
        read(tmp_path, rows("time,load_kw", from_iso(START) + 3600 * np.arange(40), load_kw)), 2
    )
    np.testing.assert_array_equal(imported.table.columns["load_kw"][[5, 30, 31, 35]], [5, 6, 7, nan])
    assert any("filled with an estimate (3 times" in notice for notice in imported.notices)


def sample(real_data, name, delimiter=",", **options):
    path = real_data / "formats" / "meters" / name
    raw = list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()[1:], delimiter=delimiter))
    return raw, read_meter(path, Options(**options), Roles()).table


def test_the_fluvius_sample_across_the_autumn_change(real_data):
    raw, table = sample(real_data, "fluvius_en_autumn_change.csv", ";")
    load, pv = (
        [4 * float(row[8].replace(",", ".")) for row in raw if row[7].startswith(register)]
        for register in ("Offtake", "Injection")
    )
    for values in load, pv:  # the two passes of 02:00 to 03:00 are interleaved
        values[104:112] = values[104:112:2] + values[105:112:2]
    assert_table(table, "2023-10-27T22:00Z", 15, load_kw=load, pv_kw=pv)


def test_the_homewizard_sample(real_data):
    raw, table = sample(real_data, "homewizard_p1_15min.csv", timezone="Europe/Amsterdam")
    kw = 4 * np.diff(np.array([row[1:] for row in raw], dtype=float), axis=0)
    assert_table(table, "2022-08-31T22:00Z", 15, load_kw=kw[:, :2].sum(axis=1), pv_kw=kw[:, 2:].sum(axis=1))


def test_the_shelly_sample(real_data):
    raw, table = sample(real_data, "shelly_3em_export.csv", slot_minutes=60)
    hours = defaultdict(list)
    for time, taken_wh, _ in raw:
        hours[from_iso(f"{time[:13]}:00Z")].append(float(taken_wh))
    expected = [sum(hours[s]) / 1000 if len(hours[s]) == 6 else nan for s in table.times_s.tolist()]
    np.testing.assert_allclose(table.columns["load_kw"], expected)
    assert np.isfinite(expected).sum() == len(raw) // 6


def test_the_home_assistant_sample_with_its_stale_reading(real_data):
    raw, table = sample(real_data, "homeassistant_history.csv")
    sound = [row for row in raw if not row[2].startswith("2023-04-13T12")]
    times_s = [datetime.fromisoformat(row[2]).timestamp() for row in sound]
    totals_kwh = np.interp(np.append(table.times_s, table.end_s), times_s, [float(row[1]) for row in sound])
    assert_table(table, "2023-01-01T13:00Z", 60, load_kw=np.diff(totals_kwh), pv_kw=np.zeros(len(table)))
    assert table.end_s == times_s[-1]
