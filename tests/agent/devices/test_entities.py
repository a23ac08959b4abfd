"""Home Assistant as a driver. `make test-home-assistant` runs these against a real one."""

import time

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from airobe_agent.agent import Agent
from airobe_agent.devices.home_assistant import driver
from airobe_agent.devices.interface import Command
from airobe_agent.runner import _seed_from_home_assistant
from airobe_core.slots import HOUR_S
from support.devices import config_of, read_until, warned
from support.programs import run, wait_for

SITE = """pv_peak_kw = 8
curtailable = true
battery = {{ capacity_kwh = 10, max_charge_kw = 5, max_discharge_kw = 5 }}
[devices.home]
{keys}
signals.grid_kw.entity = "sensor.grid"
signals.pv_kw.entity = "sensor.pv"
signals.battery_kw = {{ entity = "sensor.battery", sign = -1 }}
signals.soc_pct.entity = "sensor.soc"
[devices.home.commands.pv_limit_kw]
entity = "input_number.limit"
release = [{{ service = "input_number.set_value", entity = "input_number.limit", data.value = 8 }}]
[devices.home.commands.battery_kw]
entity = "input_number.power"
charge = [{{ service = "input_select.select_option", entity = "input_select.mode", data.option = "Charge" }}]
discharge = [
    {{ service = "input_select.select_option", entity = "input_select.mode", data.option = "Discharge" }},
]
release = [
    {{ service = "input_select.select_option", entity = "input_select.mode", data.option = "Self use" }},
]
"""
CAR = """[loads.car]
kind = "car"
max_charge_kw = 11
[loads.car.device]
{keys}
signals.plugged = {{ entity = "sensor.box", true_when = ["Connected", "Charging"] }}
signals.load_kw.entity = "sensor.car"
[loads.car.device.commands.power_kw]
entity = "input_number.current"
release = [{{ service = "input_number.set_value", entity = "input_number.current", data.value = 6 }}]
[loads.car.device.commands.switch]
entity = "input_boolean.relay"
release = [{{ service = "input_boolean.turn_on", entity = "input_boolean.relay" }}]
"""
HEATER = """[loads.tank]
kind = "heater"
power_kw = 2
litres = 200
lowest_c = 45
usual_c = 50
highest_c = 65
[loads.tank.device]
{keys}
signals.temperature_c.entity = "sensor.tank"
[loads.tank.device.commands.offset_c]
entity = "input_number.offset"
release = [{{ service = "input_number.set_value", entity = "input_number.offset", data.value = 0 }}]
[loads.tank.device.commands.sg_ready]
entity = "input_select.sg_ready"
values = {{ 1 = "Blocked", 2 = "Normal", 3 = "More" }}
release = [
    {{ service = "input_select.select_option", entity = "input_select.sg_ready", data.option = "Normal" }},
]
"""
STEERED = ("input_select.mode", "input_number.power", "input_number.limit")
OWNERS = ["Self use", "2500.0", "6.0"]


@pytest.fixture
def hub(home_assistant):
    sensors = {"grid": (500, "W"), "pv": (2, "kW"), "battery": (-1000, "W"), "soc": (40, "%")}
    for name, (state, unit) in (
        sensors | {"car": (0, "W"), "tank": (122, "°F"), "box": ("Connected", "")}
    ).items():
        home_assistant.set(f"sensor.{name}", state, unit)
    return home_assistant


def test_units_come_from_the_entities_and_unavailable_is_not_known(hub, open_agents_site):
    site = open_agents_site(SITE.format(keys=hub.keys + "max_age_s = 0.5"))
    seen = read_until(site, lambda seen: seen.load_kw)
    assert (seen.load_kw, seen.pv_kw, seen.battery_kw, seen.energy_kwh) == approx((1.5, 2, 1, 4))
    hub.set("sensor.pv", 2500, "W")
    read_until(site, lambda seen: seen.pv_kw == 2.5)
    for state, unit, advice in (
        ("unavailable", "W", "sensor.pv is unavailable"),
        (3, "kWh", "give its unit"),
    ):
        hub.set("sensor.pv", state, unit)
        seen = read_until(site, lambda seen, advice=advice: warned(seen, advice))
        assert (seen.pv_kw, seen.load_kw, seen.energy_kwh) == (None, None, 4)


def test_commands_are_kept_up_and_the_owners_settings_come_back_after_a_crash(
    hub, open_agents_site, monkeypatch
):
    monkeypatch.setattr(driver, "SETTLE_S", 0)
    site = open_agents_site(toml := SITE.format(keys=hub.keys))
    site.read(0)
    for command, states in (
        ((1.25, 7.0), ["Charge", "1200.0", "6.0"]),
        ((-5, 3.0), ["Discharge", "4000.0", "3.0"]),
    ):
        site.apply(Command(*command, 60), 0)
        assert list(map(hub.state, STEERED)) == states
    hub.call("input_number.set_value", "input_number.power", value=0)
    assert warned(site.read(5), "no working revert timer")
    site.apply(Command(-5, 3.0, 60), 5)
    assert hub.state("input_number.power") == "4000.0"
    site.close()
    (site := open_agents_site(toml)).read(0)
    assert site.release() and list(map(hub.state, STEERED)) == OWNERS


def test_a_charger_and_a_heat_pump_are_steered_and_released(hub, open_agents_site):
    site = open_agents_site((SITE + CAR + HEATER).format(keys=hub.keys))
    seen = read_until(site, lambda seen: seen.loads["car"].plugged and seen.loads["tank"].temperature_c)
    assert seen.loads["tank"].temperature_c == approx(50)
    entities = ("input_number.current", "input_boolean.relay", "input_number.offset", "input_select.sg_ready")
    for powers_kw, states in (
        ({"car": 7.0, "tank": 2.0}, ["10.0", "on", "10.0", "More"]),
        ({"car": 0.0, "tank": 0.0}, ["10.0", "off", "-5.0", "Blocked"]),
        ({}, ["6.0", "on", "0.0", "Normal"]),
    ):
        site.apply(Command(None, None, 60, loads=powers_kw), 0)
        wait_for(lambda states=states: list(map(hub.state, entities)) == states, 20)
    assert not site.read(0).warnings


@pytest.mark.parametrize(
    ("right", "wrong", "advice"),
    [
        ('token = "', 'token = "x', "refuses the token"),
        ("sensor.soc", "sensor.sock", "has no sensor.sock"),
        ('"Charge"', '"Charging"', "Invalid option: Charging"),
        (
            'select.mode", data.option = "Charge"',
            'select.mood", data.option = "Charge"',
            "has no input_select.mood",
        ),
    ],
)
def test_a_mistake_is_named_without_the_token(hub, open_agents_site, caplog, right, wrong, advice):
    site = open_agents_site(SITE.format(keys=hub.keys).replace(right, wrong))
    site.read(0)
    site.apply(Command(1.0, None, 60), 0)
    assert warned(seen := site.read(0), advice) and hub.token not in f"{seen.warnings}{caplog.text}"


def test_a_new_site_starts_with_the_recorded_history_less_its_steered_loads(hub):
    hour_s = int(time.time() // HOUR_S * HOUR_S)
    hours_s = range(hour_s - 240 * HOUR_S, hour_s, HOUR_S)
    for name, unit, mean in (
        ("grid", "W", 3000),
        ("pv", "kW", 2),
        ("battery", "W", -1000),
        ("car", "W", 2500),
    ):
        hub.record(f"sensor.{name}", unit, [(at_s, mean) for at_s in hours_s if at_s != hours_s[100]])
    config = config_of(
        (SITE + CAR).format(keys=hub.keys), timezone="Asia/Kolkata", forecast={"method": "none"}
    )
    _seed_from_home_assistant(config, agent := Agent(config, None))
    history = agent.history.before(hour_s).columns
    known = ~np.isnan(history["load_kw"])
    assert known.sum() == 4 * 239
    assert history["load_kw"][known] == approx(1.5) and history["pv_kw"][known] == approx(2)


def test_check_shows_the_entities_and_changes_none(hub, mosquitto, tmp_path):
    top = f'community = "village"\nsite = "home"\ntimezone = "UTC"\nbroker.url = "{mosquitto.settings.url}"\n'
    (config := tmp_path / "agent.toml").write_text(top + (SITE + CAR + HEATER).format(keys=hub.keys))
    checked = run("airobe-agent", "check", config)
    assert checked.returncode == 0 and "load 1.50 kW" in checked.stdout and "50.00 °C" in checked.stdout
    assert hub.token not in checked.stdout + checked.stderr and list(map(hub.state, STEERED)) == OWNERS


def test_a_token_crosses_no_network_in_the_clear():
    with pytest.raises(ValidationError, match="use https"):
        config_of(SITE.format(keys='driver = "home-assistant"\nurl = "http://ha.example:8123"\ntoken = "t"'))
