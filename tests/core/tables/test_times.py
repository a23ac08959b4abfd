from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from airobe_core.errors import InputError
from airobe_core.slots import from_iso
from support.tables import assert_table, read_text, rows

STOCKHOLM = "Europe/Stockholm"
AUTUMN = ["00:00", "01:00", "02:00", "02:00", "03:00", "04:00"]


@pytest.mark.parametrize(
    "cell",
    [
        "2025-06-23T13:00:00Z",
        "2025-06-23T13:00:00.000000000Z",
        "2025-06-23 18:30+05:30",
        "2025-06-23T08:00:00-0500",
        "2025-06-23T08:00-05:00",
        "2025-06-23 13:00:00 UTC",
        "2025-06-23 15:00 (CEST)",
        "2025-06-23T15:00+02:00[Europe/Stockholm]",
        "2025-06-23 15:00",
        "2025/6/23 15:00",
        "20250623T130000Z",
        "202506231500",
        "20250623:1500",
        "23.06.2025 15.00",
        "23.6.25 15:00",
        "23/06/2025, 15:00:00",
        "6/23/2025 3:00 PM",
        "6/23/25 15:00",
        "23-Jun-2025 15:00",
        "23. Juni 2025 15:00",
        "June 23, 2025 3:00 pm",
        "Mon, 23 Jun 2025 13:00:00 GMT",
        "23.06.2025 15:00 - 23.06.2025 16:00",
        "2025-06-23 15:00 - 16:00",
        "1750683600",
        "1750683600.0",
        "1750683600000",
        "1750683600000000000",
        "45831.625",
    ],
)
def test_spellings_of_one_moment(tmp_path, cell):
    table = read_text(tmp_path, f"time;load_kw\n{cell};1", timezone=STOCKHOLM).table
    assert_table(table, "2025-06-23T13:00Z", 60, load_kw=[1])


@pytest.mark.parametrize(
    ("header", "cells", "start"),
    [
        ("Date/time UTC", ["2025-06-23 15:00", "2025-06-23 16:00", "2025-06-23 17:00"], "2025-06-23T15:00Z"),
        ("time (UTC+1)", ["2025-06-23 15:00", "2025-06-23 16:00", "2025-06-23 17:00"], "2025-06-23T14:00Z"),
        (
            "time (EET/EEST)",
            ["2025-06-23 15:00", "2025-06-23 16:00", "2025-06-23 17:00"],
            "2025-06-23T12:00Z",
        ),
        ("time", ["2025-06-23 23:00", "2025-06-23 24:00", "2025-06-24 01:00"], "2025-06-23T21:00Z"),
        ("time", ["6/23/2025 11:00 PM", "6/24/2025 12:00 AM", "6/24/2025 1:00 AM"], "2025-06-23T21:00Z"),
        ("time", ["2025-06-23 23:00", "2025-06-24", "2025-06-24 1:00"], "2025-06-23T21:00Z"),
        ("time", ["2025062323", "2025062400", "2025062401"], "2025-06-23T21:00Z"),
        ("time", [f"2025-06-23 {hour}:00-{hour + 1}:00" for hour in (10, 11, 12)], "2025-06-23T08:00Z"),
    ],
)
def test_three_hours_in_a_row(tmp_path, header, cells, start):
    table = read_text(tmp_path, rows(f"{header},load_kw", cells, [1, 2, 3]), timezone=STOCKHOLM).table
    assert_table(table, start, 60, load_kw=[1, 2, 3])


def test_day_or_month_first_is_asked_for(tmp_path):
    text = "time,load_kw\n01/02/2025 00:00,1"
    with pytest.raises(InputError, match=r"line 2.*--date-order"):
        read_text(tmp_path, text, timezone="UTC")
    for order, start in ("dmy", "2025-02-01T00:00Z"), ("mdy", "2025-01-02T00:00Z"):
        assert_table(
            read_text(tmp_path, text, timezone="UTC", date_order=order).table, start, 60, load_kw=[1]
        )


def test_a_short_year_that_could_come_first_is_asked_for(tmp_path):
    with pytest.raises(InputError, match="ymd"):
        read_text(tmp_path, "time,load_kw\n25-06-23 23:00,1\n25-06-24 00:00,1", timezone="UTC")


def test_a_missing_zone_is_asked_for(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*--timezone"):
        read_text(tmp_path, "time,load_kw\n2025-01-01 00:00,1")


@pytest.mark.parametrize("blank", ["", "0"])
def test_a_blank_row_for_the_skipped_hour_is_dropped(tmp_path, blank):
    text = rows("time,load_kw", [f"2025-03-30 0{hour}:00" for hour in (1, 2, 3)], [1, blank, 3])
    assert_table(read_text(tmp_path, text, timezone=STOCKHOLM).table, "2025-03-30T00:00Z", 60, load_kw=[1, 3])


def test_a_value_in_the_skipped_hour_shows_a_wrong_zone(tmp_path):
    text = rows("time,load_kw", [f"2025-03-30 0{hour}:00" for hour in (1, 2, 3)], [1, 2, 3])
    with pytest.raises(InputError, match=r"line 3.*does not exist.*--timezone"):
        read_text(tmp_path, text, timezone=STOCKHOLM)


def autumn(tmp_path, order, values=range(6)):
    text = rows("time,load_kw", [f"2025-10-26 {AUTUMN[i]}" for i in order], [values[i] for i in order])
    return read_text(tmp_path, text, timezone=STOCKHOLM).table


@pytest.mark.parametrize("order", [range(6), range(5, -1, -1), [*range(6)] * 2, sorted([*range(6)] * 2)])
def test_the_repeated_hour_follows_the_order_of_the_file(tmp_path, order):
    assert_table(autumn(tmp_path, order), "2025-10-25T22:00Z", 60, load_kw=range(6))


def test_a_repeated_hour_in_shuffled_rows_is_refused_only_if_it_matters(tmp_path):
    order = [5, 0, 3, 4, 2, 1]
    assert_table(autumn(tmp_path, order, [7] * 6), "2025-10-25T22:00Z", 60, load_kw=[7] * 6)
    with pytest.raises(InputError, match="comes twice"):
        autumn(tmp_path, order)


@given(
    change=st.sampled_from(
        [
            (STOCKHOLM, "2025-03-30"),
            (STOCKHOLM, "2025-10-26"),
            ("America/New_York", "2025-11-02"),
            ("America/Santiago", "2025-04-06"),
            ("America/Santiago", "2025-09-07"),
            ("Australia/Adelaide", "2025-04-05"),
            ("Europe/Dublin", "2025-10-26"),
            ("Asia/Kolkata", "2025-01-01"),
        ]
    ),
    minutes=st.sampled_from([15, 30, 60]),
    arrange=st.sampled_from([list, reversed, lambda pairs: sorted(pairs, key=lambda pair: pair[0])]),
    ends=st.booleans(),
)
def test_local_times_come_back_across_clock_changes(tmp_path_factory, change, minutes, arrange, ends):
    zone, day = change
    start_s, count = from_iso(f"{day}T00:00Z") - 86_400, 3 * 1440 // minutes
    clocks = [
        datetime.fromtimestamp(start_s + (i + ends) * minutes * 60, ZoneInfo(zone)) for i in range(count)
    ]
    pairs = arrange([(f"{clock:%Y-%m-%d %H:%M}", i + 1) for i, clock in enumerate(clocks)])
    text = rows("time,load_kw", *zip(*pairs, strict=True))
    table = read_text(
        tmp_path_factory.getbasetemp(), text, timezone=zone, marks="end" if ends else None
    ).table
    assert (table.start_s, table.columns["load_kw"].tolist()) == (start_s, list(range(1, count + 1)))
