import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from airobe_agent.devices.driver import DeviceError
from airobe_agent.devices.interface import Command
from airobe_agent.devices.modbus.numbers import decode, encode
from support.devices import warned
from support.inverter import ModbusServer

MAP = """
[devices.hybrid]
driver = "modbus"
host = "127.0.0.1"
port = {port}
unit_id = 3
{device}
[devices.hybrid.signals]
grid_kw = {{ address = 10, type = "int32", word_order = "little", unit = "W", sign = -1 }}
pv_kw = [
    {{ address = 12, type = "float32", unit = "kW", table = "input" }},
    {{ address = 14, type = "uint16", unit = "W", scale = 10 }},
]
battery_kw = {{ address = 15, unit = "W" }}
soc_pct = {{ address = 16, type = "uint16", unit = "%", scale = 0.1 }}
[devices.hybrid.commands.battery_kw]
address = 20
unit = "W"
enable = [{{ address = 21, value = 2 }}]
release = [{{ address = 20, value = 0 }}, {{ address = 21, value = 0 }}]
{command}
"""
DIRECTIONS = """type = "uint16"
charge = [{ address = 22, value = 0xAA }]
discharge = [{ address = 22, value = 0xBB }]"""


@pytest.fixture
def server():
    readings = {10: 0xFE0C, 11: 0xFFFF, 12: 0x3FC0, 13: 0, 14: 50, 15: 1000, 16: 425}  # -500 W, 1.5 kW
    with ModbusServer({3: readings | dict.fromkeys(range(20, 24), 0)}) as running:
        yield running


@pytest.fixture
def mapped(server, open_site):
    def opened(command="", device=""):
        site = open_site(MAP.format(port=server.port, command=command, device=device), curtailable=False)
        site.read(0)
        return site

    return opened


def steer(site, power_kw, now_s):
    site.apply(Command(power_kw, None, 60), now_s)


def test_types_word_orders_scales_and_signs_are_applied(mapped):
    seen = mapped().read(0)
    assert (seen.load_kw, seen.pv_kw, seen.battery_kw, seen.energy_kwh) == approx((1.5, 2.0, 1.0, 4.25))
    assert seen.warnings == ()


@pytest.mark.parametrize("device", ["", "write_function = 6"])
def test_the_mode_is_written_once_and_released(server, mapped, device):
    site = mapped(device=device)
    steer(site, -1.5, 0)
    steer(site, 2.0, 5)
    site.release()
    site.release()
    assert server.writes == [(21, [2]), (20, [65_536 - 1500]), (20, [2000]), (20, [0]), (21, [0])]


def test_a_change_of_direction_passes_through_zero(server, mapped):
    site = mapped(DIRECTIONS)
    steer(site, 4.0, 0)
    server.writes.clear()
    steer(site, -0.5, 5)
    assert server.writes == [(20, [0]), (22, [0xBB]), (20, [500])]


def test_a_mode_lost_in_a_restart_is_asserted_again(server, mapped):
    site = mapped()
    steer(site, 2.0, 0)
    server.registers[3][21] = 0
    steer(site, 2.0, 5)
    assert server.registers[3][21] == 2


def test_without_read_back_the_setpoint_is_repeated_after_an_outage(server, mapped):
    site = mapped("read_back = false")
    steer(site, 2.0, 0)
    server.stop()
    site.read(5)
    server.registers[3] |= {20: 0, 21: 0}
    server.start()
    site.read(10)
    steer(site, 2.0, 10)
    assert (server.registers[3][20], server.registers[3][21]) == (2000, 2)


def test_the_timer_is_set_and_the_setpoint_renewed_halfway(server, mapped):
    site = mapped("timer_address = 23")
    for now_s in range(0, 65, 5):
        steer(site, 2.0, now_s)
    assert server.writes == [(23, [60]), (21, [2]), *[(20, [2000])] * 3]


def test_a_power_that_overflows_its_register_is_not_written(server, mapped):
    site = mapped("scale = 0.01")
    steer(site, 2.0, 0)
    assert warned(site.read(5), "does not fit in int16")
    assert server.writes == []


def test_a_wrong_address_costs_only_its_own_signal(server, mapped):
    del server.registers[3][16]
    seen = mapped().read(0)
    assert (seen.energy_kwh, seen.load_kw) == (None, approx(1.5))
    assert warned(seen, "register 16 of unit 3: no such register")


def test_the_mark_for_no_value_is_no_number(server, mapped):
    server.registers[3][15] = 0x8000
    assert warned(mapped().read(0), "mark for no value")


@given(st.floats(-1e10, 1e10), st.sampled_from(["int16", "uint16", "int32", "uint32"]))
def test_a_register_never_wraps_or_asks_for_more(number, kind):
    try:
        held = decode(encode(number, kind), kind)
    except DeviceError:
        assert number < 0 or number > 32_767
    else:
        assert abs(held) <= abs(number) + 1e-6 and abs(held - number) < 1
