"""What holds for every driver, shown with one that is installed as a user's own would be."""

import importlib
import sys
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from pytest import approx

from airobe_agent.devices import worker
from airobe_agent.devices.driver import DeviceError
from airobe_agent.devices.interface import Command
from airobe_agent.devices.steering import worth_writing
from airobe_core.errors import InputError
from support.devices import BARE, read_until, settings_of, warned

PLUGIN = """
from airobe_agent.devices.driver import Value

made = []


class Bench:
    def __init__(self, takes=(), **numbers):
        self.numbers, self.ages_s, self.takes = numbers, {}, takes
        self.commands, self.on_read = [], lambda: None
        made.append(self)

    def read(self):
        self.on_read()
        return {name: Value(number, self.ages_s.get(name, 0)) for name, number in self.numbers.items()}

    def controls(self):
        return frozenset(self.takes)

    def write(self, control, power_kw, valid_s):
        self.commands.append(power_kw)

    def holds(self, control):
        return True

    def release(self, control):
        self.commands.append(None)

    def close(self):
        pass
"""
HYBRID = 'grid_kw = 0.5, pv_kw = 2, battery_kw = 1, soc_pct = 50, takes = ["battery_kw"]'


@pytest.fixture
def bench(tmp_path, monkeypatch, open_site):
    (tmp_path / "bench_driver.py").write_text(PLUGIN)
    (tmp_path / "bench-1.dist-info").mkdir()
    (tmp_path / "bench-1.dist-info/METADATA").write_text("Name: bench\nVersion: 1\n")
    (tmp_path / "bench-1.dist-info/entry_points.txt").write_text(
        "[airobe.drivers]\nbench = bench_driver:Bench"
    )
    monkeypatch.syspath_prepend(tmp_path)

    def opened(*options, last="", **ratings):
        tables = [
            f'[devices.d{i}]\ndriver="plugin"\nname="bench"\noptions={{{text}}}\n'
            for i, text in enumerate(options)
        ]
        site = open_site("".join(tables) + last, **{"curtailable": False} | ratings)
        return site, *importlib.import_module("bench_driver").made

    yield opened
    sys.modules.pop("bench_driver", None)


def run(site, power_kw, seconds, start_s=0):
    for now_s in range(start_s, start_s + seconds, 5):
        seen = site.read(now_s)
        site.apply(Command(power_kw, None, 60), now_s)
    return seen


def test_load_is_derived_and_pv_adds_up(bench):
    seen = bench(HYBRID, "pv_kw = 1.5")[0].read(0)
    assert (seen.load_kw, seen.pv_kw, seen.energy_kwh, seen.warnings) == (3.0, 3.5, 5.0, ())


def test_a_slow_grid_meter_does_not_make_self_consumption_run_away(bench):
    site, device = bench('grid_kw = 1, pv_kw = 0, battery_kw = 0, soc_pct = 50, takes = ["battery_kw"]')
    for now_s in range(0, 25, 5):
        device.ages_s["grid_kw"] = now_s
        power_kw = -site.read(now_s).load_kw
        site.apply(Command(power_kw, None, 60), now_s)
        device.numbers["battery_kw"] = power_kw
    assert device.commands == [-1.0]
    device.ages_s["grid_kw"], device.numbers["grid_kw"] = 0, 0.0
    assert site.read(25).load_kw == 1.0


def test_a_reading_has_a_maximum_age_by_default(bench):
    site, device = bench("load_kw = 1", **BARE)
    device.ages_s["load_kw"] = 31
    assert site.read(0).load_kw is None


@pytest.mark.parametrize(
    ("signal", "number", "unknown", "advice"),
    [
        ("grid_kw", 500, "load_kw", "W taken for kW"),
        ("pv_kw", 2000, "pv_kw", "W taken for kW"),
        ("battery_kw", -1000, "battery_kw", "W taken for kW"),
        ("soc_pct", 500, "energy_kwh", "unit"),
        ("pv_kw", -2, "pv_kw", "sign"),
        ("grid_kw", -3, "load_kw", "signs of grid_kw"),
        ("grid_kw", float("nan"), "load_kw", "finite"),
    ],
)
def test_a_wrong_unit_or_sign_gives_advice_and_no_number(bench, signal, number, unknown, advice):
    site, device = bench(HYBRID)
    device.numbers[signal] = number
    seen = site.read(0)
    assert getattr(seen, unknown) is None and warned(seen, advice)


@pytest.mark.parametrize(("readings", "after"), [(1, 3.0), (3, None)])
def test_a_glitch_passes_but_a_wrong_unit_also_taints_small_values(bench, readings, after):
    site, device = bench("load_kw = 400", **BARE)
    run(site, 0, 5 * readings)
    device.numbers["load_kw"] = 3.0
    assert site.read(20).load_kw == after
    assert site.read(2000).load_kw == 3.0


def test_a_large_site_can_raise_the_limit(bench):
    assert bench("load_kw = 400", last="max_kw = 600", **BARE)[0].read(0).load_kw == 400


def test_kw_taken_for_w_is_noticed(bench):
    site, _ = bench("load_kw = 0.0008", **BARE)
    assert not run(site, 0, 500).warnings
    assert warned(run(site, 0, 200, start_s=500), "kW taken for W")


def test_a_battery_that_runs_against_its_setpoint_is_released(bench):
    site, device = bench(HYBRID)
    device.on_read = lambda: device.numbers.update(battery_kw=-([0, *device.commands][-1] or 0), grid_kw=2)
    seen = run(site, -1.0, 60)
    assert warned(seen, "check the signs") and seen.energy_kwh is None
    assert device.commands == [-1.0, -0.5, None]


def test_a_battery_that_ignores_its_setpoint_is_reported(bench):
    site, _ = bench(HYBRID)
    assert not run(site, 1.0, 400).warnings
    assert warned(run(site, 4.0, 400, start_s=400), "does not follow")


@pytest.mark.parametrize(("way", "warning"), [(1, None), (-1, "sign of battery_kw"), (0, "does not move")])
def test_power_is_held_against_the_charge_even_without_commands(bench, way, warning):
    site, device = bench(HYBRID)
    for minute in range(125):
        device.numbers["soc_pct"] = round(50 + way * minute / 6)
        seen = site.read(minute * 60)
    assert warned(seen, warning) if warning else not seen.warnings


def test_two_grid_meters_are_not_added_and_two_batteries_not_both_steered(bench):
    site, first, second = bench(HYBRID, 'grid_kw = 1, takes = ["battery_kw"]')
    seen = run(site, 2.0, 5)
    assert seen.load_kw is None and warned(seen, "d0 and d1 each give grid_kw")
    assert warned(seen, "each take battery_kw") and 2.0 not in first.commands + second.commands


def test_what_no_device_gives_is_named(bench):
    seen = bench("grid_kw = 1")[0].read(0)
    assert all(
        warned(seen, text) for text in ("gives pv_kw", "gives battery_kw", "soc_pct", "takes battery_kw")
    )


@pytest.mark.parametrize(("last", "pv_kw"), [("", None), ("sleeps = true", 2.0)])
def test_a_silent_pv_inverter_is_zero_only_if_it_is_known_to_sleep(bench, last, pv_kw):
    site, _, inverter = bench(HYBRID, "pv_kw = 1", last=last)
    inverter.on_read = lambda: 1 / 0
    seen = site.read(0)
    assert seen.pv_kw == pv_kw
    assert warned(seen, "d1: its driver failed (ZeroDivisionError") == (pv_kw is None)


def test_a_hung_device_holds_up_neither_the_agent_nor_the_others(bench):
    site, battery, meter = bench(HYBRID, "load_kw = 1")
    site.read(0)
    hang = threading.Event()
    meter.on_read, site.patience_s = hang.wait, 0.05
    battery.numbers["soc_pct"] = 60
    read_until(site, lambda seen: seen.energy_kwh == 6)
    site.patience_s = 3600  # it is not waited for a second time
    site.apply(Command(2.0, None, 60), 5)
    read_until(site, lambda _: battery.commands == [2.0])
    assert not site.workers[1].idle
    hang.set()


def test_a_release_that_fails_as_the_agent_stops_is_tried_again(bench, monkeypatch):
    monkeypatch.setattr(worker, "RELEASE_GAP_S", 0, raising=False)
    site, device = bench(HYBRID)
    run(site, -3.0, 5)
    refusals = [DeviceError("busy")] * 4

    def release(_):
        if refusals:
            raise refusals.pop()
        device.commands.append(None)

    device.release = release
    assert not site.release()
    site.close()
    assert device.commands == [-3.0, None]


def test_a_contact_is_not_known_until_its_device_answers(bench):
    site, _, contact = bench(HYBRID, "dimmed = 0")
    contact.on_read = lambda: 1 / 0
    assert site.read(0).dimmed is None
    contact.on_read, contact.numbers = lambda: None, {}
    assert site.read(5).dimmed is False


def test_a_plugin_that_is_missing_or_does_not_start_is_explained(bench, open_site):
    with pytest.raises(ValidationError, match="found: bench"):
        open_site('[devices.x]\ndriver="plugin"\nname="bank"')
    with pytest.raises(InputError, match=r"devices\.d0.*check its options"):
        bench("self = 1")


@given(st.lists(st.floats(-5, 5), min_size=1), st.floats(0, 2))
def test_the_deadband_never_leaves_more_power_than_is_wanted(wishes_kw, deadband_kw):
    held_kw = wishes_kw[0]
    for wanted_kw in wishes_kw:
        if worth_writing("battery_kw", held_kw, wanted_kw, deadband_kw):
            held_kw = wanted_kw
        assert min(wanted_kw, 0) <= held_kw <= max(wanted_kw, 0)
        assert held_kw == approx(wanted_kw, abs=deadband_kw)


@pytest.mark.parametrize(
    ("toml", "advice"),
    [
        ('[devices]\ndriver="sunspec"', "a table of its own"),
        ('[devices.a]\ndriver="simulated"\n[devices.b]\ndriver="dsmr2mqtt"', "synthetic"),
        ('[devices.a]\ndriver="mqtt"', "does nothing"),
        ('[devices.a]\ndriver="mqtt"\nsignals.pv_kw={topic="a", unit="kWh"}', "use W or kW"),
        ('[devices.a]\ndriver="mqtt"\nsignals.pv_kw={topic="a/#", unit="W"}', "wildcards"),
        (
            '[devices.a]\ndriver="mqtt"\ncommands.grid_kw={topic="a", unit="W", payload="1", release=""}',
            "value",
        ),
        (
            '[devices.a]\ndriver="modbus"\nhost="localhost"\n'
            'commands.battery_kw={address=1, unit="W", type="uint16", release=[{address=1, value=0}]}',
            "unsigned",
        ),
    ],
)
def test_settings_that_cannot_work_are_refused(toml, advice):
    with pytest.raises(ValidationError, match=advice):
        settings_of(toml)
