"""What only happens in the field: a clock that steps, readings that are seldom, a disk that stays full."""

from types import SimpleNamespace

import pytest

from airobe_agent import runner
from airobe_agent.agent import Agent
from airobe_agent.config import AgentConfig
from airobe_agent.devices.interface import Measurement
from airobe_agent.outbox import BATCH, RESEND_S, SCHEMA, Outbox
from airobe_core import messages as m
from airobe_core.database import Database
from support.disks import full_disk
from support.messages import BATTERY, MIDNIGHT_S, setpoints

T = MIDNIGHT_S
CONFIG = AgentConfig(
    community="village", site="a", timezone="UTC", battery=BATTERY.model_dump(), forecast={"method": "none"}
)
MEASURED = Measurement(1.0, 0.0, 0.0, 5.0)


def mode_at(agent, now_s):
    return agent.measure(MEASURED, now_s).mode


def test_a_clock_that_steps_back_neither_stretches_a_plan_nor_revives_it():
    agent = Agent(CONFIG, None)
    agent.hear(setpoints([3], expires=T + 1000), T)
    modes = [mode_at(agent, T + clock_s) for clock_s in (900, 100, 199, 200, 50)]
    assert modes == ["plan", "plan", "plan", "fallback", "fallback"]


def test_a_restart_with_an_earlier_clock_revives_no_plan(tmp_path):
    agent, plan = Agent(CONFIG, tmp_path), setpoints([3], expires=T + 1000)
    agent.hear(plan, T)
    assert [mode_at(agent, T + clock_s) for clock_s in (1200, 1260)] == ["fallback"] * 2
    rebooted = Agent(CONFIG, tmp_path)
    rebooted.hear(plan, T + 100)  # the broker has kept it
    assert mode_at(rebooted, T + 100) == "fallback"


def test_a_device_without_a_revert_timer_leaves_a_plan_when_it_expires(monkeypatch):
    config = CONFIG.model_copy(update={"reading_seconds": 60, "runs_itself": False})
    agent, clock, commands = Agent(config, None), SimpleNamespace(now_s=T), []
    agent.hear(setpoints([3], expires=T + 70), T)

    def wait(timeout_s, *_):
        clock.now_s += max(timeout_s, 0)
        if clock.now_s > T + 100:
            raise KeyboardInterrupt

    devices = SimpleNamespace(
        read=lambda _: MEASURED, apply=lambda command, now_s: commands.append((now_s - T, command.battery_kw))
    )
    clock.time = clock.monotonic = lambda: clock.now_s
    monkeypatch.setattr(runner, "time", clock)
    running = runner._Runner(config, agent, devices)
    monkeypatch.setattr(running.link, "poll", wait)
    with pytest.raises(KeyboardInterrupt):
        running.run()
    assert commands == [(0, 3), (60, 3), (70, -1)]


def test_a_backlog_is_delivered_though_a_full_disk_keeps_it_from_being_deleted(tmp_path):
    outbox, delivered = Outbox(Database(tmp_path / "state", SCHEMA)), []
    samples = [m.Sample(time=T + 60 * minute, seconds=60) for minute in range(BATCH + 20)]
    for sample in samples[:-10]:
        outbox.add(sample)
    with full_disk():
        for sample in samples[-10:]:
            outbox.add(sample)
        for turn in range(3):
            for batch in outbox.due(samples[-1].time + turn * RESEND_S):
                delivered += batch.samples
                outbox.confirm(m.Receipt(first=batch.samples[0].time, last=batch.samples[-1].time))
    assert delivered == samples and outbox.waiting == 0
    outbox.add(later := m.Sample(time=samples[-1].time + 60, seconds=60))
    assert outbox.due(later.time)[0].samples == [later]
    outbox.confirm(m.Receipt(first=later.time, last=later.time))
    assert Outbox(Database(tmp_path / "state", SCHEMA)).waiting == 0
