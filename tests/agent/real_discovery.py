"""The agent's sensors and controls in a real Home Assistant, for `make test-home-assistant` only."""

import pytest

from airobe_testbed.processes import spawn, stop
from support.evcc import Evcc
from support.programs import script, wait_for

CONFIG = """
community = "village"
site = "home"
timezone = "Europe/Stockholm"
reading_seconds = 1
pv_peak_kw = 5
home_assistant = true
broker.url = "{url}"
battery = {{ capacity_kwh = 10, max_charge_kw = 3, max_discharge_kw = 3 }}
devices.evcc = {{ driver = "evcc", control = true }}
loads.car = {{ kind = "car", max_charge_kw = 11, device.driver = "evcc-loadpoint" }}
"""


@pytest.fixture
def agent(mosquitto, tmp_path):
    (config := tmp_path / "agent.toml").write_text(CONFIG.format(url=mosquitto.settings.url))
    process = spawn([script("airobe-agent"), "run", str(config)], tmp_path / "agent.log")
    yield process
    stop(process)


def test_sensors_appear_controls_act_and_all_become_unavailable(home_assistant, mosquitto, agent):
    hub, evcc = home_assistant, Evcc(mosquitto.settings)
    hub.use_broker(mosquitto.settings)

    def shows(entity, state):
        wait_for(lambda: evcc.tick() and str(hub.state(entity)).removesuffix(".0") == state)

    shows("sensor.home_charge", "55")
    shows("sensor.home_grid", "11.54")
    hub.call("switch.turn_on", "switch.home_hold_battery")
    shows("switch.home_hold_battery", "on")
    wait_for(lambda: evcc.tick().settings["batteryMode"] == "hold")
    hub.call("switch.turn_off", "switch.home_hold_battery")
    shows("switch.home_hold_battery", "off")
    hub.call("number.set_value", "number.home_backup_reserve", value=30)
    shows("number.home_backup_reserve", "30")
    hub.call("select.select_option", "select.home_car_ready_by", option="06:30")
    shows("select.home_car_ready_by", "06:30")
    hub.call("number.set_value", "number.home_car_energy_to_add", value=12)
    shows("number.home_car_energy_to_add", "12")
    shows("select.home_car_ready_by", "06:30")
    stop(agent, kill=True)
    shows("sensor.home_charge", "unavailable")
    shows("switch.home_pause", "unavailable")
    evcc.link.close()
