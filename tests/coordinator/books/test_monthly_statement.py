import json

import numpy as np
import pytest

from airobe_coordinator.books.closing import billed_months, monthly_statement
from airobe_coordinator.books.reader import Books
from airobe_coordinator.config import STATE_FILE
from airobe_core.errors import InputError, RunError
from airobe_core.slots import HOUR_S
from support.messages import BATTERY
from support.programs import run
from support.puppets import Puppets

SHARING = {"sun": {"pv_kw": 1}, "flat": {"load_kw": 2}}


class ByTheHour(Puppets):
    """Its slots are quarters, but time and prices are given in hours."""

    def price(self, import_price, *more, **keys):
        super().price(np.repeat(import_price, 4), *more, **keys)

    def live(self, samples, count=1):
        super().live(samples, 4 * count)


@pytest.fixture
def begin(tmp_path):
    begun = []

    def begin(*arguments, priced_hours=800, **settings):
        begun.append(community := ByTheHour(tmp_path / "state", *arguments, **settings))
        community.describe("sun", name="Sunny side")
        community.describe("flat")
        community.price([0.3] * priced_hours)
        return community

    yield begin
    for community in begun:
        community.coordinator.close()


def books_of(community):
    return Books(community.coordinator.ledger.database.path, community.slots)


def statement_of(community, month="2025-06"):
    return monthly_statement(books_of(community), month, community.now_s + HOUR_S)


def by_site(statement, field):
    return {line.site: getattr(line, field) for line in statement.lines}


def test_a_month_runs_between_local_midnights_and_keeps_its_extra_hour(begin):
    community = begin("2025-09-30T22:00:00+02:00")
    community.live(SHARING, 2 + 745 + 3)
    statement = statement_of(community, "2025-10")
    assert billed_months(books_of(community), community.now_s) == ["2025-11", "2025-10", "2025-09"]
    assert statement.cost == 223.5  # 745 hours of 1 kW
    assert by_site(statement, "alone") == {"flat": 447, "sun": -74.5}
    assert by_site(statement, "bill") == {"flat": 409.75, "sun": -186.25}
    assert statement.notes == []
    assert "not complete" in statement_of(community, "2025-11").notes[0]


def test_a_gap_is_left_out_and_said_and_filled_when_the_samples_come(begin):
    community = begin()
    community.live(SHARING, 2)
    community.live({"sun": {"pv_kw": 1}}, 3)
    statement = statement_of(community)
    assert by_site(statement, "missing_hours") == {"flat": 3, "sun": 0}
    assert statement.cost == 0.3
    assert "missing for 1 of the sites, 3.00 hours" in statement.notes[1]

    community.now_s -= 3 * HOUR_S
    community.live({"flat": {"load_kw": 2}}, 3)
    assert (statement_of(community).cost, len(statement_of(community).notes)) == (1.5, 1)


def test_a_battery_behind_a_frozen_meter_is_not_paid_as_an_export(begin):
    community = begin()
    community.live({"sun": {}, "flat": {"load_kw": 2, "battery_kw": -2, "suspect": True}}, 2)
    assert by_site(statement_of(community), "bill") == {"flat": 0, "sun": 0}


def test_hours_before_a_site_joined_are_not_missing_but_a_silent_month_is(begin):
    community = begin("2025-05-31T23:00:00+02:00")
    community.live(SHARING)
    community.live({"sun": {}}, 4)
    community.describe("late")
    community.live({"sun": {}, "late": {"load_kw": 1}}, 2)
    assert by_site(statement_of(community), "missing_hours") == {"flat": 6, "late": 0, "sun": 0}


def test_a_site_that_left_still_pays_for_its_time(begin):
    community = begin()
    community.live(SHARING, 2)
    community.coordinator.roster.forget("flat")
    community.coordinator.confirm()
    community.live({"sun": {}}, 2)
    statement = statement_of(community)
    assert by_site(statement, "bill")["flat"] == 1.1
    assert by_site(statement, "missing_hours")["flat"] == 0
    assert "left the community" in statement.notes[-1]


def test_alone_starts_from_what_the_battery_held_when_the_month_began(begin):
    community = begin("2025-05-31T23:00:00+02:00")
    community.describe("flat", battery=BATTERY)
    community.live({"flat": {"load_kw": 2, "battery_kw": 0, "energy_kwh": 3}})
    community.live({"flat": {"load_kw": 2, "battery_kw": -1, "energy_kwh": 2}})
    community.live({"flat": {"load_kw": 2, "battery_kw": -2, "energy_kwh": 0}})
    assert by_site(statement_of(community), "alone") == {"flat": 0.3}


def test_hours_without_a_price_are_said(begin):
    community = begin(priced_hours=2)
    community.live(SHARING, 5)
    statement = statement_of(community)
    assert statement.cost == 0.6
    assert "No price is known for 3 hours" in statement.notes[1]


def test_penalties_and_the_peak_are_billed_but_a_silent_site_is_no_miss(begin):
    terms = {"market": {"shortfall_penalty": 0.5, "surplus_penalty": 2}, "grid": {"peak_price_per_kw": 7}}
    community = begin(**terms, control={"strategy": "day-ahead", "gamma_load": 0})
    for site, load_kw in (("sun", 0), ("flat", 1)):
        community.read(site, load_kw)
        community.forecast(site, load_kw)
    community.step()  # commits to 1 kW
    community.live({"sun": {}, "flat": {"load_kw": 3}}, 2)
    community.live({"sun": {}})
    statement = statement_of(community)
    assert (statement.energy, statement.penalties, statement.peak_charge) == (1.8, 2, 21)
    assert sum(by_site(statement, "bill").values()) == pytest.approx(24.8)
    assert "Penalties leave out 1 hours" in statement.notes[-1]


@pytest.mark.parametrize(
    ("month", "words"), [("June", "YYYY-MM"), ("2025-13", "YYYY-MM"), ("2025-07", "from 2025-06 to 2025-06")]
)
def test_a_wrong_month_is_refused_with_the_mend(begin, month, words):
    community = begin()
    community.live(SHARING)
    with pytest.raises(InputError, match=words):
        statement_of(community, month)


def test_a_damaged_ledger_gives_no_bill_and_is_left_as_it_is(tmp_path):
    community = Puppets(None)
    (path := tmp_path / STATE_FILE).write_bytes(b"rubbish" * 1000)
    with pytest.raises(RunError, match="cannot be read"):
        monthly_statement(Books(path, community.slots), "2025-06", community.now_s)
    assert path.read_bytes() == b"rubbish" * 1000


def test_the_command_prints_the_bills_of_a_running_coordinator(begin, tmp_path):
    (config := tmp_path / "coordinator.toml").write_text(
        'community = "elm"\ntimezone = "Europe/Stockholm"\nslot_minutes = 60\n'
        '[prices]\nsource = "file"\npath = "prices.csv"\n'
    )
    missing = run("airobe-coordinator", "statement", config, "--month", "2025-06")
    assert (missing.returncode, "state_dir" in missing.stderr) == (2, True)

    begin().live(SHARING, 10)
    result = run("airobe-coordinator", "statement", config, "--month", "2025-06")
    assert result.stdout == "site,alone,bill\nflat,6.00,5.50\nsun,-1.00,-2.50\n"
    assert "3.00 EUR together, 5.00 alone" in result.stderr
    working = json.loads(
        run("airobe-coordinator", "statement", config, "--month", "2025-06", "--json").stdout
    )
    assert working["lines"][1]["credits"]["solar"] == 1.5
