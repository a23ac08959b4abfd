"""Other files of the kinds in tests/cases/files, written on the spot."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy import nan

from airobe_coordinator.feeds.price_files import PriceChoices, parse_prices, read_price_file
from airobe_core.errors import InputError
from airobe_core.slots import from_iso
from airobe_core.tables.formats import Options
from airobe_testbed.importers.meters import Roles, read_meter
from airobe_testbed.loads.car import read_sessions
from support.tables import assert_table

START = "2025-02-12T23:00Z"  # midnight in Berlin
START_S = int(from_iso(START))
HOURS = range(48)
KW = [1 + hour * 7 % 5 + 0.25 for hour in HOURS]
PV = [hour * 3 % 4 + 0.5 for hour in HOURS]
LOAD, BOTH = Roles(("used",)), Roles(import_kw=("in",), export_kw=("out",))


def clock(hour, spelling="%Y-%m-%d %H:%M"):
    return f"{datetime.fromisoformat('2025-02-13') + timedelta(hours=hour):{spelling}}"


def day(hour):
    return clock(hour, "%d.%m.%Y")


def table(header, row, hours=HOURS):
    return "\n".join([header, *map(row, hours)]) + "\n"


def across(labels, *kinds):
    rows = (
        ",".join([kind, day(first), *map(str, values[first : first + 24]), "99"])
        for kind, values in kinds or [("used", KW)]
        for first in (0, 24)
    )
    return "\n".join([",".join(["Kind", "Tag", *labels, "Total"]), *rows])


def write(folder, text, name="export.csv"):
    (folder / name).write_text(text if isinstance(text, str) else json.dumps(text), encoding="utf-8")
    return folder / name


def meter(folder, text, roles=LOAD, time=(), value=None, units=("kWh",), **options):
    options = Options(**{"timezone": "Europe/Berlin"} | options)
    return read_meter(write(folder, text), options, roles, time, units, value)


def prices(folder, text, area=None, **options):
    return read_price_file(write(folder, text), PriceChoices(area, options=Options(**options)))


PLAIN = table("time,used", lambda h: f"{clock(h)},{KW[h]}")
LOADS = {
    "ends": table("time,used", lambda h: f"{clock(h + 1)},{KW[h]}"),
    "ends, newest first": table("time,used", lambda h: f"{clock(h + 1)},{KW[h]}", HOURS[::-1]),
    "ends, named in German": table("Datum bis,used", lambda h: f"{clock(h + 1)},{KW[h]}"),
    "24:00": table("date,time,used", lambda h: f"{day(h)},{h % 24 + 1:02}:00,{KW[h]}"),
    "00:00 for 24:00": table("date,time,used", lambda h: f"{day(h)},{(h + 1) % 24:02}:00,{KW[h]}"),
    "hours from 1": table("Fecha,Hora,used", lambda h: f"{day(h)},{h % 24 + 1},{KW[h]}"),
    "hours from 0": table("date,hour,used", lambda h: f"{day(h)},{h % 24},{KW[h]}"),
    "hour ranges": table("Päivä,Aika,used", lambda h: f"{day(h)},{h % 24}-{h % 24 + 1},{KW[h]}"),
    "last minutes": table(
        "DATE,END TIME,START TIME,used", lambda h: f"{day(h)},{h % 24}:59,{h % 24}:00,{KW[h]}"
    ),
    "an end before a start": table("Til,Fra,used", lambda h: f"{clock(h + 1)},{clock(h)},{KW[h]}"),
    "daily totals by their ends": table("from,to,used", lambda h: f"{clock(h)},{clock(h + 1)},{KW[h]}")
    + f"{clock(0)},{clock(24)},77\n{clock(-48)},{clock(-24)},70",
    "totals by a type": table("time,used,type", lambda h: f"{clock(h)},{KW[h]},hour")
    + f"{clock(0)},77,Daily total",
    "totals in between": PLAIN.replace(clock(24), f"Total {day(0)},77\n{clock(24)}"),
    "a block for each day": PLAIN.replace(clock(24), f"Sum,77\n\nDay 2\ntime,used\n{clock(24)}"),
    "a summary below": PLAIN + "\nMonth,Cost,Tax\n2025-02,30,4",
    "a narrow summary below": PLAIN + "\nMonth,Cost\n2025-02,30",
    "one name for a value and its status": table("time,used,used", lambda h: f"{clock(h)},{KW[h]},ok"),
    "another column's status": table("time,used,gas,gas status", lambda h: f"{clock(h)},{KW[h]},0,invalid"),
    "three header rows": table(",used,V\n,123,123\nZeitpunkt,[kWh],[V]", lambda h: f"{clock(h)},{KW[h]},230"),
    "a date in three columns": table(
        "Year,Month,Day,Hour,used", lambda h: f"{clock(h, '%Y,%m,%d,%H')},{KW[h]}"
    ),
    "each date only once": table(
        "date,time,used", lambda h: f"{'' if h % 24 else day(h)},{h % 24}:00,{KW[h]}"
    ),
    "clocks across": across([f"{h}:00" for h in range(24)]),
    "ends across": across([f"{(h + 1) % 24}:00" for h in range(24)]),
    "numbers across": across([f"H{h + 1:02}" for h in range(24)]),
    "JSON with inner objects": [{"time": (START_S + 3600 * h) * 1000, "v": {"used": KW[h]}} for h in HOURS],
    "JSON with ends": {"intervals": [{"end_at": START_S + 3600 * (h + 1), "used": KW[h]} for h in HOURS]},
    "JSON in columns": {"data": {"at": [clock(h) for h in HOURS], "used": KW}},
    "JSON by day": [
        {"date": day(first), "hours": [{"hour": h, "used": KW[first + h]} for h in range(24)]}
        for first in (0, 24)
    ],
}
KINDS = table("time,code,meter,Menge", lambda h: f"{clock(h)},in,7,{KW[h]}\n{clock(h)},out,7,{-PV[h]}")
EXCHANGES = {
    "kinds of rows": KINDS,
    "kinds across": across([f"{h}:00" for h in range(24)], ("in", KW), ("out", PV)),
    "blocks with titles": table("Meter 7\nin\ntime,kWh", lambda h: f"{clock(h)},{KW[h]}")
    + table("\nout\ntime,kWh", lambda h: f"{clock(h)},{PV[h]}"),
    "blocks with their own headers": table("time,in", lambda h: f"{clock(h)},{KW[h]}")
    + table("time,out", lambda h: f"{clock(h)},{PV[h]}"),
    "joined files with swapped columns": table(
        "time,in,out", lambda h: f"{clock(h)},{KW[h]},{PV[h]}", range(24)
    )
    + table("time,out,in", lambda h: f"{clock(h)},{PV[h]},{KW[h]}", range(24, 48)),
    "a list for each meter": {
        "meters": [
            {"type": kind, "values": [{"date": clock(h), "value": values[h]} for h in HOURS]}
            for kind, values in (("in", KW), ("out", PV))
        ]
    },
    "pairs under keys": {k: [[clock(h), v[h]] for h in HOURS] for k, v in (("in", KW), ("out", PV))},
    "times as keys": {k: {clock(h): v[h] for h in HOURS} for k, v in (("in", KW), ("out", PV))},
}


@pytest.mark.parametrize("name", LOADS)
def test_one_load_in_many_shapes(tmp_path, name):
    assert_table(meter(tmp_path, LOADS[name]).table, START, 60, load_kw=KW, pv_kw=[0] * 48)


@pytest.mark.parametrize("name", EXCHANGES)
def test_import_and_export_in_many_shapes(tmp_path, name):
    assert_table(meter(tmp_path, EXCHANGES[name], BOTH).table, START, 60, load_kw=KW, pv_kw=PV)


def test_says_which_end_it_assumed_and_a_flag_overrides_it(tmp_path):
    assert "taken as the start" in str(meter(tmp_path, PLAIN).notices)
    assert "taken as the end" in str(meter(tmp_path, LOADS["ends"]).notices)
    assert meter(tmp_path, LOADS["ends"], marks="start").table.start_s == START_S + 3600


def test_ends_in_utc_show_on_the_local_clock(tmp_path):
    text = table("time,used", lambda h: f"{clock(h - 1)}Z,{KW[h]}")
    assert meter(tmp_path, text, timezone="Europe/Helsinki").table.start_s == START_S - 3600


def test_prices_from_one_o_clock_are_not_ends_if_live_or_a_market_day_seen_from_the_east(tmp_path):
    text = table("time,price EUR/kWh", lambda h: f"{clock(h + 1)},{KW[h]}")
    live = parse_prices(text.encode(), "live", PriceChoices(options=Options("Europe/Berlin")))
    assert live.table.start_s == START_S + 3600
    for zone in "Europe/Berlin", "Europe/Helsinki":
        assert prices(tmp_path, text, timezone=zone).table.start_s == START_S


@pytest.mark.parametrize(
    ("date", "hours", "start"),
    [
        ("30.03.2025", range(1, 24), "2025-03-29T23:00Z"),
        ("30.03.2025", [1, 2, *range(4, 25)], "2025-03-29T23:00Z"),
        ("26.10.2025", range(1, 26), "2025-10-25T22:00Z"),
        ("26.10.2025", [1, 2, 3, *range(3, 25)], "2025-10-25T22:00Z"),
        ("26.10.2025", [f"{h}:00" for h in (1, 2, *range(2, 25))], "2025-10-25T22:00Z"),
        ("26.10.2025", [f"{h}:00" for h in (1, 2, 3, *range(3, 25))], "2025-10-25T22:00Z"),
    ],
)
def test_hours_that_are_counted_by_their_ends_across_a_clock_change(tmp_path, date, hours, start):
    text = table("date,hour,used", lambda n: f"{date},{hours[n]},{KW[n]}", range(len(hours)))
    assert_table(meter(tmp_path, text).table, start, 60, load_kw=KW[: len(hours)], pv_kw=[0] * len(hours))


def test_columns_of_one_name_are_chosen_by_number_sign_or_the_row_above(tmp_path):
    def read(header, *names):
        text = table(header, lambda h: f"{clock(h)},{PV[h]},{KW[h]}")
        return list(meter(tmp_path, text, Roles(names)).table.columns["load_kw"])

    with pytest.raises(InputError, match="'used #1', 'used #2'"):
        read("time,used,used", "used")
    assert read("time,used,used", "used #2") == read("time,A-,A+", "A+") == KW
    assert read(",Roof,House\ntime,Energy,Energy", "House Energy") == KW


@pytest.mark.parametrize(
    ("text", "roles", "words"),
    [
        (KINDS, Roles(("Menge",)), "told apart by 'code', which has 'in', 'out'; .*--where 'code=in'"),
        (KINDS, Roles(), "'code' has 'in', 'out'"),
        (PLAIN + PLAIN.replace(".25", ".5"), LOAD, "told apart by 'block'"),
        (table("date,n,used", lambda h: f"{day(h)},x{h},{KW[h]}"), LOAD, "no time of day"),
        (table("time,kind,a,b", lambda h: f"{clock(h)},used,{KW[h]},{PV[h]}"), LOAD, "--value"),
        (table("time,used,status", lambda h: f"{clock(h)},0,invalid"), LOAD, "every value as 'invalid'"),
        (table("time,a,time,used", lambda h: f"{clock(h)},1,{clock(h + 3)},2"), LOAD, "side by side"),
        (PLAIN.partition("\n")[2], LOAD, "no row above the values names"),
        ("<html><body>Log in</body></html>", LOAD, "not Green Button"),
        ("100,NEM13,202502151000,A,B", LOAD, "NEM13 holds only totals"),
        ("100,NEM12,1,A,B\n200,N,E1,E1,E1,,S,kWh,30,\n300,20250213,1,2,A", LOAD, "line 3: a day needs 48"),
    ],
    ids=range(11),
)
def test_a_refusal_names_the_real_cause(tmp_path, text, roles, words):
    with pytest.raises(InputError, match=words):
        meter(tmp_path, text, roles)


def test_a_day_to_a_column_is_taken_as_load(tmp_path):
    text = table(f"Hour,{day(0)},{day(24)}", lambda h: f"{h + 1},{KW[h]},{KW[h + 24]}", range(24))
    assert_table(meter(tmp_path, text + "Total,9,9", Roles()).table, START, 60, load_kw=KW, pv_kw=[0] * 48)


def test_zeros_under_an_unknown_status_are_pointed_out(tmp_path):
    text = table("time,used,status", lambda h: f"{clock(h)},{KW[h] * (h < 40)},{'W' if h < 40 else 'F'}")
    assert "marks as 'F' are 0, and are kept" in str(meter(tmp_path, text).notices)


def test_the_only_area_of_a_document_is_not_taken_for_another(tmp_path):
    with pytest.raises(InputError, match="has no 'FI'"):
        prices(tmp_path, {"data": {"ee": [{"timestamp": START_S, "price": 1}]}}, "FI", unit="EUR/MWh")


def test_where_chooses_rows(tmp_path):
    assert list(meter(tmp_path, KINDS, Roles(("Menge",)), where=("code=in",)).table.columns["load_kw"]) == KW


def test_files_are_added_up_as_phases_or_joined_as_periods(tmp_path):
    def read(*parts):
        texts = (table("time,used", lambda h, kw=kw: f"{clock(h)},{kw[h]}", hours) for kw, hours in parts)
        paths = [write(tmp_path, text, f"{n}.csv") for n, text in enumerate(texts)]
        return list(read_meter(paths, Options("UTC"), LOAD, units=["kW"]).table.columns["load_kw"])

    assert read((KW, HOURS), (PV, HOURS)) == list(np.add(KW, PV))
    assert read((KW, range(30)), (KW, range(24, 48))) == KW
    with pytest.raises(InputError, match="the files disagree"):
        read((KW, range(30)), (PV, range(24, 48)))


def test_nem12_adds_channels_takes_revisions_and_leaves_out_null_intervals(tmp_path):
    def record(value, flag, updated):
        return f"300,20250213,{','.join([value] * 48)},{flag},,,2025021{updated}090000,"

    lines = ["100,NEM12,202502151000,A,B", "200,N1,E1E2Q1,1,E1,,S,Wh,30,", record("500", "V", 6)]
    lines += ["400,1,1,A,,", "400,2,2,N,,", "400,3,48,S14,,", record("9", "A", 5)]
    lines += ["200,N1,E1E2Q1,2,E2,,S,kWh,30,", record("1", "A", 5)]
    lines += ["200,N1,E1E2Q1,3,Q1,,S,kVArh,30,", record("7", "A", 5), "900"]
    imported = meter(tmp_path, "\n".join(lines), Roles(), units=())
    np.testing.assert_array_equal(imported.table.columns["load_kw"], [3, nan, *[3] * 46])
    with pytest.raises(InputError, match="'N1', 'N2'; choose with --where meter="):
        meter(tmp_path, "\n".join(lines).replace("N1", "N2", 1), Roles())


def test_green_button_follows_links_to_each_block_s_direction_and_scale(tmp_path):
    def entry(content, **links):
        tags = (f'<link rel="{rel.strip("_")}" href="{href}"/>' for rel, href in links.items())
        return f"<entry>{''.join(tags)}<content>{content}</content></entry>"

    entries = []
    for n, (flow, power, unit, value) in enumerate([(19, 3, 72, 2), (1, -3, 72, 500_000), (1, 0, 169, 9)]):
        kind = f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>{power}</powerOfTenMultiplier>"
        entries.insert(0, entry(f"<ReadingType>{kind}<uom>{unit}</uom></ReadingType>", self=f"T/{n}"))
        entries.append(entry("<MeterReading/>", related=f"T/{n}", related_=f"M/{n}/IntervalBlock"))
        period = f"<timePeriod><duration>900</duration><start>{START_S}</start></timePeriod>"
        reading = f"<IntervalReading>{period}<value>{value}</value></IntervalReading>"
        entries.append(entry(f"<IntervalBlock>{reading}</IntervalBlock>", up=f"M/{n}/IntervalBlock"))
    imported = meter(tmp_path, f"<feed>{''.join(entries)}</feed>", Roles(), units=())
    assert_table(imported.table, START, 15, load_kw=[2], pv_kw=[8])


def test_omie_in_rows_and_in_quarters_on_the_long_day(tmp_path):
    rows = table("MARGINALPDBC;", lambda n: f"2025;10;26;{n + 1};{n};{n + 1000};", range(100)) + "*"
    labels = ";".join(f"H{n // 4 + 1}Q{n % 4 + 1}" for n in range(100))
    wide = (
        f"OMIE - Mercado de electricidad;Fecha Emisión :25/10/2025 - 13:05;;26/10/2025;\n\n;{labels};\n"
        f"Precio marginal en el sistema portugués (EUR/MWh);{';'.join(f'{n},00' for n in range(100))};"
    )
    for text in rows, wide:
        expected = dict.fromkeys(("import_price", "export_price"), np.arange(100) / 1000)
        assert_table(prices(tmp_path, text, "PT").table, "2025-10-25T22:00Z", 15, **expected)


def test_a_tariff_of_long_rows_keeps_its_half_hours_and_its_gaps(tmp_path):
    edges = [(0.5, 7.5, 10), (7.5, 24.5, 30), (31.5, 48.5, 30)]
    text = "from,to,price ct/kWh\n" + "\n".join(f"{clock(a)},{clock(b)},{x}" for a, b, x in edges)
    expected = dict.fromkeys(
        ("import_price", "export_price"), [0.1] * 14 + [0.3] * 34 + [nan] * 14 + [0.3] * 34
    )
    assert_table(prices(tmp_path, text, timezone="UTC").table, "2025-02-13T00:30Z", 30, **expected)


def test_sessions_are_read_like_any_other_table(tmp_path):
    text = "Our car\nPlug in;Plug out;Energy (Wh)\n13.02.2025 00:00;13.02.2025 02:00;1 250,5\nTotal;;1 250,5"
    assert read_sessions(write(tmp_path, text), "Europe/Berlin") == [(START_S, START_S + 7200, 1.2505)]
    with pytest.raises(InputError, match="line 3: plug_out must be after"):
        read_sessions(write(tmp_path, text.replace("02:00", "00:00")), "UTC")
