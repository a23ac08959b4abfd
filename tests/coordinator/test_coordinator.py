import logging
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_coordinator.members.gate import BURST
from airobe_core import messages as m
from airobe_core.slots import HOUR_S, Slots
from airobe_core.topics import Envelope, Packet, Topics
from support.community import Community
from support.disks import full_disk
from support.messages import MIDNIGHT_S, mangled_packets

T = MIDNIGHT_S


def telemetry(*minutes, load_kw=6.0):
    return m.Telemetry(
        samples=[m.Sample(time=T + 60 * n, seconds=60, load_kw=load_kw, pv_kw=0) for n in minutes]
    )


def booked_kwh(community):
    return community.coordinator.ledger.noted(int(T), 1).columns["grid_kwh"][0]


def test_it_waits_for_forecasts_until_the_deadline_and_no_longer():
    community = Community()
    community.join("punctual")
    community.say("straggler", m.Description(slot_minutes=15))
    assert community.step() == []
    community.now_s += 20
    assert [site for site, _ in community.step()] == ["punctual"]


def test_a_silent_site_stays_as_uncontrolled_demand_with_wider_bands():
    community = Community(control={"forecast_deadline_seconds": 0})
    community.join("a")
    community.join("b", load_kw=2)
    community.step()
    community.now_s += 30 * HOUR_S  # beyond the reach of its last forecast, too
    community.join("a")
    assert [site for site, _ in community.step()] == ["a"]
    schedule = community.schedule
    assert not schedule.battery_kw[1].any()
    assert schedule.outlook.bands[1, 0, :, -1] == pytest.approx([1.2, 2, 2.8])


def test_a_site_that_joins_is_planned_for_and_one_that_clears_its_description_is_gone():
    community = Community()
    community.join("a")
    community.step()
    community.now_s += 30
    community.join("b")
    community.step()
    assert community.schedule.steered == {"a", "b"}
    community.coordinator.hear_packet(
        Packet(Topics("village").topic(m.Description, "a"), b""), community.now_s
    )
    community.now_s += 30
    community.step()
    assert community.schedule.outlook.sites == ["b"]


def test_new_prices_change_the_plan_within_the_slot():
    community = Community()
    community.join("a")
    community.step()
    assert community.battery_kw == pytest.approx(-1)
    community.now_s += 15
    community.set_prices([0.01] + [0.3] * 47, 0.0)
    community.step()
    assert community.battery_kw == pytest.approx(5)


def test_with_no_prices_it_evens_out_demand_and_says_so():
    community = Community(import_price=None)
    community.join("a", load_kw=[0] + [1] * 47, pv_kw=[3] + [0] * 47)
    community.step()
    assert community.battery_kw == pytest.approx(3)
    assert "no price is known" in community.coordinator.warnings(T)[0]


def test_setpoints_without_an_ack_are_sent_again():
    community = Community()
    community.join("a")
    (first,) = community.coordinator.step(T)
    assert community.coordinator.step(T + 6) == []
    (again,) = community.coordinator.step(T + 16)
    assert again.message.battery_kw == first.message.battery_kw


@pytest.mark.parametrize(("day", "count"), [(date(2025, 3, 30), 92), (date(2025, 10, 26), 100)])
@pytest.mark.parametrize("strategy", ["day-ahead", "adaptive"])
def test_days_of_92_and_100_slots_are_planned(day, count, strategy):
    place = {"timezone": "Europe/Stockholm", "slot_minutes": 15}
    community = Community(
        now_s=Slots(15, place["timezone"]).midnight(day), control={"strategy": strategy}, **place
    )
    community.join("a")
    community.step()
    assert len(community.coordinator.controller.scheduler.day.committed_kw) == count
    assert community.schedule.plan.status == "optimal"


def test_duplicate_and_replayed_telemetry_is_confirmed_but_booked_once(tmp_path):
    community = Community(tmp_path, now_s=T + HOUR_S)
    for batch in (telemetry(0, 1), telemetry(0, 1, 2), telemetry(1)):
        community.say("a", batch)
    assert [receipt.last - T for _, receipt in community.step()] == [60, 120, 60]
    restarted = Community(tmp_path, now_s=T + HOUR_S)
    restarted.say("a", telemetry(2, 3))
    restarted.step()
    assert booked_kwh(restarted) == pytest.approx(0.4)


def test_on_a_full_disk_control_goes_on_but_nothing_is_confirmed(tmp_path):
    community = Community(tmp_path, T + HOUR_S, [0.2, 0.2, 0.5], control={"solver": "highs"})
    community.join("a")
    community.step()
    community.now_s += HOUR_S
    community.join("a", load_kw=2)
    community.say("a", telemetry(0))
    with full_disk():
        said = community.step()
    assert [type(message) for _, message in said] == [m.Setpoints]
    assert community.battery_kw < 0 and "disk space" in community.coordinator.warnings(T)[0]


def test_messages_share_a_receipt_only_if_no_sample_can_lie_between_them():
    community = Community(now_s=T + 600)
    for minutes in ((0,), (1, 2), (4,)):
        community.say("a", telemetry(*minutes))
    assert [(receipt.first - T, receipt.last - T) for _, receipt in community.step()] == [
        (0, 120),
        (240, 240),
    ]


def test_absurd_samples_are_confirmed_but_not_booked_and_future_ones_wait():
    community = Community(now_s=T + 120)
    community.say("a", telemetry(0))
    community.say("a", telemetry(1, 50, load_kw=6000))
    assert [receipt.last - T for _, receipt in community.step()] == [60]
    assert booked_kwh(community) == pytest.approx(0.1)
    assert "suspect=True" in community.lines[-1] and community.coordinator.roster.refused == {"absurd": 2}


def test_one_sites_rubbish_and_flood_are_counted_and_spoil_nothing():
    clean, troubled = Community(), Community()
    for community in (clean, troubled):
        community.join("good")
        community.join("bad")
    topic = Topics("village").topic(m.Reading, "bad")
    troubled.read("bad", load_kw=3200)
    troubled.read("bad", load_kw=1, age_s=-HOUR_S)
    troubled.say("bad", m.Description(slot_minutes=60))
    for payload in (b'{"time": "2025-06-02T00:00:00Z", "load_kw": NaN}', b" " * 20_000, *[b"{"] * BURST):
        troubled.coordinator.hear_packet(Packet(topic, payload), T)
    assert troubled.step() == clean.step()
    roster = troubled.coordinator.roster
    assert roster.sites["bad"].refused["absurd"] == 3 and len(roster.sites["bad"].refused) == 4
    assert "refused" in roster.warnings(roster.sites["bad"], T)[0] and not roster.sites["good"].refused


def test_a_reordered_reading_does_not_replace_a_newer_one_and_a_late_one_is_reported():
    community = Community()
    community.join("a", load_kw=1)
    community.read("a", load_kw=9, age_s=10)
    roster = community.coordinator.roster
    assert roster.sites["a"].reading.load_kw == 1
    community.now_s += HOUR_S
    community.read("a", load_kw=9, age_s=600)
    assert roster.live_reading(roster.sites["a"], community.now_s) is None
    assert "-600 s" in roster.warnings(roster.sites["a"], community.now_s)[0]


@settings(max_examples=60)
@given(st.lists(mangled_packets(Topics("village")), min_size=4, max_size=10))
def test_whatever_one_site_sends_the_other_gets_a_solved_plan(packets):
    logging.disable(logging.WARNING)
    try:
        community = Community(control={"forecast_deadline_seconds": 0, "solver": "highs"})
        community.join("a")
        community.join("good")
        community.now_s += 1
        for packet in packets:
            community.coordinator.hear_packet(packet, community.now_s)
        community.step()
    finally:
        logging.disable(logging.NOTSET)
    assert "good" in community.sent and community.schedule.plan.failure is None
    community.coordinator.close()


def test_the_later_of_two_coordinators_stands_by_until_the_first_falls_silent():
    first, second = Community(), Community(now_s=T + 10)
    first.now_s = second.now_s
    for one, other in ((first, second), (second, first)):
        one.join("a")
        one.coordinator.hear(Envelope(None, other.coordinator.election.status(one.now_s)), one.now_s)
    assert first.step() and "second coordinator" in first.coordinator.warnings(first.now_s)[0]
    assert not second.step() and not second.coordinator.announce(second.now_s)
    second.now_s += 100
    second.read("a", 1)
    assert second.step()


def test_the_days_promises_and_the_roster_outlast_a_restart(tmp_path):
    community = Community(tmp_path, control={"forecast_deadline_seconds": 0})
    community.join("a")
    community.join("silent", load_kw=2)
    community.step()
    before = community.coordinator.controller.scheduler.day
    restarted = Community(
        tmp_path, T + 5 * HOUR_S, import_price=None, control={"forecast_deadline_seconds": 0}
    )
    restarted.join("a", load_kw=4)
    restarted.step()
    after = restarted.coordinator.controller.scheduler.day
    assert np.array_equal(after.committed_kw, before.committed_kw) and after.protection == before.protection
    assert restarted.schedule.outlook.median_kw[:, 0].tolist() == [4, 2]
    assert restarted.schedule.situation.prices.columns["import_price"][0] == 0.3


def test_forecasts_plans_and_solver_statistics_are_recorded():
    community = Community()
    community.join("a")
    community.step()
    measurements = {line.replace(",", " ").split()[0] for line in community.lines}
    assert measurements == {"forecast", "day_ahead", "budgets", "plan", "solver", "setpoint"}
