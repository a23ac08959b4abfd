"""The register-map presets on synthetic registers, which proves no address; and Modbus RTU."""

import os
import pty
import select
import socket
import threading
import tty
from collections import defaultdict

import pytest
from pymodbus import FramerType
from pytest import approx

from airobe_agent.devices.interface import Command
from airobe_agent.devices.settings.modbus import register_maps
from support.inverter import ModbusServer

DEYE = {625: 500, 588: 40, 20: 0x86A0, 21: 1}  # rated at 10 kW
# 500 W imported, 2 kW of PV, 1 kW into the battery, 40%; then what a charge and a discharge of 2 kW leave.
PRESETS = {
    "deye-lv": (DEYE | {672: 2000, 590: -1000}, {1100: 1, 1109: -200, 1101: 60}, {1109: 200}),
    "deye-hv": (DEYE | {672: 200, 590: -100}, {1100: 1, 1109: -200, 1101: 60}, {1109: 200}),
    "huawei": (
        {37113: -1, 37114: -500, 32065: 2000, 37766: 1000, 37760: 400},
        {47100: 1, 47248: 2000, 47083: 1, 47087: 1},
        {47100: 2, 47250: 2000, 47087: 0},
    ),
    "sma": (
        {30866: 500, 30774: 2000, 30961: 0x8000, 31394: 1000, 30846: 40, 40152: 803},
        {40152: 802, 40149: -1, 40150: -2000},
        {40149: 0, 40150: 2000},
    ),
    "solaredge": (
        {
            40206: -5000,
            40210: -1,
            40100: 1000,
            0xE175: 0x447A,
            0xE185: 0x4220,
            0xE004: 1,
            0xE00D: 7,
            0xE00F: 0x459C,
        },
        {0xE004: 4, 0xE00D: 3, 0xE00F: 0x44FA, 0xE00B: 60, 0xE005: 1},
        {0xE00D: 4, 0xE011: 0x44FA},
    ),
    "sungrow": (
        {13009: -500, 13010: -1, 5016: 2000, 5213: -1000, 5214: -1, 13022: 400, 13050: 0xCC},
        {13049: 3, 13050: 0xAA, 13051: 2000, 13079: 60},
        {13050: 0xBB, 13051: 2000},
    ),
}
METER = 'driver = "modbus"\nsignals.load_kw = { address = 0, unit = "W" }\n'


class Registers(defaultdict):
    """Every address exists, and holds 0 at first."""

    def __contains__(self, address):
        return True


def words(numbers):
    return {address: number & 0xFFFF for address, number in numbers.items()}


@pytest.mark.parametrize("preset", register_maps())
def test_a_preset_reads_steers_both_ways_and_leaves_all_as_it_was(open_site, preset):
    found, charging, discharging = map(words, PRESETS[preset])
    registers = Registers(int, found | {min(found) - 10: 0, 58_000: 0, 0: 0})
    with ModbusServer({1: registers}) as server:
        keys = f'driver = "modbus"\npreset = "{preset}"\nunit_id = 1\nconnect_delay_s = 0\n'
        site = open_site(
            f'[devices.hybrid]\n{keys}host = "127.0.0.1"\nport = {server.port}', curtailable=False
        )
        seen = site.read(0)
        assert (seen.grid_kw, seen.pv_kw, seen.battery_kw, seen.energy_kwh) == approx((0.5, 2, 1, 4))
        for power_kw, expected in ((2.0, charging), (-2.0, discharging)):
            site.apply(Command(power_kw, None, 60, grid_charging=power_kw > 0), 0)
            assert {address: registers[address] for address in expected} == expected
        assert site.release() and {at: word for at, word in registers.items() if word} == found


@pytest.fixture
def rtu():
    server = ModbusServer({1: {0: 750}})
    server.framer = FramerType.RTU
    with server:
        yield server


def test_rtu_through_a_gateway(rtu, open_site):
    toml = f'[devices.meter]\n{METER}host = "127.0.0.1"\nport = {rtu.port}\nframing = "rtu"'
    assert open_site(toml, battery=None, pv_peak_kw=None).read(0).load_kw == 0.75


def test_rtu_on_a_serial_port(rtu, open_site):
    near, far = pty.openpty()
    tty.setraw(far)
    done = threading.Event()

    def wire():
        with socket.create_connection(("127.0.0.1", rtu.port)) as line:
            while not done.is_set():
                for end in select.select([near, line], [], [], 0.05)[0]:
                    os.write(near, line.recv(256)) if end is line else line.sendall(os.read(near, 256))

    (thread := threading.Thread(target=wire)).start()
    try:
        site = open_site(
            f'[devices.meter]\n{METER}serial_port = "{os.ttyname(far)}"', battery=None, pv_peak_kw=None
        )
        assert site.read(0).load_kw == 0.75
    finally:
        done.set()
        thread.join()
        os.close(near)
        os.close(far)
