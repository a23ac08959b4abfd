"""Each kind of device fault, between the agent's logic and its guards, on a simulated clock."""

from itertools import pairwise

import pytest
from pytest import approx

from airobe_agent.clocks import SystemClock
from airobe_core import messages as m
from airobe_core.stores import LoadSetpoints
from support.field import Field, Hybrid, Relay, Turbine, Wallbox
from support.messages import MIDNIGHT_S

HOME = "pv_peak_kw = 8\nbattery = { capacity_kwh = 10, max_charge_kw = 5, max_discharge_kw = 5 }\n"
LIMITED = "curtailable = true\nexport_limit_kw = 2\n"
CAR = """import_limit_kw = 12
loads.car = { kind = "car", max_charge_kw = 11, device.driver = "evcc-loadpoint" }
"""
TANK = """[loads.tank]
kind = "heater"
power_kw = 3
litres = 200
lowest_c = 45
highest_c = 70
device.driver = "evcc-loadpoint"
"""
PUMP = """[loads.pump]
kind = "appliance"
power_kw = 2
hours = 0.25
start = "00:15"
end = "06:00"
device.driver = "evcc-loadpoint"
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


def test_a_battery_does_not_run_away_after_a_meter_that_repeats_itself():
    field, _ = home(soc_pct=90)
    field.plan(0, grid_band_kw=[(0, 0)])
    field.run(60)
    field.meter.says["grid_kw"] = lambda _: 0.4
    assert settled(field, after_s=180) == approx((0, 0), abs=0.1) and field.warns("repeats")
    field.meter.says.clear()
    assert field.run(30)["readings"][-1].mode == "plan" and not field.warns("repeats")


@pytest.mark.parametrize(("forced_kw", "planned_kw"), [(2, -1), (2, 1), (-2, 1)])
def test_one_battery_makes_up_for_another_that_calibrates(forced_kw, planned_kw):
    field = Field(TWO, large=Hybrid(), small=(small := Hybrid(5)))
    field.plan(planned_kw)
    small.held = {"battery_kw": forced_kw}.get
    assert settled(field, 200, after_s=90) == approx((1 + planned_kw,) * 2, abs=0.2)
    del small.held
    assert settled(field, 200, after_s=60) == approx((1 + planned_kw,) * 2, abs=0.2)


@pytest.mark.parametrize("lag_s", [0, 12])
def test_a_limit_leaves_room_for_an_inverter_that_is_silent_and_runs_free(lag_s):
    field = Field(TWO + LIMITED, large=Hybrid(10, 7, 100), small=(small := Hybrid(5, 4, 100)))
    field.load_kw, field.meter.lag_s = 2.5, lag_s
    field.run(120)
    small.period_s, small.held = 10**6, lambda _: None
    assert settled(field, after_s=180) == approx((-2, -2), abs=0.15)


def test_dimming_holds_a_car_and_the_battery_together_while_the_meter_is_dead():
    field = Field(HOME + CAR + "runs_itself = false", hybrid=Hybrid(), car=Wallbox())
    field.dimmed, field.meter.says["grid_kw"] = 1, lambda _: None
    field.plan(4)
    assert settled(field, 60)[1] <= field.load_kw + 4.2 + 0.1


def test_a_car_whose_power_is_lost_goes_on_at_the_safe_current():
    field = Field(CAR, car=(car := Wallbox()))
    field.run(60)
    car.says["load_kw"] = lambda _: None
    assert settled(field, 700, after_s=700) == approx((5.14, 5.14), abs=0.05)


def switchings(relay):
    return sum(before != after for before, after in pairwise(relay.course))


def test_a_heater_with_no_meter_is_not_cut_for_its_own_power_but_for_the_fuse():
    field = Field("import_limit_kw = 6\n" + TANK, tank=(tank := Relay(3, "temperature_c")))
    field.run(120)
    assert all(tank.course)
    field.load_kw = 4.0
    assert settled(field, 700, after_s=10)[1] < 6


def test_a_heater_that_the_fuse_has_cut_keeps_its_rest():
    field = Field("import_limit_kw = 6\n" + TANK, tank=(tank := Relay(3, "temperature_c", "load_kw")))
    for field.load_kw in [1.0, 4.0] * 4 + [1.0] * 4:
        field.run(60)
    assert switchings(tank) == 2 and tank.on


@pytest.mark.parametrize("period_s", [1, 25])
def test_a_release_that_a_relay_has_missed_is_repeated_once(period_s):
    field = Field(TANK, tank=(tank := Relay(3, "temperature_c", "load_kw")))
    tank.period_s = period_s
    field.plan(0, loads={"tank": LoadSetpoints(power_kw=[0])}, expires=MIDNIGHT_S + 720)
    field.run(700)
    tank.online = False
    field.run(60)
    assert not tank.on
    tank.online = True
    field.run(30)
    assert tank.on
    tank.on = False  # by its owner
    field.run(120)
    assert not tank.on


def test_an_appliance_gets_its_hours_though_its_relay_was_away():
    field = Field(PUMP, pump=(pump := Relay(2, "load_kw")))
    field.run(60)
    pump.online = False
    field.run(1800)
    pump.online = True
    field.run(1500)
    assert sum(pump.course[60:]) == approx(900, abs=20)


def test_a_tank_whose_sensor_sticks_is_left_to_its_thermostat():
    field = Field(TANK, tank=(tank := Relay(3, "temperature_c", "load_kw")))
    field.run(10)
    field.now_s += 6 * 3600
    field.plan(0, loads={"tank": LoadSetpoints(power_kw=[0])})
    field.run(700)
    assert tank.on and field.warns("has not moved")
    tank.celsius += 0.1
    field.run(700)
    assert not tank.on and not field.warns("has not moved")


@pytest.mark.parametrize(("stuck_kw", "planned_kw"), [(-0.03, 3), (0.03, -3), (2, -3)])
def test_a_battery_that_went_a_little_the_wrong_way_is_seen_to_recover(stuck_kw, planned_kw):
    field, hybrid = home()
    field.plan(planned_kw)
    hybrid.held = {"battery_kw": stuck_kw}.get
    field.run(120)
    del hybrid.held
    field.run(120)
    assert hybrid.battery_kw == approx(planned_kw, abs=0.15)
