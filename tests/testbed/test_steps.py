"""Runs in steps: the field's control, on devices that fall short."""

import random
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from airobe_core.errors import InputError
from airobe_testbed.imperfections import TYPICAL
from airobe_testbed.loop.accounts import exchange_kw, overrun_kw, slot_means
from airobe_testbed.loop.conductor import Conductor
from airobe_testbed.loop.courses import courses
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.faults import Conditions, Fault
from airobe_testbed.loop.memory_stage import MemoryStage
from airobe_testbed.scenario import load_scenario
from support.programs import run
from support.runs import checked, same_files, table
from support.streets import steady_street

FLAWS = {
    "meter_delay_seconds": [6, 15],
    "meter_period_seconds": [10],
    "meter_noise_kw": [0.03],
    "meter_on_change": [True],
    "battery_delay_seconds": [3, 8],
    "taper_from_pct": [40],
    "derated_pct": [0, 10, 50],
    "standby_kw": [0.05],
    "whole_percents": [True],
    "soc_jump_pct": [8],
    "reports_curtailed": [False],
    "runs_itself": [True],
    "revert_timer": [False],
}


@contextmanager
def playing(path, slots=2, **changes):
    scenario = load_scenario(path, {"step_seconds": 5} | changes)
    with MemoryStage(scenario, Strategy(), None) as stage:
        yield Conductor(scenario, slots, stage)


def play(conductor, seconds, *faults):
    conditions = Conditions(faults=tuple(Fault(at_hour=0, hours=1, **fault) for fault in faults))
    for _ in range(seconds // 5):
        conductor.play_step(conditions)


@pytest.mark.parametrize("seed", range(10))
def test_a_limit_that_the_healthy_assets_could_hold_is_held_within_30_s_and_nothing_stays_forced(
    tmp_path, seed
):
    draw = random.Random(seed)
    flaws = {key: draw.choice(values) for key, values in FLAWS.items() if draw.random() < 0.4}
    importing = seed % 2 == 0
    # After four minutes, a jump that only the healthy battery, or curtailment and the loads' waiting, can
    # meet.
    jump = {"load_kw": (1, 6), "pv_kw": (0, 0)} if importing else {"load_kw": (1, 1), "pv_kw": (2, 9)}
    path = steady_street(
        tmp_path,
        {"flawed": jump, "healthy": {}},
        jump_s=240,
        loads=importing,
        grid="import_limit_kw = 5\nexport_limit_kw = 2",
    )
    with playing(path, 12, **{"sites.flawed.devices": flaws}) as conductor:
        play(conductor, 600)
        over_kw = overrun_kw(conductor.scenario, exchange_kw(conductor.world))[: 600 // 5]
        assert over_kw[240 // 5 : 250 // 5].max() > 0.5, "the jump must bite"
        assert over_kw[270 // 5 + 1 :].max() < 0.2, flaws
        play(conductor, 5, {"kind": "kill-coordinator"})
        conductor.steps_played += 7200 // 5  # to the end of the last plan
        play(conductor, 120, {"kind": "kill-coordinator"})
        for hardware in conductor.world.hardware:
            forced_kw = hardware.forced_kw(conductor.now_s)
            # Without a plan a battery is released, or only evens out its own site.
            assert (
                forced_kw is None
                or abs(hardware.grid_kw) <= abs(hardware.grid_kw - hardware.battery_kw) + 0.2
            ), flaws
            assert forced_kw is None or not hardware.flaws.runs_itself


@pytest.mark.parametrize("late_s", [0, 6, 15])
@pytest.mark.parametrize("faults", [[], [{"kind": "kill-coordinator"}]])
def test_a_late_meter_makes_no_battery_swing(tmp_path, late_s, faults):
    path = steady_street(
        tmp_path, {"a": {"load_kw": (0.5, 2)}}, jump_s=120, price=(0.9, 0.1), grid='netting = "instant"'
    )
    with playing(path, devices={"meter_delay_seconds": late_s, "battery_delay_seconds": 3}) as conductor:
        play(conductor, 400, *faults)
        assert conductor.world.battery_kw[0, 190 // 5 : 400 // 5] == pytest.approx(-2, abs=0.15)


@pytest.mark.parametrize("flaw", [{"meter_dead": True}, {"meter_flipped": True}])
def test_without_a_trustworthy_meter_an_inverter_runs_itself(tmp_path, flaw):
    path = steady_street(tmp_path, {"a": {"load_kw": (2, 2)}}, price=(0.05, 0.5))
    with playing(path, devices={"runs_itself": True}) as conductor:
        play(conductor, 60)
        (hardware,) = conductor.world.hardware
        assert hardware.battery_kw > 1
        play(conductor, 240, {"kind": "devices", "devices": flaw})
        assert (hardware.forced_kw(conductor.now_s), hardware.battery_kw) == (
            None,
            pytest.approx(-2, abs=1e-3),
        )


def test_a_calibrating_battery_is_named_and_its_meter_stays_in_the_record(tmp_path):
    path = steady_street(tmp_path, {"a": {}, "b": {}}, price=(0.9, 0.1), grid="import_limit_kw = 3")
    with playing(path) as conductor:
        play(conductor, 200, {"kind": "devices", "site": "a", "devices": {"calibrating": True}})
        reading = conductor._stage.site_nodes["a"].agent.reading
        assert "calibrating" in reading.warnings[0] and (
            reading.load_kw,
            reading.battery_kw,
        ) == pytest.approx((1, 5), abs=1e-3)
        assert exchange_kw(conductor.world)[:, 8:40].sum(axis=0).max() <= 3.01


def test_a_synthetic_course_keeps_each_slots_mean_and_repeats(tmp_path):
    scenario = load_scenario(
        steady_street(tmp_path, {"a": {"pv_kw": (3, 3)}}, detail=False), {"step_seconds": 10}
    )
    course_kw = courses(scenario, 8)
    assert slot_means(course_kw, 8)[:2, 0] == pytest.approx(np.array([[1] * 8, [3] * 8]), abs=1e-4)
    assert course_kw[0].std() > 0.2 and (courses(scenario, 3) == course_kw[..., :270]).all()


def test_steps_over_mqtt_equal_the_backtest_and_add_up_to_the_slots(tmp_path):
    path = steady_street(tmp_path, {"a": {"pv_kw": (3, 3)}, "b": {}}, detail=False, hours=2)
    for command in ("backtest", "simulate"):
        result = run(
            "airobe", command, path, "--out", tmp_path / command, "--step-seconds", 60, timeout_s=300
        )
        assert result.returncode == 0 and "only past readings, every 60 s" in result.stdout, result.stderr
    summary = checked(path, tmp_path / "backtest")
    assert same_files(tmp_path / "backtest", tmp_path / "simulate")
    assert (summary["tally"]["samples_recorded"], summary["tally"]["samples_undelivered"]) == (240, 0)
    steps = table(tmp_path / "simulate/steps.csv")
    by_slot = steps.groupby([pd.to_datetime(steps.index).floor("15min"), "site"]).battery_kw.mean()
    assert by_slot.to_numpy() == pytest.approx(
        table(tmp_path / "simulate/sites.csv").battery_kw.to_numpy(), abs=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"step_seconds": 7}, "must divide a slot"),
        ({"devices": TYPICAL.model_dump()}, "need a run in steps"),
        ({"devices": TYPICAL.model_dump(), "step_seconds": 900}, "shorter than a slot"),
    ],
)
def test_steps_that_cannot_be_are_refused(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        load_scenario(steady_street(tmp_path, {"a": {}}), changes)
