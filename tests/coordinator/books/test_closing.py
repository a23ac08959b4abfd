"""Closing a month, correcting it, and archiving it."""

import gzip
import time
from datetime import date

import pytest

from airobe_coordinator.books import closing
from airobe_coordinator.books.compaction import compact
from airobe_coordinator.treasury.commands import correct
from airobe_core import messages as m
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S, to_iso
from support.books import SHARING, begin, bills, close, configure, send, statement_of
from support.messages import BATTERY
from support.programs import run


def test_a_closed_month_stands_and_late_data_is_corrected_once_in_the_next():
    community = begin()
    start_s = community.now_s
    community.live({"sun": SHARING["sun"]}, 4)
    community.live(SHARING, 8)
    with pytest.raises(InputError, match="has not ended"):
        close(community, "2025-06")
    closed = close(community, "2025-05")["2025-05"]
    send(community, "flat", [m.Sample(time=start_s, seconds=3600, load_kw=8, pv_kw=0)])
    assert statement_of(community) == closed
    june = statement_of(community, "2025-06")
    assert bills(june, "due") == {"flat": 2.2 + 2.2, "sun": -1.0 - 0.6}
    assert "correction to 2025-05: readings" in june.notes[-1]
    assert june.bills_csv().splitlines()[:2] == ["site,alone,bill,correction,due", "flat,2.40,2.20,2.20,4.40"]

    community.now_s += 30 * DAY_S
    community.price([0.3] * 4)
    community.live(SHARING, 4)
    close(community, "2025-06")
    assert not any(line.corrections for line in statement_of(community, "2025-07").lines)


def test_a_sample_that_arrives_while_its_month_is_being_closed_is_a_correction(monkeypatch):
    community = begin()
    late = m.Sample(time=community.now_s, seconds=3600, load_kw=8, pv_kw=0)
    community.live({"sun": {"load_kw": 1}}, 12)
    draw_up = closing.monthly_statement

    def overtaken(*arguments):
        statement = draw_up(*arguments)
        send(community, "flat", [late])
        return statement

    monkeypatch.setattr(closing, "monthly_statement", overtaken)
    assert "flat" not in bills(close(community, "2025-05")["2025-05"])
    assert bills(statement_of(community, "2025-06"), "due") == {"flat": 2.4, "sun": 0.3}


def test_an_operator_corrects_a_mistyped_tariff_by_name(tmp_path):
    config = configure(tmp_path)
    community = begin(tmp_path / "state", price=3.0)
    community.describe("flat", name="<b>Flat</b>")
    community.live(SHARING, 12)
    assert (
        "Closed 2025-05: 24.00 EUR" in run("airobe-coordinator", "close", config, "--month", "2025-05").stdout
    )
    days = "--from", "2025-05-01", "--until", "9999-12-31"
    corrected = run("airobe-coordinator", "correct", config, *days, "--reason", "3.0 for 0.3")
    assert corrected.returncode == 0 and "Restart" not in corrected.stdout, corrected.stderr
    june = statement_of(community, "2025-06")
    assert (statement_of(community).cost, june.cost) == (24, 1.2)
    assert sum(bills(june, "due").values()) == pytest.approx(1.2 + 2.4 - 24)
    page = run("airobe-coordinator", "statement", config, "--month", "2025-06", "--site", "flat").stdout
    assert "Correction to 2025-05: 3.0 for 0.3" in page and "&lt;b&gt;Flat" in page and "sun" not in page


@pytest.mark.parametrize(("price", "fee", "outdated"), [(0.3, 0, False), (3.0, 0, True), (0.3, 0.1, True)])
def test_a_correction_says_if_the_coordinator_goes_on_with_the_mistake(
    tmp_path, capsys, price, fee, outdated
):
    community = begin(
        tmp_path / "state", to_iso(time.time() // HOUR_S * HOUR_S - HOUR_S), price, grid={"sharing_fee": fee}
    )
    community.live(SHARING, 2)
    correct(configure(tmp_path), date(2025, 1, 1), None, "mistyped", None)
    assert ("Restart it" in capsys.readouterr().out) == outdated


def test_a_correction_holds_for_its_days_only(tmp_path):
    community = begin(tmp_path / "state", price=3.0, grid={"sharing_fee": 0.1})
    community.live(SHARING, 8 + 96 + 8)
    correct(configure(tmp_path), date(2025, 6, 1), date(2025, 6, 1), "mistyped", None)
    may, june = (statement_of(community, month) for month in ("2025-05", "2025-06"))
    assert (may.energy, may.sharing_fee) == (2 * 4 * 3.0, 0.8)
    assert (june.energy, june.sharing_fee) == (pytest.approx(24 * 4 * 0.3 + 2 * 4 * 3.0), 0.8)


def test_an_operator_corrects_a_mistyped_battery_for_some_days(tmp_path):
    community = begin(tmp_path / "state")
    for _ in range(2):  # on either side of midnight
        community.live({"sun": {"pv_kw": 4}}, 4)
        community.live({"sun": {"load_kw": 4}}, 4)
    community.now_s += DAY_S
    community.describe("sun", battery=BATTERY)
    community.coordinator.confirm()

    def alone():
        return [bills(statement_of(community, month), "alone")["sun"] for month in ("2025-05", "2025-06")]

    assert alone() == [0.8, 0.8]
    correct(config := configure(tmp_path), date(2025, 5, 31), date(2025, 5, 31), "it had a battery", "sun")
    assert alone() == [0, 0.8]
    with pytest.raises(InputError, match="no site 'moon'"):
        correct(config, date(2025, 5, 31), None, "it had a battery", "moon")


def test_a_price_that_comes_after_closing_is_a_correction():
    community = begin(price=float("nan"))
    community.live(SHARING, 12)
    assert close(community, "2025-05")["2025-05"].cost == 0
    community.price([0.3] * 12, since_s=3 * HOUR_S)
    assert sum(bills(statement_of(community, "2025-06"), "due").values()) == pytest.approx(3 * 4 * 0.3)


def test_archiving_a_month_leaves_the_next_ones_missing_hours(tmp_path):
    community = begin(tmp_path)
    community.live(SHARING, 2)
    community.live({"sun": SHARING["sun"]}, 10)
    before, ledger = statement_of(community, "2025-06"), community.coordinator.ledger
    assert compact(ledger.database, ledger.books, tmp_path, community.now_s + 185 * DAY_S) == ["2025-05"]
    assert statement_of(community, "2025-06") == before and bills(before, "missing_hours")["flat"] == 1


def test_a_month_is_not_archived_while_its_correction_is_open(tmp_path):
    community = begin(tmp_path)
    start_s, ledger = community.now_s, community.coordinator.ledger
    community.live({"sun": SHARING["sun"]}, 12)
    close(community, "2025-05")
    send(community, "flat", [m.Sample(time=start_s, seconds=3600, load_kw=8, pv_kw=0)])
    assert compact(ledger.database, ledger.books, tmp_path, community.now_s + 185 * DAY_S) == []
    assert compact(ledger.database, ledger.books, tmp_path, community.now_s + 215 * DAY_S) == [
        "2025-05",
        "2025-06",
    ]
    assert bills(statement_of(community, "2025-06"), "due")["flat"] == 2.2


def test_an_old_month_is_archived_with_its_statement_and_takes_no_sample_twice(tmp_path):
    community = begin(tmp_path)
    start_s, ledger = community.now_s, community.coordinator.ledger
    community.live(SHARING, 12)
    before = [statement_of(community, month).lines for month in ("2025-05", "2025-06")]
    assert compact(ledger.database, ledger.books, tmp_path, community.now_s + 185 * DAY_S) == ["2025-05"]
    send(community, "flat", [m.Sample(time=start_s, seconds=900, load_kw=8, pv_kw=0)])
    assert [statement_of(community, month).lines for month in ("2025-05", "2025-06")] == before
    assert len(gzip.decompress((tmp_path / "archive/2025-05.csv.gz").read_bytes()).splitlines()) == 1 + 2 * 8
    assert ledger.database.read("SELECT count(*) FROM site_slots") == [(2 * (4 + 4),)]
    assert ledger.database.read("SELECT site, import_kwh FROM site_days") == [("flat", 16), ("sun", 0)]
