"""Steered loads and a member's wishes, at an agent with no coordinator."""

import numpy as np
import pytest

from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import LoadMeasurement, Measurement
from airobe_agent.loads.sessions import Session, Sessions
from airobe_core.database import Database
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.stores import LoadSetpoints
from airobe_core.wishes import Wish
from support.messages import BATTERY, setpoints
from support.messages import MIDNIGHT_S as T

CAR = {"kind": "car", "max_charge_kw": 11}
TANK = {"kind": "heater", "power_kw": 3, "litres": 200, "lowest_c": 45, "highest_c": 65}


def agent_with(folder=None, **keys):
    return Agent(SiteSettings(timezone="UTC", **keys), folder)


def step(agent, now_s, load_kw=1.0, energy_kwh=5.0, dimmed=False, **loads):
    load_kw = load_kw and load_kw + 1e-9 * (now_s - T)
    agent.measure(Measurement(load_kw, 0.0, 0.0, energy_kwh, loads=loads, dimmed=dimmed), now_s)
    return agent.command(now_s)


def plan(agent, load, power_kw, time=T):
    agent.hear(setpoints([0.0, 0.0], time, loads={load: LoadSetpoints(power_kw=[power_kw] * 2)}), time)


@pytest.mark.parametrize(
    ("state", "offered_kw"),
    [({"load_kw": 3}, 9), ({"load_kw": 9}, 0), ({"load_kw": None}, 4.14), ({"dimmed": True}, 4.2)],
)
def test_with_no_plan_a_car_gets_what_the_fuse_and_the_grid_operator_leave(state, offered_kw):
    agent = agent_with(import_limit_kw=12, loads={"car": CAR})
    assert step(agent, T, **state, car=LoadMeasurement(0, 1)).loads["car"] == pytest.approx(offered_kw)


def test_dimming_does_not_lift_a_car_over_its_safe_current():
    agent = agent_with(import_limit_kw=5, loads={"car": CAR | {"max_charge_kw": 7}})
    assert step(agent, T, None, dimmed=True, car=LoadMeasurement(0, 1)).loads["car"] == pytest.approx(1.38)


def test_a_car_that_takes_less_frees_the_rest_and_one_that_takes_nothing_is_full():
    agent = agent_with(loads={"car": CAR})
    for second in range(0, 200, 5):
        step(agent, T + second, car=LoadMeasurement(4.5, 1))
    assert 4.5 < agent.reading.loads["car"].range_kw[1] < 6
    for second in range(200, 600, 5):
        step(agent, T + second, car=LoadMeasurement(0, 1))
    assert (agent.reading.loads["car"].status, agent.reading.loads["car"].range_kw) == ("full", (0, 0))


@pytest.mark.parametrize("told_by", ["routine", "wish"])
def test_a_car_is_ready_by_its_time_whatever_the_plan_says_and_across_a_restart(tmp_path, told_by):
    keys = {
        "loads": {"car": CAR | {"routine": [{"ready_by": "01:30", "energy_kwh": 8}] * (told_by == "routine")}}
    }
    agent, power_kw, powers_kw = agent_with(tmp_path, **keys), 0.0, []
    if told_by == "wish":
        agent.hear(Wish(kind="ready", until=T + 5400, energy_kwh=8), T)
    plan(agent, "car", 0.0)
    for second in range(0, 5400, 10):
        if second == 3600:
            agent.close()
            agent = agent_with(tmp_path, **keys)
        powers_kw.append(power_kw := step(agent, T + second, car=LoadMeasurement(power_kw, 1)).loads["car"])
    assert not any(powers_kw[:180]) and 7.95 < sum(powers_kw) / 360 < 9


@pytest.mark.parametrize("risk", [0.05, 0.2])
def test_cars_that_wait_as_long_as_they_may_are_left_short_at_about_the_risk(risk):
    draw, sessions, short = np.random.default_rng(0), Sessions(Database(None), "s", Slots(15, "UTC"), 7), []
    for day in range(400):
        in_s = T + day * DAY_S + draw.normal(18, 1.5) * HOUR_S
        session = Session(in_s, T + (day + 1) * DAY_S + draw.normal(7, 1) * HOUR_S, draw.gamma(3, 5))
        slack_hours = (session.plug_out_s - in_s) / HOUR_S - session.energy_kwh / 7
        short.append(sessions.wait_hours(in_s, risk) > max(slack_hours, 0))
        sessions.score(short[-1], risk)
        sessions.add([session])
    assert risk / 2 < np.mean(short) < risk * 1.2


def test_putting_off_a_charge_is_priced_by_the_chance_that_the_car_has_left():
    agent = agent_with(loads={"car": CAR})
    stays_hours = [3, 12, 12, 12] * 5  # each needs one hour
    past = [(T - (day + 1) * 7 * DAY_S, hours) for day, hours in enumerate(stays_hours)]
    agent.loads.loads["car"].sessions.add(Session(in_s, in_s + hours * HOUR_S, 11) for in_s, hours in past)

    def prices(now_s):
        step(agent, now_s, car=LoadMeasurement(0, 1))
        return agent.loads.stores(now_s + HOUR_S * np.arange(25.0), now_s)[0].charge_price

    assert prices(T) == pytest.approx([0, 0, 0, *[5 / 20.5] * 9, 20 / 20.5], abs=1e-3)
    assert prices(T + 4 * HOUR_S) == pytest.approx([0] * 8 + [15 / 15.5], abs=1e-3)  # it is no short visit


def visit(agent, in_s, minutes, takes_kw):
    power_kw = 0.0
    for second in range(0, 60 * minutes, 30):
        power_kw = min(step(agent, in_s + second, car=LoadMeasurement(power_kw, 1)).loads["car"], takes_kw)
    step(agent, in_s + 60 * minutes, car=LoadMeasurement(0, 0))


def with_nights(**keys):
    """An agent whose car stays for 12 hours and needs 22 kWh."""
    agent = agent_with(loads={"car": CAR}, reading_seconds=30, **keys)
    nights_s = [T - day * DAY_S for day in range(1, 21)]
    agent.loads.loads["car"].sessions.add(Session(in_s, in_s + 12 * HOUR_S, 22) for in_s in nights_s)
    return agent, agent.loads.loads["car"].sessions


def test_a_car_that_only_its_fuse_held_back_does_not_count_against_the_risk():
    agent, sessions = with_nights(import_limit_kw=6)
    for day in range(6):
        visit(agent, T + day * DAY_S + 12 * HOUR_S, 20, 11)
    assert sessions.wait_hours(T, 0.1) == pytest.approx(10)


def test_a_slow_car_has_less_slack_than_its_charger_would():
    agent, sessions = with_nights()
    visit(agent, T + 12 * HOUR_S, 40, 3.7)
    assert 6 <= sessions.wait_hours(T, 0.1) < 7.5


def test_a_tanks_demand_and_loss_are_inferred_from_its_temperature_and_power():
    agent, celsius, per_c = agent_with(loads={"tank": TANK}, reading_seconds=60), 60.0, 200 * 0.001163
    power_kw = 0.0
    for minute in range(3 * 1440 + 1):
        step(agent, T + 60 * minute, tank=LoadMeasurement(power_kw, temperature_c=celsius))
        drawn_kw = 4.0 * (minute % 1440 // 30 == 14)
        celsius += (power_kw - drawn_kw - 0.01 * per_c * (celsius - 45)) / 60 / per_c
        power_kw = 3.0 if celsius < 55 or (power_kw and celsius < 64) else 0.0
    (store,) = agent.loads.stores(T + 3 * DAY_S + 900 * np.arange(97.0), T + 3 * DAY_S)
    assert store.loss_per_hour == pytest.approx(0.01, rel=0.2) and store.max_kwh == pytest.approx(20 * per_c)
    assert sum(store.drain_kw) / 4 == pytest.approx(2, rel=0.1) and 24 <= np.argmax(store.drain_kw) <= 32


def test_a_heater_keeps_its_spells_its_lowest_temperature_and_its_hygiene():
    agent = agent_with(loads={"tank": TANK | {"hygiene_days": 7, "min_run_minutes": 20}})

    def told_kw(second, celsius, power_kw=0.0):
        return step(agent, T + second, tank=LoadMeasurement(power_kw, temperature_c=celsius)).loads["tank"]

    plan(agent, "tank", 3.0)
    assert told_kw(0, 50) == 3
    plan(agent, "tank", 0.0, T + 5)
    assert [told_kw(10, 50, 3), told_kw(1210, 55, 3), told_kw(1300, 44)] == [3, 0, None]
    plan(agent, "tank", 0.0, T + 8 * DAY_S)
    assert told_kw(8 * DAY_S, 55) == 3


def test_a_dishwasher_that_has_started_runs_to_its_end():
    washer = {"kind": "appliance", "power_kw": 1, "hours": 1, "end": "06:00", "breaks": False}
    agent = agent_with(loads={"washer": washer})
    plan(agent, "washer", 1.0)
    assert step(agent, T).loads["washer"] == 1
    plan(agent, "washer", 0.0, T + 5)
    assert sum(step(agent, T + second).loads["washer"] for second in range(60, 7000, 60)) == 59


def test_a_dishwasher_that_the_fuse_held_up_runs_past_its_window():
    washer = {"kind": "appliance", "power_kw": 2, "hours": 1, "end": "02:00", "breaks": False}
    agent, minutes = agent_with(import_limit_kw=5, loads={"washer": washer}), 0
    for minute in range(240):
        minutes += bool(step(agent, now_s := T + 60 * minute, 4.5 if minute < 100 else 1).loads["washer"])
        assert agent.loads.stores(now_s // 900 * 900 + 900 * np.arange(9.0), now_s)
    assert minutes == 60


def test_a_clock_that_was_ahead_does_not_put_off_hygiene():
    agent = agent_with(loads={"tank": TANK | {"hygiene_days": 7}})
    step(agent, T + 30 * DAY_S, tank=LoadMeasurement(0, temperature_c=65))
    assert step(agent, T + 8 * DAY_S, tank=LoadMeasurement(0, temperature_c=55)).loads["tank"] == 3


def test_a_restart_neither_cuts_a_heaters_run_nor_repeats_an_appliances(tmp_path):
    loads = {"tank": TANK, "washer": {"kind": "appliance", "power_kw": 1, "hours": 0.25, "breaks": False}}
    agent = agent_with(tmp_path, loads=loads)
    for second in range(0, 1000, 10):
        step(agent, T + second)
    plan(agent, "tank", 0.0, T + 1000)
    agent.close()
    told = step(agent_with(tmp_path, loads=loads), T + 1010, tank=LoadMeasurement(3, temperature_c=50))
    assert told.loads == {"tank": 3, "washer": 0}


def test_an_appliances_window_follows_a_clock_that_is_put_right_and_a_new_setting(tmp_path):
    pump = {"kind": "appliance", "power_kw": 1, "hours": 1, "start": "02:00", "end": "06:00"}
    agent = agent_with(tmp_path, loads={"pump": pump})
    step(agent, T + 3 * DAY_S)
    assert [step(agent, T + 2 * HOUR_S + second).loads["pump"] for second in (0, 10)] == [1, 1]
    agent.close()
    agent = agent_with(tmp_path, loads={"pump": pump | {"start": "10:00", "end": "16:00"}})
    assert [step(agent, T + hour * HOUR_S).loads["pump"] for hour in (3, 10)] == [0, 1]


@pytest.mark.parametrize(
    ("wish", "planned_kw", "battery_kw"),
    [
        ({"kind": "hold"}, -3, 0),
        ({"kind": "hold"}, None, 0),
        ({"kind": "charge"}, None, 5),
        ({"kind": "reserve", "reserve_pct": 50}, -3, 0),
        ({"kind": "reserve", "reserve_pct": 80}, -3, 5),
        ({"kind": "reserve", "reserve_pct": 20}, -3, -3),
        ({"kind": "pause"}, -3, None),
    ],
)
def test_a_wish_comes_before_the_plan_survives_a_restart_and_ends(tmp_path, wish, planned_kw, battery_kw):
    agent = agent_with(tmp_path, battery=BATTERY.model_dump())
    agent.hear(Wish(until=T + 600, by="Ada", **wish), T)
    if planned_kw:
        agent.hear(setpoints([planned_kw]), T)
    agent.close()
    agent = agent_with(tmp_path, battery=BATTERY.model_dump())
    assert (
        getattr(step(agent, T + 5), "battery_kw", None) == battery_kw and agent.reading.wishes[0].by == "Ada"
    )
    assert getattr(step(agent, T + 600), "battery_kw", None) == planned_kw


def test_the_fuse_and_the_owners_rule_come_before_a_wish():
    for keys, battery_kw in (({"import_limit_kw": 3}, 2), ({"grid_charging": False}, 0)):
        agent = agent_with(battery=BATTERY.model_dump(), **keys)
        agent.hear(Wish(kind="charge"), T)
        assert step(agent, T).battery_kw == pytest.approx(battery_kw)


@pytest.mark.parametrize(
    ("keys", "planned_kw", "band_kw", "battery_kw"),
    [({}, 0, [(0, 100)], 0), ({"grid_charging": False}, 4, [], 0), ({"import_limit_kw": 3}, 5, [], 2)],
)
def test_curtailed_sun_is_no_surplus_to_a_band_a_rule_or_the_fuse(keys, planned_kw, band_kw, battery_kw):
    agent = agent_with(battery=BATTERY.model_dump(), pv_peak_kw=8, curtailable=True, **keys)
    agent.hear(setpoints([planned_kw], pv_limit_kw=[0], grid_band_kw=band_kw), T)
    agent.measure(Measurement(1.0, 0.0, 0.0, 5.0, curtailed_kw=6.0), T)
    assert agent.command(T).battery_kw == pytest.approx(battery_kw)
