"""A bill rests on what held at its time, and only a named correction changes it."""

import json
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from airobe_coordinator.config import STATE_FILE
from airobe_core import messages as m
from airobe_core.slots import DAY_S, HOUR_S, from_iso, to_iso
from support.books import SHARING, begin, bills, send, statement_of
from support.messages import BATTERY
from support.puppets import Puppets

FORMAT_1 = Path(__file__).parents[2] / "cases" / "format-1"


@pytest.mark.parametrize("seed", range(12))
def test_no_order_restart_new_setting_or_departure_alters_a_past_bill(tmp_path, seed):
    draw = random.Random(seed)
    terms = {"grid": {"sharing_fee": 0.05, "peak_price_per_kw": 2}}
    tidy, community = (begin(folder, **terms) for folder in (None, tmp_path))
    batches = []
    for site in SHARING:
        samples = [
            m.Sample(
                time=tidy.now_s + 300 * n,
                seconds=draw.choice([300, 300, 120]),
                energy_kwh=draw.choice([draw.uniform(0, 6), draw.uniform(0, 6), None]),
                **{name: draw.uniform(0, 6) for name in ("load_kw", "pv_kw", "battery_kw")},
                **draw.choice([{}, {"import_kw": draw.uniform(0, 5), "export_kw": draw.uniform(0, 2)}]),
            )
            for n in range(24)
        ]
        batches += [(site, samples[first : first + draw.choice([1, 1, 4])]) for first in range(24)]
    for each in (tidy, community):
        each.describe("sun", battery=BATTERY)
        each.coordinator.confirm()
        each.now_s += 3 * HOUR_S
    for site, samples in batches:
        send(tidy, site, samples)

    def upset(community):
        community.coordinator.close()
        changed = {
            "slot_minutes": draw.choice([15, 30, 60]),
            "grid": {"sharing_fee": draw.random(), "peak_price_per_kw": draw.random(), "peak_hours": 3},
            "market": {"shortfall_penalty": draw.random()},
            "currency": draw.choice(["EUR", "SEK"]),
        }
        later_s = community.now_s + draw.randrange(5000)
        community = Puppets(tmp_path, to_iso(later_s), **changed)
        community.price([draw.random()] * 200, since_s=DAY_S)
        battery = BATTERY.model_copy(update={"capacity_kwh": draw.uniform(0.1, 99)})
        community.describe("sun", name="Renamed", battery=battery)
        community.coordinator.confirm()
        return community

    draw.shuffle(batches)
    for site, samples in batches + batches[:4]:
        community = upset(community) if draw.random() < 0.06 else community
        send(community, site, samples)
    community.coordinator.roster.forget("flat")
    community = upset(community)
    assert statement_of(community) == statement_of(tidy)
    assert statement_of(tidy).sharing_fee > 0 < statement_of(tidy).peak_charge


def test_the_grid_meter_is_billed_while_the_inverter_is_away_and_curtailed_pv_is_not():
    community = begin()
    blind = {"load_kw": None, "pv_kw": None, "import_kw": 5, "export_kw": 1}
    community.live({"flat": blind, "sun": {"pv_kw": 9, "curtailed_kw": 7}}, 4)
    statement = statement_of(community)
    assert bills(statement, "alone") == {"flat": 5 * 0.3 - 0.1, "sun": -0.2}
    assert (statement.cost, bills(statement, "import_kwh")["flat"]) == (0.6, 5)
    assert community.coordinator.ledger.noted(community.now_s - 900, 1).columns["grid_kwh"] == 0.5


def test_steered_loads_count_alone_as_they_would_have_run():
    community = begin()
    community.price([0.5, 0.1])
    community.live({"flat": {"unsteered_kw": 8}})
    community.live({"flat": {"steered_kw": 8}})
    (line,) = statement_of(community).lines
    assert (line.alone, line.bill, line.load_kwh) == (1.0, 0.2, 2)


def test_a_refused_sample_moves_no_bill():
    community = begin()
    community.live(SHARING, 2)
    before = bills(statement_of(community))
    community.live({"sun": {"battery_kw": 1e6}})
    assert bills(statement_of(community)) == before


def test_a_new_fee_holds_from_the_slot_after_the_restart_though_earlier_ones_are_yet_to_come(tmp_path):
    start_s = (first := begin(tmp_path, grid={"sharing_fee": 0.01})).now_s
    first.coordinator.close()
    community = begin(tmp_path, to_iso(start_s + 2 * 900 + 60), grid={"sharing_fee": 0.1})
    community.now_s = start_s
    community.live(SHARING, 4)
    statement = statement_of(community)
    assert (statement.sharing_fee, statement.start, statement.end) == (0.13, start_s, start_s + HOUR_S)


def test_a_late_sample_is_held_to_the_ratings_of_its_time(tmp_path):
    first = begin(tmp_path, overload_factor=1.25, site_defaults={"import_limit_kw": 80})
    first.coordinator.confirm()
    first.coordinator.close()
    lowered = {"overload_factor": 1.25, "site_defaults": {"import_limit_kw": 10}}
    community = begin(tmp_path, to_iso(first.now_s + HOUR_S + 60), **lowered)
    community.coordinator.confirm()
    community.now_s += HOUR_S
    spans = [(0, 900, 40), (900, 900, 400), (HOUR_S + 60, 840, 40), (HOUR_S + 900, 900, 40)]
    send(
        community,
        "flat",
        [m.Sample(time=first.now_s + at_s, seconds=s, load_kw=kw, pv_kw=0) for at_s, s, kw in spans],
    )
    assert bills(statement_of(community), "import_kwh") == {"flat": 10}


@pytest.mark.parametrize(("before", "after", "prices"), [(15, 60, [0.3]), (60, 15, [0.6, 0.2, 0.2, 0.2])])
def test_prices_that_come_after_a_new_slot_length_fit_the_old_slots(tmp_path, before, after, prices):
    first = begin(tmp_path, price=float("nan"), slot_minutes=before)
    first.live({"flat": {"load_kw": 10}}, 60 // before)
    first.coordinator.close()
    community = Puppets(tmp_path, to_iso(first.now_s), slot_minutes=after)
    community.price(prices, since_s=HOUR_S)
    assert statement_of(community).cost == 3


def test_a_clock_that_is_behind_carries_no_new_price_or_battery_into_metered_slots(tmp_path):
    first = begin(tmp_path)
    first.live({"sun": {"pv_kw": 4}}, 4)
    first.live({"sun": {"load_kw": 4}}, 4)
    before = statement_of(first)
    first.coordinator.close()
    community = begin(tmp_path, price=0.9)
    community.describe("sun", battery=BATTERY)
    community.coordinator.confirm()
    community.now_s = first.now_s
    assert statement_of(community) == before


def test_a_fee_applies_from_its_date():
    community = begin(grid={"sharing_fee": 0.01}, grid_changes=[{"start": "2025-06-01", "sharing_fee": 0.1}])
    community.live(SHARING, 16)
    assert [statement_of(community, month).sharing_fee for month in ("2025-05", "2025-06")] == [0.08, 0.8]


@pytest.mark.parametrize("slot_minutes", [15, 60])
def test_the_first_format_migrates_with_a_copy_and_the_same_bills(tmp_path, slot_minutes):
    with closing(sqlite3.connect(tmp_path / STATE_FILE)) as old:
        old.executescript((FORMAT_1 / "coordinator.sql").read_text())
        dump, (first_s,) = list(old.iterdump()), old.execute("SELECT min(time) FROM site_slots").fetchone()
    settings = {"slot_minutes": slot_minutes, "grid": {"peak_price_per_kw": 3}}
    community = Puppets(tmp_path, "2025-06-01T05:00:00+02:00", **settings)
    send(
        community, "flat", [m.Sample(time=first_s, seconds=900, load_kw=50, pv_kw=0)]
    )  # its receipt was lost
    for month in ("2025-05", "2025-06"):
        then, now = (
            json.loads((FORMAT_1 / f"statement-{month}.json").read_text()),
            statement_of(community, month),
        )
        assert now.cost == then["cost"]
        for line, old_line in zip(now.lines, then["lines"], strict=True):
            assert line.load_kwh == pytest.approx(old_line.pop("load_kwh"), abs=0.0011)
            assert line.model_dump(include=set(old_line)) == old_line
    with closing(sqlite3.connect(tmp_path / f"{STATE_FILE}.v1")) as copy:
        assert list(copy.iterdump()) == dump


def test_a_slot_that_was_under_way_at_the_upgrade_is_billed_whole(tmp_path):
    slot_s = int(from_iso("2025-07-01T12:00:00Z"))
    with closing(sqlite3.connect(tmp_path / STATE_FILE)) as old:
        old.executescript(
            (FORMAT_1 / "coordinator.sql").read_text()
            + f"INSERT INTO site_slots VALUES ({slot_s}, 'flat', 300, 1, 0.25, 0, 0.25, NULL);"
            + f"UPDATE marks SET time = {slot_s + 240} WHERE site = 'flat';"
        )
    community = Puppets(tmp_path, to_iso(slot_s), slot_minutes=15)
    community.price([1.0])
    community.now_s += 900
    send(
        community,
        "flat",
        [m.Sample(time=slot_s + s, seconds=60, load_kw=12, pv_kw=0) for s in range(0, 900, 60)],
    )
    line = statement_of(community, "2025-07").lines[0]
    assert (line.site, line.load_kwh, line.import_kwh, line.alone) == ("flat", 3, 3, 2.75)
