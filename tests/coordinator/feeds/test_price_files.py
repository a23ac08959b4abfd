import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_coordinator.feeds.price_files import PriceChoices, parse_prices
from airobe_core.errors import InputError
from airobe_core.slots import from_iso, to_iso
from airobe_core.tables.formats import Options
from support import replies

START_S = int(from_iso("2026-03-01T23:00:00Z"))


def read(text, **choices):
    return parse_prices(text.encode(), "sample", PriceChoices(**choices))


def per_mwh(imported):
    return pytest.approx((1000 * imported.table.columns["import_price"]).tolist(), nan_ok=True)


def table(header, *rows):
    return "\n".join([header, *(f"{to_iso(START_S + 3600 * hour)},{row}" for hour, row in enumerate(rows))])


def test_several_areas_are_refused_until_one_is_named():
    reply = replies.nord_pool(START_S, {"SE3": [10, -5], "GER": [20, 0]})
    with pytest.raises(InputError, match="--area"):
        read(reply)
    with pytest.raises(InputError, match="no 'NO1'"):
        read(reply, area="NO1")
    assert per_mwh(read(reply, area="se3")) == [10, -5]
    assert per_mwh(read(reply, area="DE_LU")) == [20, 0]


@given(st.lists(st.sampled_from([-5, 0, 7.5]), min_size=1, max_size=30))
@settings(max_examples=40)
def test_omitted_a03_points_repeat_the_one_before_up_to_the_periods_end(prices):
    assert per_mwh(read(replies.a44(replies.a44_series(START_S, prices)))) == prices


def test_an_omitted_a01_point_is_a_gap_and_is_reported():
    imported = read(replies.a44(replies.a44_series(START_S, [1, None, 3], curve="A01")))
    assert per_mwh(imported) == [1, np.nan, 3]
    assert any("1 gap" in notice for notice in imported.notices)


def test_hours_before_quarters_are_spread_over_their_quarters():
    series = replies.a44_series(START_S, [1, 2], 3600), replies.a44_series(START_S + 7200, [3, 4, 5, 6])
    assert per_mwh(read(replies.a44(*series))) == [1] * 4 + [2] * 4 + [3, 4, 5, 6]
    assert per_mwh(read(replies.a44(*series), options=Options(slot_minutes=60))) == [1, 2, 4.5]


def test_the_second_auction_is_read_only_when_asked_for():
    first, second = (replies.a44_series(START_S, [n, 10 * n], sequence=n) for n in (1, 2))
    assert per_mwh(read(replies.a44(second, first))) == [1, 10]
    assert per_mwh(read(replies.a44(second, first), sequence=2)) == [2, 20]
    with pytest.raises(InputError, match="--sequence"):
        read(replies.a44(second))


def test_intraday_series_are_left_out():
    intraday = replies.a44_series(START_S, [8, 9], contract="A07")
    assert per_mwh(read(replies.a44(intraday, replies.a44_series(START_S, [1, 2])))) == [1, 2]


@pytest.mark.parametrize(("day", "expected"), [("2024-06-01", [9]), ("2026-06-01", [1, 2, 3, 4])])
def test_of_two_resolutions_the_coupled_auctions_is_read(day, expected):
    start_s = int(from_iso(f"{day}T00:00Z"))
    reply = replies.a44(replies.a44_series(start_s, [1, 2, 3, 4]), replies.a44_series(start_s, [9], 3600))
    assert per_mwh(read(reply)) == expected


def test_entsoes_newer_csv_is_read_across_the_repeated_hour():
    ranges = [
        "26/10/2025 02:30:00 (CEST) - 26/10/2025 02:45:00 (CEST)",
        "26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET)",
        "26/10/2025 02:00:00 (CET) - 26/10/2025 02:15:00 (CET)",
    ]
    header = '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    rows = [f'"{r}","BZN|AT","Sequence {s}","{s * n}",""' for n, r in enumerate(ranges, 1) for s in (2, 1)]
    imported = read("\n".join([header, *rows]), area="AT")
    assert (to_iso(imported.table.start_s), per_mwh(imported)) == ("2025-10-26T00:30:00Z", [1, 2, 3])


def test_entsoes_older_csv_is_refused_for_another_area():
    text = (
        'MTU (UTC),Day-ahead Price [EUR/MWh],Currency,BZN|FI\n01.02.2024 00:00 - 01.02.2024 01:00,"4.50",EUR'
    )
    assert per_mwh(read(text, area="FI")) == [4.5]
    with pytest.raises(InputError, match="no 'SE3'"):
        read(text, area="SE3")


def test_euros_are_chosen_unless_another_currency_is():
    reply = replies.energi_data_service(START_S, [2, 4])
    assert (read(reply).currency, per_mwh(read(reply))) == ("EUR", [2, 4])
    assert per_mwh(read(reply.replace("PriceEUR", "PRICEEUR"))) == [2, 4]
    assert per_mwh(read(reply, currency="DKK")) == [15, 30]


def test_octopus_rates_last_until_their_end_and_a_missing_one_is_a_gap():
    spans = [(2, 3, 30.0), (0, 1, -1.5), (3, 5, 10.0)]
    results = [
        {"value_exc_vat": pence, "value_inc_vat": 1.05 * pence}
        | {"valid_from": to_iso(START_S + 1800 * first), "valid_to": to_iso(START_S + 1800 * last)}
        for first, last, pence in spans
    ]
    imported = read(json.dumps({"next": "page=2", "results": results}))
    assert (imported.currency, per_mwh(imported)) == ("GBP", [-15, np.nan, 300, 100, 100])
    assert any("one page" in notice for notice in imported.notices)


def test_tibber_homes_are_chosen_like_areas_and_energy_goes_before_total():
    def home(name, price):
        today = [{"total": 1, "energy": price, "startsAt": to_iso(START_S + 900 * n)} for n in range(2)]
        return {"appNickname": name, "currentSubscription": {"priceInfo": {"today": today, "tomorrow": []}}}

    reply = json.dumps({"data": {"viewer": {"homes": [home("Flat", 0.1), home("Cabin", 0.2), {"id": 3}]}}})
    with pytest.raises(InputError, match="--area"):
        read(reply)
    assert per_mwh(read(reply, area="cabin")) == [200, 200]
    assert per_mwh(read(reply, area="cabin", column="total")) == [1000, 1000]


@pytest.mark.parametrize(
    ("text", "flag", "choices"),
    [
        (table("time,price", 10, 20), "--unit", {"options": Options(unit="EUR/MWh")}),
        (table("time,A (ct/kWh),B (ct/kWh)", "1,5", "2,6"), "--column", {"column": "A"}),
        (table("time,SE3 price EUR/MWh,SE4 price EUR/MWh", "10,5", "20,6"), "--column", {"area": "SE3"}),
        (table("time,ct/kWh", 1, 2).replace("Z", ""), "--timezone", {"options": Options("UTC")}),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_flag_that_settles_it(text, flag, choices):
    with pytest.raises(InputError, match=flag):
        read(text)
    assert per_mwh(read(text, **choices)) == [10, 20]


def test_our_own_columns_are_read_alike_from_csv_records_and_lists():
    times = [to_iso(START_S), to_iso(START_S + 3600)]
    lists = {"time": times, "import_price": [0.3, 0.4], "export_price": [0.1, 0]}
    records = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    csv = table("time,import_price,export_price", "0.3,0.1", "0.4,0")
    for text in (csv, json.dumps(lists), json.dumps(records), json.dumps({"prices": records})):
        columns = read(text).table.columns
        assert (columns["import_price"].tolist(), columns["export_price"].tolist()) == ([0.3, 0.4], [0.1, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"records": [', "line 1, column 14"),
        ('```json\n{"records": []}\n```', "not valid JSON"),
        ('{"records": []}', "holds no prices"),
        ('{"a": 1, "a": 2}', "'a' twice"),
        ("[" * 100_000, "nested too deeply"),
        ('[{"time": "2026-01-01T00:00Z", "EUR/MWh": "cheap"}]', "record 1.*not a number"),
        ("<html><body>Sign in</body></html>", "A44"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        (replies.acknowledgement("Bad period"), "Bad period"),
        (replies.a44(replies.a44_series(START_S, [1, 2]).replace(">2</pos", ">3</pos")), "position '3'"),
        (replies.a44(replies.a44_series(START_S, [1]).replace("<end>2026", "<end>2126")), "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_document_is_refused_by_name(text, words):
    with pytest.raises(InputError, match=f"sample.*{words}"):
        read(text)


@given(st.data())
@settings(max_examples=300)
def test_a_damaged_reply_is_read_or_refused_but_never_crashes(data):
    samples = [
        replies.nord_pool(START_S, {"FI": [1, 2]}),
        replies.a44(replies.a44_series(START_S, [1, 1, 2], sequence=1)),
        replies.energi_data_service(START_S, [1, 2]),
    ]
    text = data.draw(st.sampled_from(samples))
    at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 12))
    patch = data.draw(
        st.sampled_from(["", "9", "-", '"', "null", "[]", "{}", "\\u0000", "\\ud800", "<", "é"])
    )
    try:
        imported = read(text[:at] + patch + text[at + cut :])
    except InputError as error:
        assert str(error).startswith("sample")
    else:
        assert np.isfinite(imported.table.columns["import_price"]).any()
