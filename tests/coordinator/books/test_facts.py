"""A bill rests on what held at its time, and only a named correction changes it."""

import gzip
import json
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from airobe_coordinator.books.closing import close_through, monthly_statement
from airobe_coordinator.books.compaction import compact
from airobe_coordinator.config import STATE_FILE
from airobe_core import messages as m
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S, to_iso
from support.messages import BATTERY
from support.programs import run
from support.puppets import Puppets

FORMAT_1 = Path(__file__).parents[2] / "cases" / "format-1"
MONTH_END = "2025-05-31T22:00:00+02:00"
SHARING = {"sun": {"pv_kw": 4}, "flat": {"load_kw": 8}}


def begin(state_dir=None, start=MONTH_END, price=0.3, **settings):
    community = Puppets(state_dir, start, **{"slot_minutes": 15} | settings)
    community.price([price] * 800)
    for site in SHARING:
        community.describe(site)
    return community


def statement_of(community, month="2025-05"):
    return monthly_statement(community.coordinator.ledger.books, month, community.now_s + HOUR_S)


def bills(statement, field="bill"):
    return {line.site: getattr(line, field) for line in statement.lines}


def close(community, month):
    ledger = community.coordinator.ledger
    return close_through(ledger.database, ledger.books, month, community.now_s + HOUR_S)


def send(community, site, samples):
    community.say(site, m.Telemetry(samples=samples))
    community.coordinator.confirm()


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
                **{name: draw.uniform(0, 6) for name in ("load_kw", "pv_kw", "battery_kw", "energy_kwh")},
                **draw.choice([{}, {"import_kw": draw.uniform(0, 5), "export_kw": draw.uniform(0, 2)}]),
            )
            for n in range(24)
        ]
        batches += [(site, samples[first : first + 5]) for first in range(0, 24, 3)]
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
        }
        later_s = community.now_s + draw.randrange(5000)
        community = Puppets(tmp_path, to_iso(later_s), **changed)
        community.price([draw.random()] * 200, since_s=DAY_S)
        community.describe("sun", battery=BATTERY.model_copy(update={"capacity_kwh": draw.uniform(0.1, 99)}))
        community.coordinator.confirm()
        return community

    draw.shuffle(batches)
    for site, samples in batches + batches[:4]:
        community = upset(community) if draw.random() < 0.2 else community
        send(community, site, samples)
    community.coordinator.roster.forget("flat")
    community = upset(community)
    assert statement_of(community).lines == statement_of(tidy).lines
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


def test_a_fee_applies_from_its_date():
    community = begin(grid={"sharing_fee": 0.01}, grid_changes=[{"start": "2025-06-01", "sharing_fee": 0.1}])
    community.live(SHARING, 16)
    assert [statement_of(community, month).sharing_fee for month in ("2025-05", "2025-06")] == [0.08, 0.8]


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


def test_an_operator_corrects_a_mistyped_tariff_by_name(tmp_path):
    (config := tmp_path / "coordinator.toml").write_text(
        'community = "elm"\ntimezone = "Europe/Stockholm"\n'
        '[prices]\nsource = "time-of-use"\nimport_price = 0.3\nexport_price = 0.1\n'
    )
    community = begin(tmp_path / "state", price=3.0)
    community.describe("flat", name="<b>Flat</b>")
    community.live(SHARING, 12)
    assert (
        "Closed 2025-05: 24.00 EUR" in run("airobe-coordinator", "close", config, "--month", "2025-05").stdout
    )
    corrected = run(
        "airobe-coordinator", "correct", config, "--from", "2025-05-01", "--reason", "3.0 for 0.3"
    )
    assert corrected.returncode == 0, corrected.stderr
    june = statement_of(community, "2025-06")
    assert (statement_of(community).cost, june.cost) == (24, 1.2)
    assert sum(bills(june, "due").values()) == pytest.approx(1.2 + 2.4 - 24)
    page = run("airobe-coordinator", "statement", config, "--month", "2025-06", "--site", "flat").stdout
    assert "Correction to 2025-05: 3.0 for 0.3" in page and "&lt;b&gt;Flat" in page and "sun" not in page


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
