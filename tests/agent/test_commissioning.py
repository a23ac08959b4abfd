"""`check --move` against a slow and wrongly set up battery, on a simulated clock."""

import random
import re
import tomllib

import pytest

from airobe_agent.commissioning.bench import Bench
from airobe_agent.commissioning.loads import move_load
from airobe_agent.commissioning.move import move_batteries, move_battery
from airobe_agent.config import SiteSettings
from airobe_agent.devices.driver import DeviceError, Value
from airobe_agent.devices.worker import BlockingWorker
from support.devices import BATTERY, config_of, settings_of
from support.field import Wallbox

MAP = """
[devices.hybrid]
driver = "mqtt"
signals.grid_kw = [{ topic = "import", unit = "W" }, { topic = "export", unit = "W", sign = -1 }]
signals.pv_kw = { topic = "pv", unit = "W" }
signals.battery_kw = { topic = "battery", unit = "W" }
signals.soc_pct = { topic = "soc", unit = "%" }
commands.battery_kw = { topic = "set", unit = "W", payload = "$value $seconds", release = "auto" }
"""


class Hybrid:
    """Answers late, ramps, and like a Fronius restarts its timer on every request. The load is noisy."""

    def __init__(self, **quirks):
        self.now_s, self.load_kw, self.pv_kw, self.soc_pct = 0.0, 0.6, 0.0, 50
        self.command = self.battery = self.grid = 1  # what each is multiplied by
        self.delay_s, self.lag_s, self.timer_works, self.obeys, self.refuses = 3, 2, True, True, False
        self.kettle_at_s = self.interrupt_at_s = 1e9
        self.control, self.pv_includes_battery, self.ac_setpoint = "battery_kw", False, False
        vars(self).update(quirks)
        self.told, self.valid_s, self.asked_s, self.grid_charging = [(-99, None)], 0, 0, False
        self.power_kw, self.random = self.pv_kw - self.load_kw, random.Random(1)
        self.grids_kw, self.powers_kw = [0.0] * 60, []

    def sleep(self, seconds):
        for _ in range(round(seconds)):
            self.now_s += 1
            if self.now_s == self.interrupt_at_s:
                raise KeyboardInterrupt
            if self.timer_works and self.now_s - self.asked_s > self.valid_s and self.told[-1][1] is not None:
                self.told.append((self.now_s, None))
            load_kw = self.load_kw + self.random.uniform(-0.03, 0.03) + 2 * (self.now_s > self.kettle_at_s)
            told_kw = [kw for at_s, kw in self.told if at_s <= self.now_s - self.delay_s][-1]
            if told_kw is None or not self.obeys:
                told_kw = self.pv_kw - load_kw
            elif self.control == "grid_kw":
                told_kw += self.pv_kw - load_kw
            elif self.ac_setpoint:
                told_kw += self.pv_kw
            self.power_kw += 0.6 * (min(max(told_kw, -5), 5) - self.power_kw)
            self.powers_kw.append(self.power_kw)
            self.grids_kw.append(load_kw - self.pv_kw + self.power_kw)

    def read(self):
        self.asked_s = self.now_s
        return {
            "grid_kw": Value(self.grid * self.grids_kw[-1 - self.lag_s]),
            "pv_kw": Value(self.pv_kw - self.power_kw * self.pv_includes_battery),
            "battery_kw": Value(self.battery * 0.96 * self.power_kw),
            "soc_pct": Value(self.soc_pct),
        }

    def controls(self):
        return frozenset({self.control})

    def write(self, control, power_kw, valid_s):
        if self.refuses:
            raise DeviceError("it does not allow this function")
        self.told.append((self.now_s, self.command * power_kw))
        self.valid_s, self.asked_s = valid_s, self.now_s
        return valid_s / 2

    def holds(self, control):
        return True

    def allow_grid_charging(self, allowed):
        self.grid_charging |= allowed

    def release(self, control):
        self.told.append((self.now_s, None))

    def close(self):
        pass


def move(device, **site):
    """The texts by their label."""
    worker = BlockingWorker("hybrid", settings_of(MAP).real["hybrid"], device, lambda: device.now_s)
    bench = Bench([worker], lambda: device.now_s, device.sleep)
    findings = move_battery(bench, SiteSettings(timezone="UTC", **site), BATTERY)
    assert device.told[-1][1] is None and findings[-1][0]
    labels = {"ok": True, "warn": None, "fail": False}
    return {name: [text for good, text in findings if good is label] for name, label in labels.items()}


@pytest.mark.parametrize("control", ["battery_kw", "grid_kw"])
def test_a_sound_site_passes_briefly_and_gently(control):
    said = move(device := Hybrid(control=control))
    assert said["fail"] == said["warn"] == []
    assert any("revert timer ends" in text for text in said["ok"])
    assert device.now_s < 120 and max(map(abs, device.powers_kw)) < 1.1


def test_the_delays_are_measured():
    said = move(Hybrid(delay_s=8, lag_s=20))
    assert "the battery answers after 8 s" in said["ok"]
    assert said["fail"] == [] and "shows it 20 s later" in said["warn"][0]


@pytest.mark.parametrize("grid", [1, -1, 1000, -0.001])
@pytest.mark.parametrize("battery", [1, -1, 10])
@pytest.mark.parametrize("command", [1, -1])
def test_the_printed_lines_mend_every_wrong_sign_and_unit(command, battery, grid):
    said = move(Hybrid(command=command, battery=battery, grid=grid))
    lines = [line for text in said["fail"] for line in text.splitlines()[1:]]
    assert len(said["fail"]) == len(lines) == sum(one != 1 for one in (command, battery, grid))
    mends, table = tomllib.loads("\n".join(lines)), tomllib.loads(MAP)["devices"]["hybrid"]
    table["signals"] |= mends.get("signals", {})
    table["commands"]["battery_kw"] |= mends.get("commands", {}).get("battery_kw", {})
    mended = type(settings_of(MAP).real["hybrid"]).model_validate(table)
    assert mended.commands["battery_kw"].factor == pytest.approx(0.001 * command)
    assert mended.signals["battery_kw"][0].factor * battery == pytest.approx(0.001)
    assert [term.factor * grid for term in mended.signals["grid_kw"]] == pytest.approx([0.001, -0.001])


def test_in_sunshine_a_flipped_meter_is_found_with_a_word_of_doubt():
    said = move(Hybrid(grid=-1, pv_kw=3))
    assert [text.split(";")[0] for text in said["fail"]] == ["hybrid: grid_kw has the wrong sign"]
    assert "display" in said["warn"][0]


@pytest.mark.parametrize("at_s", range(5, 60, 9))
def test_a_kettle_is_not_taken_for_a_fault(at_s):
    assert move(Hybrid(kettle_at_s=at_s))["fail"] == []


@pytest.mark.parametrize(
    ("quirks", "text"),
    [
        ({"refuses": True}, "cannot set battery_kw: it does not allow"),
        ({"obeys": False}, "did not follow: .* when told 1.00"),
        ({"command": 0.001}, "did not follow: .* the command's unit"),
        ({"timer_works": False}, "revert timer did NOT end"),
        ({"grid": 0}, "grid_kw did not follow"),
        ({"pv_includes_battery": True, "pv_kw": 2}, "pv_kw moves with the battery"),
        ({"ac_setpoint": True, "pv_kw": 2}, "told to rest, the battery ran at 1.92"),
    ],
)
def test_a_fault_is_named(quirks, text):
    (fault,) = move(Hybrid(**quirks))["fail"]
    assert re.search(text, fault)


def test_a_command_that_is_far_too_strong_ends_the_test():
    (fault,) = move(device := Hybrid(command=1000))["fail"]
    assert "far more" in fault and min(device.powers_kw) > -1


@pytest.mark.parametrize(
    ("quirks", "site", "skipped"),
    [
        ({"soc_pct": 99}, {}, "charging was not tried: the battery is full"),
        ({"soc_pct": 2}, {}, "discharging was not tried: the battery is at its floor"),
        ({}, {"grid_charging": False}, "charging was not tried: grid_charging is false"),
        ({}, {"import_limit_kw": 0.7}, "charging was not tried: import_limit_kw"),
        ({"pv_kw": 2}, {"battery_export": False}, "discharging was not tried: battery_export is false"),
    ],
)
def test_the_batterys_and_the_owners_limits_are_kept(quirks, site, skipped):
    said = move(device := Hybrid(**quirks), **site)
    assert said["fail"] == [] and said["warn"][0].startswith(skipped)
    forbidden = 1 if skipped.startswith("charging") else -1
    assert all(forbidden * (kw or 0) <= 0 for _, kw in device.told)
    assert device.grid_charging == (forbidden < 0)


def test_an_interrupted_test_hands_the_battery_back(capsys):
    with pytest.raises(KeyboardInterrupt):
        move(device := Hybrid(interrupt_at_s=18))
    assert [kw for _, kw in device.told[-2:]] == [1.0, None]
    assert "handed back" in capsys.readouterr().err


def test_of_two_batteries_each_is_moved_while_the_other_rests():
    ratings = "battery = { capacity_kwh = 5, max_charge_kw = 3, max_discharge_kw = 3 }\n"
    second = MAP.replace("hybrid", "second") + ratings + 'ignore = ["grid_kw"]'
    devices = {"hybrid": Hybrid(), "second": Hybrid(battery=-1, load_kw=0.0)}
    first, other = devices.values()

    def sleep(seconds):
        for _ in range(round(seconds)):
            other.sleep(1)
            first.load_kw = 0.6 + other.power_kw
            first.sleep(1)

    workers = [
        BlockingWorker(name, settings, devices[name], lambda: first.now_s)
        for name, settings in settings_of(MAP + ratings + second).real.items()
    ]
    bench = Bench(workers, lambda: first.now_s, sleep)
    findings = move_batteries(bench, SiteSettings(timezone="UTC"), BATTERY)
    (fault,) = [text for good, text in findings if good is False]
    assert fault.startswith("second: battery_kw has the wrong sign")
    assert first.told[-1][1] is other.told[-1][1] is None


@pytest.mark.parametrize(
    ("gives", "good", "text"),
    [
        (lambda kw: kw, True, "4.14 kW when told 4.14"),
        (lambda kw: 3 * kw, False, "its phases"),
        (lambda kw: kw / 3, None, "its phases"),
        (lambda kw: 4.14 - kw, False, "wrong way round"),
        (lambda kw: 0.0, None, "unless it is full"),
    ],
)
def test_a_load_is_moved_and_its_fault_named(gives, good, text):
    car = 'loads.car = { kind = "car", max_charge_kw = 11, device.driver = "evcc-loadpoint" }'
    load, box = config_of(car + MAP).loads["car"], Wallbox()
    box.lag_s, write = 5, box.write
    box.write = lambda control, power_kw, valid_s: write(control, gives(power_kw), valid_s)
    box.step(0)

    def sleep(_seconds):
        box.now_s += 1
        box.step(0)

    worker = BlockingWorker("car", load.device, box, lambda: box.now_s)
    verdict, released = move_load(Bench([worker], lambda: box.now_s, sleep), load)
    assert verdict[0] is good and text in verdict[1] and released[0] and not box.told
