"""What lock-step runs never meet: clocks that step or disagree, and sites that are set up wrongly."""

from datetime import date

import numpy as np
import pytest

from airobe_core import messages as m
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.topics import Envelope
from support.community import Community
from support.messages import BATTERY, MIDNIGHT_S

T = MIDNIGHT_S
MARKET = {"shortfall_penalty": 0.2, "surplus_penalty": 0.1}


def test_after_all_clocks_step_back_old_readings_are_not_steered_by_and_new_ones_are():
    community = Community(now_s=T + 5 * HOUR_S)
    community.join("a", load_kw=1)
    community.step()
    community.now_s -= HOUR_S
    roster = community.coordinator.roster
    assert roster.live_reading(roster.sites["a"], community.now_s) is None
    community.join("a", load_kw=3)
    community.step()
    assert community.schedule.problem.tree.net_kw.sum(axis=0)[[0, -1]] == pytest.approx([3, 3])


def test_a_clock_that_steps_back_after_the_start_does_not_prolong_the_wait_for_forecasts():
    community = Community(now_s=T + 5 * HOUR_S)
    community.now_s -= HOUR_S - 20
    community.join("a")
    community.say("straggler", m.Description(slot_minutes=15))
    assert not community.step()
    community.now_s += 20
    assert community.step()


@pytest.mark.parametrize("wrong_by_s", [-6 * HOUR_S, 3 * DAY_S])
def test_a_start_with_a_wrong_clock_leaves_the_commitment_as_it_was_made(tmp_path, wrong_by_s):
    settings = {"market": MARKET, "control": {"forecast_deadline_seconds": 0}}
    community = Community(tmp_path, **settings)
    community.join("a")
    community.step()
    made_kw = community.coordinator.controller.scheduler.day.committed_kw
    rebooted = Community(tmp_path, T + 5 * HOUR_S + wrong_by_s, **settings)
    rebooted.step()
    rebooted.now_s = T + 5 * HOUR_S
    rebooted.join("a")
    rebooted.step()
    assert rebooted.coordinator.controller.scheduler.day.committed_kw == pytest.approx(made_kw[20:])
    assert rebooted.coordinator.ledger.noted(int(T), 96).columns["committed_kw"] == pytest.approx(made_kw)


def test_the_25th_hour_of_a_day_is_planned_once():
    zone = "Europe/Stockholm"
    community = Community(now_s=Slots(60, zone).midnight(date(2025, 10, 26)) + DAY_S, timezone=zone)
    community.join("a")
    community.step()
    planned = community.schedule
    community.now_s += 50
    community.step()
    assert community.schedule is planned


@pytest.mark.parametrize("skew_s", [-200, 200])
def test_coordinators_whose_clocks_disagree_do_not_both_lead(skew_s):
    first, second = Community().coordinator, Community(now_s=T + 10 + skew_s).coordinator
    for now_s in range(int(T) + 10, int(T) + 200, 10):
        clocks = ((first, now_s), (second, now_s + skew_s))
        for (speaker, said_s), (hearer, heard_s) in (clocks, clocks[::-1]):
            for envelope in speaker.announce(said_s):
                hearer.hear(envelope, heard_s)
    assert first.election.standing_by(now_s) != second.election.standing_by(now_s + skew_s)


def test_an_old_heartbeat_that_the_broker_kept_is_no_rival():
    gone, coordinator = Community().coordinator, Community(now_s=T + DAY_S).coordinator
    for _ in range(2):
        coordinator.hear(Envelope(None, gone.election.status(T)), T + DAY_S)
    assert not coordinator.election.standing_by(T + DAY_S)


@pytest.mark.parametrize(("forecast_kw", "metered_kw"), [(None, 1), (1, 900)])
def test_a_day_without_a_forecast_or_with_a_wild_meter_does_not_spoil_the_next(forecast_kw, metered_kw):
    community = Community(control={"forecast_deadline_seconds": 0})
    community.say("a", m.Description(slot_minutes=60))
    if forecast_kw:
        community.forecast("a", forecast_kw)
    community.step()
    community.now_s += DAY_S
    samples = [m.Sample(time=T + n * HOUR_S, seconds=HOUR_S, load_kw=metered_kw, pv_kw=0) for n in range(24)]
    community.say("a", m.Telemetry(samples=samples))
    community.join("a")
    community.step()
    assert community.schedule.problem.tree.net_kw.sum(axis=0) == pytest.approx(1)


def test_a_battery_that_is_too_dear_to_use_changes_nothing_for_the_others():
    def planned(battery):
        community = Community(import_price=[0.1] * 6 + [0.4] * 18, market=MARKET)
        community.join("a", load_kw=[1] * 8 + [0] * 8 + [2] * 8, pv_kw=[0] * 8 + [3] * 8 + [0] * 8)
        community.join("b", battery=battery, energy_kwh=0)
        community.step()
        committed_kw = community.coordinator.controller.scheduler.day.committed_kw
        return community.schedule.problem.stores.end_value[0], np.maximum(committed_kw[6:], 0).sum()

    assert planned(BATTERY.model_copy(update={"wear_cost": 50})) == pytest.approx(planned(None), abs=1e-3)
