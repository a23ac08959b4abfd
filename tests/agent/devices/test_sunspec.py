import socket

import pytest
from pytest import approx

from airobe_agent.devices.interface import Command
from support.devices import BARE, read_until, warned
from support.inverter import Inverter, ModbusServer


def charge(power_kw, limit_kw=None):
    return Command(power_kw, limit_kw, valid_s=60)


@pytest.fixture
def site(inverter, open_site):
    site = open_site(inverter.toml)
    site.read(0)
    return site


@pytest.mark.parametrize(
    "layout",
    [{}, {"models": (1, 113, 124, 160, 123, 120), "meter": 213}, {"base": 0}, {"base": 50_000}],
    ids=["integers", "floats", "base 0", "base 50000"],
)
def test_discovery_finds_inverter_storage_and_meter(open_site, layout):
    with Inverter(**layout) as inverter:
        inverter.load_kw, inverter.sun_kw = 0.7, 7.0
        seen = open_site(inverter.toml).read(0)
    assert (seen.load_kw, seen.pv_kw, seen.battery_kw) == approx((0.7, 7.0, 5.0), abs=0.002)
    assert seen.energy_kwh == approx(5.0, abs=0.01)
    assert seen.warnings == ()
    assert inverter.writes == []


def test_a_scale_factor_that_changes_is_followed(inverter, site):
    site.apply(charge(0.0), 0)
    for inverter.load_kw in (0.25, 12.0, 0.5):
        assert site.read(0).grid_kw == approx(inverter.load_kw, abs=0.002)


@pytest.mark.parametrize("power_kw", [2.5, -1.25, 0.0])
def test_a_setpoint_moves_the_battery_and_leaves_the_load_as_it_is(inverter, site, power_kw):
    inverter.set(124, ChaGriSet=1)
    site.apply(charge(power_kw), 0)
    assert (inverter.get(124, "InWRte"), inverter.get(124, "OutWRte")) == (power_kw * 2000, -power_kw * 2000)
    seen = site.read(5)
    assert (seen.battery_kw, seen.load_kw) == approx((power_kw, 1.0), abs=0.002)


def test_the_zeros_of_an_inverter_that_is_starting_are_not_taken_for_its_owners(inverter, site):
    inverter.set(124, WChaMax=0, InWRte=0, OutWRte=0)
    site.apply(Command(2.5, None, 60, True), 0)
    inverter.reset()
    inverter.set(124, StorCtl_Mod=1, InWRte=6000, ChaGriSet=1)
    site.apply(Command(2.5, None, 60, True), 5)
    assert inverter.setpoint_kw == 2.5 and site.release()
    assert [inverter.get(124, name) for name in ("StorCtl_Mod", "InWRte", "ChaGriSet")] == [1, 6000, 1]


def test_a_pv_limit_counts_what_goes_into_the_battery(inverter, site):
    inverter.sun_kw = 7.0
    for now_s, battery_kw in enumerate((2.0, 1.0)):
        site.apply(charge(battery_kw, limit_kw=4.0), now_s)
        assert site.read(now_s).pv_kw == approx(4.0, abs=0.002)
    site.apply(charge(1.0), 3)
    assert inverter.output_limit_kw is None


def test_a_limit_set_by_others_is_left_alone_at_a_site_that_is_not_curtailable(inverter, open_site):
    inverter.set(123, WMaxLimPct=7000, WMaxLim_Ena=1)
    site = open_site(inverter.toml, curtailable=False)
    site.read(0)
    site.apply(charge(1.0), 0)
    site.release()
    assert inverter.output_limit_kw == approx(5.6)


def test_small_steps_up_are_not_written_but_a_stop_is(inverter, site):
    site.apply(charge(0.05), 0)
    written = len(inverter.writes)
    for now_s, power_kw in enumerate((0.05, 0.09, 0.14, 0.05)):
        site.apply(charge(power_kw), now_s)
    assert len(inverter.writes) == written
    site.apply(charge(0.0), 5)
    assert inverter.setpoint_kw == 0


def test_the_revert_timer_is_kept_alive_and_lets_go_when_commands_end(inverter, site):
    for now_s in range(0, 200, 5):
        inverter.clock = lambda now_s=now_s: now_s
        assert now_s == 0 or inverter.setpoint_kw == approx(2.0)
        site.apply(charge(2.0, limit_kw=3.0), now_s)
    assert inverter.get(124, "InOutWRte_RvrtTms") == 60
    inverter.clock = lambda: 260
    assert (inverter.setpoint_kw, inverter.output_limit_kw) == (None, None)


def test_a_device_without_a_timer_is_written_to_only_once(inverter, site):
    inverter.set(124, InOutWRte_RvrtTms=0xFFFF)
    site.apply(charge(2.0), 0)
    written = len(inverter.writes)
    site.apply(charge(2.0), 3600)
    assert (len(inverter.writes), inverter.setpoint_kw) == (written, approx(2.0))


def test_a_setpoint_lost_in_an_unseen_restart_is_asserted_again(inverter, site):
    site.apply(charge(2.0), 0)
    inverter.reset()
    site.apply(charge(2.0), 5)
    assert inverter.setpoint_kw == approx(2.0)


def test_a_restart_with_other_addresses_is_discovered_before_anything_is_written(inverter, site):
    site.apply(charge(2.0), 0)
    inverter.stop()
    assert warned(site.read(5), "inverter: no answer")
    assert warned(site.read(10), "cannot connect")
    inverter.reset(models=(1, 113, 120, 121, 123, 160, 124))
    inverter.start()
    assert site.read(15).warnings == ()
    site.apply(charge(2.0), 15)
    assert inverter.setpoint_kw == approx(2.0)


def test_models_that_move_on_an_open_connection_are_not_written_blindly(inverter, site):
    inverter.reset(models=(1, 124, 103, 120, 121, 123, 160))
    site.apply(charge(2.0), 0)
    assert inverter.writes == []
    read_until(site, lambda seen: warned(seen, "moved"))


def test_a_second_controller_is_reported_and_not_fought(inverter, site):
    site.apply(charge(2.0), 0)
    counts = []
    for now_s in (5, 10, 15):
        inverter.set(124, StorCtl_Mod=0)
        site.apply(charge(2.0), now_s)
        counts.append(len(inverter.writes))
    assert len(set(counts)) == 1
    assert warned(site.read(20), "does not keep the battery_kw")


def test_release_restores_the_inverters_own_control(inverter, site):
    site.apply(charge(2.0, limit_kw=3.0), 0)
    site.release()
    assert [inverter.get(124, name) for name in ("StorCtl_Mod", "ChaGriSet", "InWRte")] == [0, 0, 10_000]
    assert inverter.output_limit_kw is None


def test_a_release_that_the_device_missed_is_made_when_it_is_back(inverter, site):
    site.apply(charge(2.0), 0)
    inverter.stop()
    site.release()
    inverter.start()
    assert inverter.setpoint_kw == approx(2.0)
    site.read(5)
    assert inverter.setpoint_kw is None


def test_a_refused_write_is_reported(inverter, site):
    inverter.read_only.add(inverter.points[124, "StorCtl_Mod"][1])
    site.apply(charge(2.0), 0)
    assert warned(site.read(5), "cannot set battery_kw")


def test_a_dead_devices_values_age_out(inverter, open_site):
    site = open_site(inverter.toml + "max_age_s = 0.3")
    read_until(site, lambda seen: seen.load_kw is not None)
    inverter.stop()
    seen = read_until(site, lambda seen: seen.energy_kwh is None)
    assert (seen.load_kw, seen.pv_kw, seen.battery_kw) == (None, None, None)


def test_a_server_that_never_answers_is_reported(open_site):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        toml = f'[devices.x]\ndriver="sunspec"\nhost="127.0.0.1"\nport={mute.getsockname()[1]}\ntimeout_s=0.1'
        assert warned(open_site(toml).read(0), "no answer from unit 1")


def test_a_device_without_sunspec_is_named_as_such(open_site):
    with ModbusServer({1: {40_000: 1, 40_001: 2}}) as server:
        toml = f'[devices.x]\ndriver="sunspec"\nhost="127.0.0.1"\nport={server.port}'
        assert warned(open_site(toml).read(0), "no SunSpec models")


def test_a_hybrid_without_a_battery_is_a_pv_inverter(open_site):
    with Inverter(battery_max_kw=0) as inverter:
        inverter.sun_kw = 3.0
        seen = open_site(inverter.toml, battery=None).read(0)
    assert (seen.pv_kw, seen.load_kw, seen.warnings) == (approx(3.0), approx(1.0), ())


def test_storage_without_a_measured_power_is_not_guessed_at(open_site):
    with Inverter(models=(1, 103, 124)) as inverter:
        unknown = open_site(inverter.toml).read(0)
        known = open_site(inverter.toml + "battery_only = true", pv_peak_kw=None).read(0)
    assert unknown.battery_kw is None and warned(unknown, "battery_only")
    assert (known.battery_kw, known.load_kw) == approx((-1.0, 1.0))


def test_a_meter_that_counts_export_as_positive_is_noticed(open_site):
    with Inverter(battery_max_kw=0) as inverter:
        seen = open_site(inverter.toml + "meter_sign = -1", **BARE).read(0)
    assert seen.load_kw is None and warned(seen, "signs of grid_kw")


def test_model_802_gives_a_hybrids_battery(open_site):
    with Inverter(models=(1, 103, 802)) as inverter:
        inverter.sun_kw = 1.0
        inverter.set(802, SoC=625, SoC_SF=-1, W=-150, W_SF=1)
        seen = open_site(inverter.toml, curtailable=False).read(0)
    assert (seen.pv_kw, seen.battery_kw, seen.energy_kwh) == approx((2.5, 1.5, 6.25))


def test_the_700_series_gives_a_hybrids_powers_and_takes_a_limit(open_site):
    with Inverter(models=(1, 701, 702, 704, 713, 714)) as inverter:
        inverter.set(701, W=300, W_SF=1)
        inverter.set(702, WMax=8000)
        inverter.set(704, WMaxLimPct=1000, WMaxLimPct_SF=-1)
        inverter.set(713, SoC=40)
        inverter.set(714, NPrt=2, PrtTyp1=0, DCW1=5000, PrtTyp2=1, DCW2=-2000)
        seen = (site := open_site(inverter.toml)).read(0)
        assert (seen.pv_kw, seen.battery_kw, seen.energy_kwh) == approx((5, 2, 4))
        points = ("WMaxLimPctEna", "WMaxLimPct", "WMaxLimPctRvrtTms")
        site.apply(Command(None, 2.0, 60), 0)
        assert [inverter.get(704, name) for name in points] == [1, 250, 60]
        assert site.release() and [inverter.get(704, name) for name in points] == [0, 1000, 0]


def test_a_battery_inverter_of_the_700_series_takes_a_setpoint(open_site):
    with Inverter(models=(1, 701, 702, 704, 713, 714)) as inverter:
        inverter.set(713, SoC=40)
        inverter.set(714, NPrt=2, PrtTyp1=1, PrtTyp2=1)
        (site := open_site(inverter.toml, pv_peak_kw=None, curtailable=False)).read(0)
        points = ("WSetEna", "WSetMod", "WSet_high", "WSet", "WSetRvrtTms")
        site.apply(Command(2.0, None, 60), 0)
        assert [inverter.get(704, name) for name in points] == [1, 1, -1, -2000, 60]
        assert site.release() and not any(inverter.get(704, name) for name in points)
