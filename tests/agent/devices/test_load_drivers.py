"""Chargers, relays, setpoint offsets and SG Ready, by maps and presets on real MQTT and Modbus."""

import socket

import pytest
from pydantic import ValidationError
from pytest import approx

from airobe_agent.devices.interface import Command
from airobe_core.link import Link
from airobe_core.topics import Packet
from support.devices import config_of, read_until, warned
from support.evcc import Evcc
from support.inverter import ModbusServer
from support.programs import wait_for

METER = '[devices.meter]\ndriver = "mqtt"\nsignals.grid_kw = { topic = "grid", unit = "W" }\n'
CAR = '[loads.it]\nkind = "car"\nmax_charge_kw = 11\n[loads.it.device]\n'
TANK = """[loads.it]
kind = "heater"
power_kw = 3
litres = 200
lowest_c = 45
usual_c = 55
highest_c = 70
[loads.it.device]
"""
EVCC = f"""pv_peak_kw = 5
battery = {{ capacity_kwh = 10, max_charge_kw = 3, max_discharge_kw = 3 }}
devices.evcc = {{ driver = "evcc", control = true }}
{CAR}driver = "evcc-loadpoint"
"""
MQTT_CHARGER = """driver = "mqtt"
signals.plugged = { topic = "box/car", unit = "state", true_when = [2, 3] }
signals.load_kw = { topic = "box/w", unit = "W" }
commands.power_kw = { topic = "set/amp", unit = "A", release = "6" }
commands.switch = { topic = "set/frc", unit = "state", values = { 0 = "1", 1 = "2" }, release = "0" }
"""
CONTACTS = """driver = "mqtt"
signals.temperature_c = { topic = "tank", unit = "C" }
commands.switch = { topic = "set/more", unit = "state", values = { 0 = "OFF", 1 = "ON" }, release = "OFF" }
[loads.it.device.commands.sg_ready]
topic = "set/block"
unit = "state"
values = { 1 = "on", 2 = "off", 3 = "off" }
release = "off"
state_topic = "block"
state_path = "output"
"""


class Listener:
    """The last payload on each command topic."""

    def __init__(self, link):
        self.link, self.last = link, {}

    def say(self, topic, value, retain=False):
        self.link.publish(Packet(topic, str(value).encode(), retain=retain))

    def hears(self, **wanted):
        def note(packet):
            self.last[packet.topic.removeprefix("set/")] = packet.payload.decode()

        wait_for(lambda: self.link.poll(0.02, note) >= 0 and self.last == wanted, 20)


@pytest.fixture
def device(mosquitto):
    with Link(mosquitto.settings, "device", ["set/#"]) as link:
        assert link.wait_connected(30)
        yield Listener(link)


@pytest.fixture
def connect(mosquitto, open_agents_site):
    def connected(toml):
        site = open_agents_site(toml, mosquitto.settings)
        workers = [*site.workers, *(site.loads.workers.values() if site.loads else ())]
        read_until(site, lambda _: all(worker.answered for worker in workers))
        return site

    return connected


def steer(site, power_kw, now_s=0, battery_kw=None, from_grid=False):
    site.apply(Command(battery_kw, None, 60, from_grid, {"it": power_kw}), now_s)


def vanish(site):
    """Lose the load's connections as a killed agent does."""
    driver = site.loads.workers["it"].driver
    for link in (driver._link, *driver._will_links):
        assert link.wait_connected(30)
        link._client.socket().shutdown(socket.SHUT_RDWR)


def test_evcc_gives_the_site_and_takes_a_current_and_a_battery_mode(mosquitto, connect):
    evcc = Evcc(mosquitto.settings).tick()
    site = connect(EVCC)
    seen = read_until(site, lambda seen: evcc.tick() and seen.load_kw and seen.loads["it"].plugged)
    assert (seen.load_kw, seen.pv_kw, seen.energy_kwh) == approx((0.7, 0.2, 5.5))
    steer(site, 7.0, battery_kw=2.0, from_grid=True)
    seen = read_until(site, lambda seen: evcc.tick() and seen.battery_kw and seen.loads["it"].power_kw)
    assert (evcc.current_a, seen.battery_kw, seen.loads["it"].power_kw) == approx((10, 3, 6.9))
    steer(site, 0.0, battery_kw=0.0)
    wait_for(lambda: evcc.tick().settings == {"mode": "off", "maxCurrent": "10", "batteryMode": "hold"})
    steer(site, 7.0)
    wait_for(site.release)
    wait_for(lambda: evcc.tick().settings == {"mode": "minpv", "maxCurrent": "16", "batteryMode": "normal"})
    assert max(evcc.currents_a) == 10
    steer(site, 0.0)
    wait_for(lambda: evcc.tick().current_a == 0)
    vanish(site)
    wait_for(lambda: evcc.tick().current_a == 6)
    evcc.link.close()


def test_a_charger_on_mqtt_gets_amperes_a_phase_and_charges_safely_when_the_agent_dies(device, connect):
    site = connect(METER + CAR + MQTT_CHARGER)
    device.say("box/car", 3)
    read_until(site, lambda seen: seen.loads["it"].plugged == 1)
    steer(site, 11.0)
    device.hears(amp="16", frc="2")
    steer(site, 0.0)
    device.hears(amp="16", frc="1")
    vanish(site)
    device.hears(amp="6", frc="0")


def test_sg_ready_on_two_contacts_blocks_for_two_hours_at_most(device, connect, monkeypatch):
    monkeypatch.setattr("airobe_agent.devices.mqtt.SETTLE_S", 0)
    site = connect(METER + TANK + CONTACTS)
    steer(site, 3.0)
    device.hears(more="ON", block="off")
    for hours, block in ((0, "on"), (2.1, "off"), (4.1, "on")):
        steer(site, 0.0, 3600 * hours)
        device.hears(more="OFF", block=block)
    driver = site.loads.workers["it"].driver
    for output, holds in (("false", False), ("true", True)):
        device.say("block", f'{{"output": {output}}}')
        wait_for(lambda holds=holds: driver.holds("sg_ready") is holds)
    vanish(site)
    device.hears(more="OFF", block="off")


def test_a_dimming_contact_that_the_broker_kept_counts(device, connect):
    device.say("contact", "ON", retain=True)
    contact = '[devices.contact]\ndriver = "mqtt"\nsignals.dimmed = { topic = "contact", unit = "state" }\n'
    site = connect(METER + contact)
    assert not warned(read_until(site, lambda seen: seen.dimmed), "contact")
    device.say("contact", "OFF")
    read_until(site, lambda seen: not seen.dimmed)


def test_what_a_loads_device_lacks_is_named(connect):
    relay = 'driver = "mqtt"\ncommands.switch = { topic = "set/on", unit = "state", release = "1" }\n'
    seen = connect(METER + CAR + relay).read(0)
    assert warned(seen, "gives no plugged") and warned(seen, "set min_charge_kw")


@pytest.fixture
def on_modbus(open_agents_site):
    with ModbusServer({1: dict.fromkeys(range(10), 0)}) as server:

        def opened(load, lines, **registers):
            server.registers[1].update({int(name[1:]): word for name, word in registers.items()})
            line = f'driver = "modbus"\nhost = "127.0.0.1"\nport = {server.port}\n'
            meter = f'[devices.meter]\n{line}signals.grid_kw = {{ address = 0, unit = "W" }}\n'
            site = open_agents_site(meter + load + line + lines)
            return site, read_until(site, lambda _: site.loads.workers["it"].answered), server.registers[1]

        yield opened


@pytest.mark.parametrize(
    ("event", "states"), [("restart", "1111222211"), ("blip", "1111222211"), ("run", "1111112222")]
)
def test_sg_readys_two_hours_outlast_a_restart_and_a_moments_break(on_modbus, event, states):
    lines = 'commands.sg_ready = { unit = "state", address = 3, release = [{ address = 3, value = 2 }] }\n'
    (site, _, registers), found = on_modbus(TANK, lines), ""
    for half_hour in range(10):
        now_s = 1800 * half_hour
        if half_hour in (2, 7) and event == "restart":
            site.close()
            site = on_modbus(TANK, lines)[0]
        elif half_hour in (2, 7):
            steer(site, 3.0, now_s - (5 if event == "blip" else 600))
        steer(site, 0.0, now_s)
        found += str(registers[3])
    assert found == states


def test_a_charger_on_modbus_gets_its_current_and_its_watchdog(on_modbus):
    lines = """signals.plugged = { address = 1, unit = "state", true_when = [4, 5, 6, 7] }
signals.load_kw = { address = 2, unit = "W" }
[loads.it.device.commands.power_kw]
address = 3
unit = "A"
scale = 0.1
timer_address = 4
release = [{ address = 3, value = 60 }]
"""
    site, seen, registers = on_modbus(CAR, lines, r0=4640, r1=7, r2=4140, r3=160)
    assert (seen.loads["it"].plugged, seen.load_kw) == approx((1, 0.5))
    for power_kw, word in ((11.0, 160), (4.14, 60), (0.0, 0)):
        steer(site, power_kw)
        assert (registers[3], registers[4]) == (word, 60)
    wait_for(site.release)
    assert (registers[3], registers[4]) == (60, 0)


@pytest.mark.parametrize(
    ("command", "on", "off", "own"),
    [
        ('offset_c = { unit = "C", scale = 0.1', 150, 2**16 - 100, 0),
        ('sg_ready = { unit = "state", values = { 1 = 0, 2 = 1, 3 = 2 }', 2, 0, 1),
        ('switch = { unit = "state", values = { 0 = 1, 1 = 0 }', 0, 1, 0),
    ],
)
def test_a_heater_on_modbus_is_steered_and_left_to_its_thermostat(on_modbus, command, on, off, own):
    lines = 'signals.temperature_c = { address = 1, unit = "C", scale = 0.1 }\n'
    lines += f"commands.{command}, address = 3, release = [{{ address = 3, value = {own} }}] }}\n"
    site, seen, registers = on_modbus(TANK, lines, r1=523, r3=own)
    assert seen.loads["it"].temperature_c == approx(52.3)
    for power_kw, word in ((3.0, on), (0.0, off), (None, own)):
        steer(site, power_kw)
        assert registers[3] == word


def test_a_relay_board_has_coils_and_discrete_inputs(open_agents_site):
    with ModbusServer({1: dict.fromkeys(range(10), 0)}, bits={1: {0: True, 5: True}}) as server:
        line = f'driver = "modbus"\nhost = "127.0.0.1"\nport = {server.port}\n'
        contact = 'signals.dimmed = { address = 0, table = "discrete", unit = "state" }\n'
        relay = 'address = 5\ntable = "coil"\nunit = "state"\nrelease = [{ address = 5, value = 1 }]\n'
        pump = '[loads.it]\nkind = "appliance"\npower_kw = 1\nhours = 4\n[loads.it.device]\n'
        site = open_agents_site(
            f"[devices.board]\n{line}{contact}{pump}{line}[loads.it.device.commands.switch]\n{relay}"
        )
        assert read_until(site, lambda _: site.loads.workers["it"].answered).dimmed
        for power_kw, on in ((0.0, False), (1.0, True), (0.0, False), (None, True)):
            steer(site, power_kw)
            assert server.bits[1][5] is on


@pytest.mark.parametrize(
    ("toml", "advice"),
    [
        ('devices.box.driver = "evcc-loadpoint"', r"move it to \[loads.box.device\]"),
        (f'{METER}{CAR}driver = "ocpp"\ncharger_id = "a"\npassword = "short"', "needs 16 characters"),
        (
            f'broker.username = "site"\n{METER}broker.url = "mqtt://127.0.0.2"\n{CAR}{MQTT_CHARGER}',
            "it.device.broker",
        ),
        (
            METER + CAR + MQTT_CHARGER.replace('release = "0"', 'release = "0", sign = -1'),
            "use true_when, or values",
        ),
        (
            METER + "battery = { capacity_kwh = 5, max_charge_kw = 1, max_discharge_kw = 1 }",
            "capacity_kwh to 5",
        ),
    ],
)
def test_settings_that_cannot_work_are_refused(toml, advice):
    with pytest.raises(ValidationError, match=advice):
        config_of(toml)
