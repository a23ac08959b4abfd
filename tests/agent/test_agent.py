import numpy as np
import pytest

from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Command, Measurement
from airobe_agent.outbox import BATCH, RESEND_S, SCHEMA, Outbox
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.timetable import TimeTable
from support.disks import full_disk
from support.messages import BATTERY, MIDNIGHT_S, setpoints

T = MIDNIGHT_S


def new_agent(state_dir=None, **changes):
    site = {"timezone": "UTC", "slot_minutes": 60, "pv_peak_kw": 5, "battery": BATTERY.model_dump()}
    return Agent(
        SiteSettings(**site | {"forecast": {"method": "none"}, "runs_itself": False} | changes), state_dir
    )


def command_at(agent, now_s, load_kw=None, pv_kw=0.0, energy_kwh=5.0):
    """The load is 1 kW unless given, with a live meter's jitter."""
    load_kw = 1 + now_s % 7 * 1e-9 if load_kw is None else load_kw
    agent.measure(Measurement(load_kw, pv_kw, 0.0, energy_kwh), now_s)
    return agent.command(now_s)


def measure_for(agent, from_s, seconds, **values):
    for now_s in range(int(from_s), int(from_s + seconds) + 1, 30):
        command_at(agent, now_s, **values)


def test_it_follows_each_slot_of_a_plan_and_then_its_own_demand():
    agent = new_agent()
    assert agent.hear(setpoints([3, -2, 4]), T)[0].accepted
    assert [command_at(agent, T + hour * HOUR_S).battery_kw for hour in range(3)] == pytest.approx(
        [3, -2, -1]
    )
    assert agent.reading.mode == "fallback"


def test_a_command_does_not_outlive_its_plan():
    agent = new_agent()
    agent.hear(setpoints([3], expires=T + 100), T)
    assert command_at(agent, T + 90) == Command(3, None, valid_s=10, grid_charging=True)


def test_a_plan_that_was_cut_short_does_not_come_back_with_a_restart(tmp_path):
    agent = new_agent(tmp_path, runs_itself=True)
    agent.hear(setpoints([3]), T)
    agent.hear(setpoints([0], time=T + 10, expires=T + 12), T + 10)
    agent.close()
    assert command_at(new_agent(tmp_path, runs_itself=True), T + 20) is None


def test_a_site_stays_dimmed_across_a_restart_until_its_contact_is_seen_open(tmp_path):
    powers_kw = []
    for dimmed in (True, None, False, None):
        agent = new_agent(tmp_path)
        agent.hear(setpoints([5]), T)
        agent.measure(Measurement(1.0, 0.0, 0.0, 5.0, dimmed=dimmed), T)
        powers_kw.append(agent.command(T).battery_kw)
        agent.close()
    assert powers_kw == pytest.approx([4.2, 4.2, 5, 5])


def test_a_slow_clock_does_not_stretch_a_plan():
    agent = new_agent()
    agent.hear(setpoints([3, 3]), T - 200)
    assert command_at(agent, T - 200).battery_kw == 3
    assert command_at(agent, T - 200 + 2 * HOUR_S).battery_kw == pytest.approx(-1)


@pytest.mark.parametrize(
    ("asked_kw", "energy_kwh", "given_kw"), [(99, 5, 5), (-99, 5, -5), (5, 10, 0), (-5, 0.01, -0.6)]
)
def test_setpoints_are_clamped_to_what_the_battery_can_do(asked_kw, energy_kwh, given_kw):
    agent = new_agent()
    agent.hear(setpoints([asked_kw]), T)
    assert command_at(agent, T, energy_kwh=energy_kwh).battery_kw == pytest.approx(given_kw)


def test_replayed_expired_and_future_plans_are_refused_with_the_reason():
    agent = new_agent()
    agent.hear(setpoints([3], time=T + 10), T + 10)
    others = [setpoints([1], time=T + 5), setpoints([1], time=T - DAY_S), setpoints([1], time=T + HOUR_S)]
    reasons = [agent.hear(plan, T + 20)[0].reason for plan in others]
    assert reasons[:2] == ["superseded", "expired"] and "NTP" in reasons[2]
    assert command_at(agent, T + 20).battery_kw == 3


@pytest.mark.parametrize("energy_kwh", [None, float("nan")])
def test_without_a_charge_level_the_battery_is_left_alone(energy_kwh):
    agent = new_agent()
    agent.hear(setpoints([3]), T)
    assert command_at(agent, T, energy_kwh=energy_kwh) is None


def test_only_a_curtailable_site_takes_a_pv_limit_and_keeps_it_out_of_training():
    plan = setpoints([0], pv_limit_kw=[2])
    fixed, curtailable = new_agent(battery=None), new_agent(battery=None, curtailable=True)
    for agent in (fixed, curtailable):
        agent.hear(plan, T)
        measure_for(agent, T, HOUR_S, pv_kw=2.0)
    assert (command_at(fixed, T), command_at(curtailable, T).pv_limit_kw) == (None, 2)
    learnt_kw = [agent.history.before(int(T + HOUR_S)).columns["pv_kw"][-1] for agent in (fixed, curtailable)]
    assert learnt_kw[0] == 2 and np.isnan(learnt_kw[1])


def test_a_frozen_meter_is_reported_and_neither_steered_by_nor_learnt_from():
    agent = new_agent()
    measure_for(agent, T, HOUR_S, load_kw=1.5)
    assert agent.reading.load_kw is None and "repeats" in agent.reading.warnings[0]
    assert agent.command(T + HOUR_S).battery_kw == 0
    assert len(agent.history.before(int(T + HOUR_S))) == 0
    assert command_at(agent, T + HOUR_S + 5, load_kw=1.6).battery_kw == -1.6


def test_samples_are_time_weighted_means_with_the_energy_at_their_end():
    agent = new_agent()
    for offset_s, load_kw, energy_kwh in [(0, 1, 5), (45, 5, 5), (75, 0, 6), (500, 0, 6)]:
        command_at(agent, T + offset_s, load_kw, energy_kwh=energy_kwh)
    first, second, third = agent.outbox.due(T)[0].samples
    assert (first.time, first.seconds, first.load_kw, first.energy_kwh) == (T, 60, 2, 5.5)
    assert (second.load_kw, third.seconds) == (1.25, 15)  # and nothing is made up for the gap


def test_a_clock_that_steps_back_records_no_interval_twice():
    agent = new_agent()
    measure_for(agent, T, 180)
    measure_for(agent, T + 60, 240, load_kw=9)
    assert [round(sample.load_kw) for sample in agent.outbox.due(T)[0].samples] == [1, 1, 1, 9, 9]


def test_samples_plan_and_history_outlast_a_restart(tmp_path):
    agent = new_agent(tmp_path)
    agent.hear(setpoints([3, 2]), T)
    measure_for(agent, T, HOUR_S)
    again = new_agent(tmp_path)
    assert again.outbox.waiting == 60 and command_at(again, T + HOUR_S).battery_kw == 2
    assert again.history.before(int(T + HOUR_S)).columns["load_kw"] == pytest.approx([1])


def test_a_seed_fills_gaps_only_and_history_survives_a_new_slot_length(tmp_path):
    agent = new_agent(tmp_path)
    measure_for(agent, T, HOUR_S)
    agent.history.seed(
        TimeTable(int(T - HOUR_S), HOUR_S, {"load_kw": np.array([7.0, 7]), "pv_kw": np.zeros(2)})
    )
    history = new_agent(tmp_path, slot_minutes=30).history.before(int(T + HOUR_S))
    assert history.columns["load_kw"] == pytest.approx([7, 7, 1, 1])


def test_one_batch_is_under_way_until_the_coordinator_confirms_it():
    agent = new_agent()
    measure_for(agent, T, 60 * (BATCH + 10))
    now_s = T + 60 * (BATCH + 10)
    (batch,) = agent.outbox.due(now_s)
    assert len(batch.samples) == BATCH and agent.outbox.due(now_s + 1) == []
    assert agent.outbox.due(now_s + RESEND_S) == [batch]
    receipt = m.Receipt(first=batch.samples[0].time, last=batch.samples[-1].time)
    agent.hear(receipt, now_s + RESEND_S)
    assert len(agent.outbox.due(now_s + RESEND_S)[0].samples) == 10
    agent.hear(receipt, now_s + RESEND_S)
    assert agent.outbox.due(now_s + RESEND_S) == []


def test_a_full_outbox_drops_the_oldest_and_says_so(caplog):
    outbox = Outbox(Database(None, SCHEMA), max_waiting=3)
    for minute in range(5):
        outbox.add(m.Sample(time=T + 60 * minute, seconds=60))
    assert outbox.due(T)[0].samples[0].time == T + 120
    assert "2 samples were dropped" in outbox.warnings[0] and "being dropped" in caplog.text


def test_a_full_disk_stops_neither_control_nor_telemetry(tmp_path):
    agent = new_agent(tmp_path)
    with full_disk():
        agent.hear(setpoints([3]), T)
        measure_for(agent, T, 150)
        command, samples = agent.command(T + 150), agent.outbox.due(T)[0].samples
    assert (command.battery_kw, len(samples)) == (3, 2) and "disk space" in agent.reading.warnings[0]
    measure_for(agent, T + 180, 0)
    assert new_agent(tmp_path).outbox.waiting == 3
