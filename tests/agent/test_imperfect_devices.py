"""Each kind of device fault, between the agent's logic and its guards, on a simulated clock."""

import pytest
from pytest import approx

from airobe_agent.clocks import SystemClock
from airobe_core import messages as m
from airobe_core.stores import LoadSetpoints
from support.field import Field, Hybrid, Turbine, Wallbox
from support.messages import MIDNIGHT_S

HOME = "pv_peak_kw = 8\nbattery = { capacity_kwh = 10, max_charge_kw = 5, max_discharge_kw = 5 }\n"
LIMITED = "curtailable = true\nexport_limit_kw = 2\n"
CAR = """import_limit_kw = 12
loads.car = { kind = "car", max_charge_kw = 11, device.driver = "evcc-loadpoint" }
"""
TWO = """pv_peak_kw = 12
battery = { capacity_kwh = 15, max_charge_kw = 10, max_discharge_kw = 10 }
devices.large.battery = { capacity_kwh = 10, max_charge_kw = 5, max_discharge_kw = 5 }
devices.small.battery = { capacity_kwh = 5, max_charge_kw = 5, max_discharge_kw = 5 }
devices.large.peak_kw = 8
devices.small.peak_kw = 4
"""


def home(toml="", **hybrid):
    return Field(HOME + toml, hybrid=(device := Hybrid(**hybrid))), device


def settled(field, seconds=300, after_s=30):
    """The least and the most grid power, from a little later on."""
    course_kw = field.run(after_s + seconds)["grid_kw"][after_s:]
    return min(course_kw), max(course_kw)


@pytest.mark.parametrize(("lag_s", "period_s"), [(6, 1), (15, 1), (4, 10)])
@pytest.mark.parametrize("planned", [False, True])
def test_a_late_meter_makes_no_battery_swing(lag_s, period_s, planned):
    field, _ = home("runs_itself = false")
    field.meter.lag_s, field.meter.period_s = lag_s, period_s
    if planned:
        field.plan(0, grid_band_kw=[(0, 0)])
    for field.load_kw in (1.0, 4.0, 0.5):
        assert settled(field, 120, after_s=60) == approx((0, 0), abs=0.2)


@pytest.mark.parametrize(("load_kw", "sun_kw"), [(1, 0), (0.6, 0), (2.5, 0), (1, 4), (3, 2)])
def test_a_flipped_meter_is_named_and_the_battery_handed_back(load_kw, sun_kw):
    field, _ = home(sun_kw=sun_kw)
    field.load_kw = load_kw
    field.meter.says["grid_kw"] = lambda kw: -kw
    field.plan(0, grid_band_kw=[(0, 0)])
    assert settled(field, after_s=240) == approx((0, 0), abs=0.1) and field.warns("sign of grid_kw")


def test_a_dead_meter_hands_the_battery_back_until_it_returns():
    field, hybrid = home()
    field.plan(0)
    field.run(20)
    field.meter.says["grid_kw"] = lambda _: None
    assert settled(field, after_s=45) == approx((0, 0), abs=0.1)
    assert hybrid.held("battery_kw") is None and field.warns("no grid_kw")
    field.meter.says.clear()
    assert settled(field) == approx((1, 1), abs=0.1)


def test_what_a_cold_battery_does_not_take_is_curtailed_and_its_recovery_is_noticed():
    field, hybrid = home(LIMITED, sun_kw=7)
    hybrid.most_charge_kw = 1
    field.plan(4)
    assert settled(field) == approx((-2, -2), abs=0.15)
    assert field.agent.reading.battery_range_kw == approx((-5, 1), abs=0.05) and field.warns("takes less")
    assert not field.warns("sign") and field.agent.reading.load_kw == approx(1, abs=0.1)
    hybrid.most_charge_kw = 5
    field.run(120)
    assert hybrid.battery_kw == approx(4, abs=0.15)


@pytest.mark.parametrize(("seconds", "believed_kwh"), [(20, 5), (200, 10)])
def test_a_jump_in_the_state_of_charge_is_believed_only_if_it_stays(seconds, believed_kwh):
    field, hybrid = home()
    field.plan(1)
    field.run(200)
    hybrid.says["soc_pct"] = lambda _: 100
    assert field.run(seconds)["readings"][-1].energy_kwh == approx(believed_kwh, abs=0.2)
    assert hybrid.battery_kw == approx(float(believed_kwh < 10), abs=0.05)
    hybrid.says.clear()
    assert field.run(5)["readings"][-1].energy_kwh == approx(5, abs=0.2)


def test_a_value_that_is_sent_on_change_holds_only_while_its_device_lives():
    field, hybrid = home()
    hybrid.on_change = ("soc_pct", "pv_kw")
    field.plan(0.3)
    assert all(reading.energy_kwh and reading.load_kw for reading in field.run(900)["readings"])
    hybrid.period_s = 10**6
    assert field.run(60)["readings"][-1].energy_kwh is None and hybrid.held("battery_kw") is None


@pytest.mark.parametrize(
    ("boot", "synchronised", "follows"), [("same", False, True), ("new", True, True), ("new", False, False)]
)
def test_after_a_boot_a_stored_plan_waits_for_a_clock_that_is_right(tmp_path, boot, synchronised, follows):
    before = Field(HOME, tmp_path, SystemClock("same", lambda: False), hybrid=Hybrid())
    before.plan(3)
    before.agent.close()
    field = Field(HOME, tmp_path, SystemClock(boot, lambda: synchronised), hybrid=(hybrid := Hybrid()))
    field.run(20)
    assert hybrid.held("battery_kw") == (3 if follows else None)
    now_s = MIDNIGHT_S + field.now_s
    field.agent.hear(m.CoordinatorStatus(state="online", instance="x", started=now_s, time=now_s), now_s)
    field.run(5)
    assert hybrid.held("battery_kw") == 3


@pytest.mark.parametrize("lag_s", [0, 8])
def test_a_pv_limit_holds_without_a_forecast_and_is_lifted_when_the_sun_has_gone(lag_s):
    field, hybrid = home(LIMITED, sun_kw=7, soc_pct=100)
    field.meter.lag_s = lag_s
    assert settled(field, 900) == approx((-2, -2), abs=0.2)
    hybrid.sun_kw = 1.5
    field.run(200)
    assert hybrid.held("pv_limit_kw") is None


def test_a_revert_timer_never_runs_out_under_a_living_agent():
    field, hybrid = home()
    field.plan(2)
    assert settled(field, 600) == approx((3, 3), abs=0.05) and len(hybrid.writes) < 25


def test_wind_is_no_negative_load_and_a_limit_leaves_room_for_a_turbine_that_takes_none():
    field = Field(HOME + LIMITED + "wind_peak_kw = 5", hybrid=Hybrid(sun_kw=7, soc_pct=100), mill=Turbine())
    field.load_kw = 2.0
    assert settled(field) == approx((-2, -2), abs=0.2)
    assert field.agent.reading.load_kw == approx(2, abs=0.1) and not field.agent.reading.warnings


def test_two_batteries_fill_together_and_one_takes_what_the_other_cannot():
    field = Field(TWO, large=(large := Hybrid()), small=(small := Hybrid(5)))
    field.plan(4.5)
    assert settled(field) == approx((5.5, 5.5), abs=0.2)
    assert (large.battery_kw, small.battery_kw) == approx((3, 1.5), abs=0.15)
    assert field.agent.reading.energy_kwh == approx(7.9, abs=0.1) and not field.agent.reading.warnings
    large.most_charge_kw = 0.5
    assert settled(field, 600) == approx((5.5, 5.5), abs=0.3)


def test_a_shaded_inverter_leaves_its_share_of_a_limit_to_the_other():
    field = Field(TWO + LIMITED, large=Hybrid(10, 0.5, 100), small=Hybrid(5, 4, 100))
    assert settled(field, after_s=60) == approx((-1.9, -1.9), abs=0.25)


@pytest.mark.parametrize(("late", "period_s"), [("car", 10), ("car", 30), ("meter", 10)])
def test_a_late_report_of_a_charger_is_not_taken_for_household_load(late, period_s):
    field = Field(CAR, car=(car := Wallbox()))
    device = car if late == "car" else field.meter
    device.lag_s, device.period_s, field.load_kw = 3, period_s, 3.0
    car.plugged = 0
    field.run(60)
    car.plugged = 1
    assert settled(field, 600, after_s=120) == approx((11.7, 11.7), abs=0.5)
    field.load_kw = 6.0
    assert settled(field, 600) == approx((11.3, 11.3), abs=0.7)
    assert 0 not in [power_kw for _, power_kw in car.writes] and not field.agent.reading.warnings


@pytest.mark.parametrize("planned", [False, True])
def test_a_car_gets_the_safe_current_while_the_fuse_cannot_be_watched(planned):
    field = Field(CAR, car=(car := Wallbox()))
    if planned:
        field.plan(0, loads={"car": LoadSetpoints(power_kw=[11])})
    field.run(60)
    assert car.power_kw > 10
    field.meter.says["grid_kw"] = lambda _: None
    field.run(45)
    assert car.power_kw == approx(4.14)


@pytest.mark.parametrize(("reserve_pct", "car_kw"), [(0, 11.04), (50, 7.59)])
def test_a_car_counts_on_a_battery_that_runs_itself_only_if_it_helps(reserve_pct, car_kw):
    field = Field(HOME + CAR, hybrid=(hybrid := Hybrid()), car=(car := Wallbox()))
    field.load_kw, hybrid.reserve_pct = 4.0, reserve_pct
    assert settled(field)[1] <= 12 and car.power_kw == approx(car_kw)


def test_the_dimming_contact_holds_a_car_and_the_battery_together_to_their_share():
    field = Field(HOME + CAR, hybrid=Hybrid(), car=Wallbox())
    field.plan(3)
    field.run(60)
    field.dimmed = 1
    assert settled(field)[1] <= field.load_kw + 4.2 + 0.1 and field.warns("dimmed")
    field.dimmed = 0
    assert settled(field, after_s=700)[0] > 11
