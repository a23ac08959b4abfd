"""What the owner had set is never loosened, and comes back: after a crash too."""

import json

import pytest
from pytest import approx

from airobe_agent.devices.interface import Command
from airobe_agent.devices.owner_settings import FILE_NAME, OwnerFile
from airobe_core.errors import InputError
from support.devices import warned
from support.inverter import ModbusServer

LIMIT_MAP = """
[devices.roof]
driver = "modbus"
host = "127.0.0.1"
port = {port}
signals.pv_kw = {{ address = 1, unit = "W" }}
[devices.roof.commands.pv_limit_kw]
address = 2
type = "uint16"
unit = "W"
enable = [{{ address = 3, value = 1 }}]
release = [{{ address = 3, value = 0 }}]
timer_address = 4
"""
POINTS = [(124, "ChaGriSet"), (124, "InOutWRte_RvrtTms"), (124, "StorCtl_Mod"), (124, "OutWRte")]
POINTS += [(123, "WMaxLimPct"), (123, "WMaxLim_Ena"), (123, "WMaxLimPct_RvrtTms")]


def start(open_site, toml, **ratings):
    """A new run. An earlier one that is not used again has crashed."""
    site = open_site(toml, **ratings)
    site.read(0)
    return site


@pytest.mark.parametrize("restart", [None, "inverter", "renamed"])
@pytest.mark.parametrize("limited", [0, 1])
def test_every_setting_comes_back(inverter, open_site, restart, limited):
    inverter.set(124, StorCtl_Mod=2, OutWRte=5000, InOutWRte_RvrtTms=7)
    inverter.set(123, WMaxLimPct=6000, WMaxLim_Ena=limited)
    before = [inverter.get(*point) for point in POINTS]
    site = start(open_site, inverter.toml)
    site.apply(Command(2.0, 3.0, 60, grid_charging=True), 0)
    assert (inverter.battery_kw, inverter.output_limit_kw) == approx((2.0, 1.0))
    if restart:
        site = start(open_site, inverter.toml.replace("inverter", restart))
        site.apply(Command(1.0, 3.0, 60, grid_charging=True), 5)
    assert site.release()
    assert [inverter.get(*point) for point in POINTS] == before


@pytest.mark.parametrize(
    ("keys", "ratings"),
    [("", {"battery": None, "curtailable": False}), ('\nignore = ["battery_kw", "pv_limit_kw"]', {})],
)
def test_what_is_no_longer_steered_after_a_crash_is_handed_back(inverter, open_site, keys, ratings):
    before = [inverter.get(*point) for point in POINTS]
    start(open_site, inverter.toml).apply(Command(2.0, 3.0, 60, grid_charging=True), 0)
    start(open_site, inverter.toml + keys, **ratings)
    assert [inverter.get(*point) for point in POINTS] == before


def test_grid_charging_is_on_only_while_it_is_needed(inverter, open_site):
    site, seen = start(open_site, inverter.toml), []
    for now_s, needed in enumerate((False, True, False)):
        site.apply(Command(2.0, None, 60, grid_charging=needed), now_s)
        seen.append(inverter.get(124, "ChaGriSet"))
    assert seen == [0, 1, 0]


def test_grid_charging_that_the_owner_allows_stays_allowed(inverter, open_site):
    inverter.set(124, ChaGriSet=1)
    site = start(open_site, inverter.toml)
    site.apply(Command(2.0, None, 60, grid_charging=True), 0)
    site.apply(Command(2.0, None, 60), 5)
    site.release()
    assert inverter.get(124, "ChaGriSet") == 1


class SunSpecLimit:
    def __init__(self, inverter):
        self.inverter, self.toml = inverter, inverter.toml

    def set(self, limit_kw):
        self.inverter.set(123, WMaxLimPct=limit_kw / 8 * 10_000, WMaxLim_Ena=1)

    def get(self):
        return self.inverter.output_limit_kw

    def timer_s(self):
        return self.inverter.get(123, "WMaxLimPct_RvrtTms")


class MappedLimit:
    def __init__(self, server):
        self.registers, self.toml = server.registers[1], LIMIT_MAP.format(port=server.port)

    def set(self, limit_kw):
        self.registers |= {2: round(1000 * limit_kw), 3: 1}

    def get(self):
        return self.registers[2] / 1000 if self.registers[3] else None

    def timer_s(self):
        return self.registers[4]


@pytest.fixture(params=["sunspec", "map"])
def limit(request):
    if request.param == "sunspec":
        yield SunSpecLimit(request.getfixturevalue("inverter"))
    else:
        with ModbusServer({1: {1: 5000, 2: 500, 3: 0, 4: 0}}) as server:
            yield MappedLimit(server)


def test_the_owners_limit_is_tightened_but_never_loosened_or_left_to_a_timer(limit, open_site):
    limit.set(4.8)
    site, seen = start(open_site, limit.toml, battery=None), []
    for now_s, limit_kw in enumerate((7.0, 2.0, 6.0, 3.0, None)):
        site.apply(Command(None, limit_kw, 60), now_s)
        seen.append(limit.get())
        assert limit.timer_s() == 0
    assert seen == approx([4.8, 2.0, 4.8, 3.0, 4.8])


@pytest.mark.parametrize(("operators_kw", "crash"), [(1.0, False), (1.0, True), (5.0, False)])
def test_a_limit_that_is_set_meanwhile_becomes_the_owners(limit, open_site, operators_kw, crash):
    site = start(open_site, limit.toml, battery=None)
    for now_s in (0, 5):
        site.apply(Command(None, 3.0, 60), now_s)
    limit.set(operators_kw)
    site = start(open_site, limit.toml, battery=None) if crash else site
    site.apply(Command(None, 3.0, 60), 10)
    assert limit.get() == approx(min(operators_kw, 3.0))
    site.release()
    assert (limit.get(), limit.timer_s()) == (approx(operators_kw), 0)


def test_airobes_own_limit_is_lifted_after_a_crash(limit, open_site):
    site = start(open_site, limit.toml, battery=None)
    for now_s, limit_kw in enumerate((5.0, 1.0, 3.0)):
        site.apply(Command(None, limit_kw, 60), now_s)
    assert start(open_site, limit.toml, battery=None).release()
    assert limit.get() is None


def test_the_lowest_limit_that_a_device_takes_is_not_mistaken_for_the_owners(limit, open_site):
    site = start(open_site, limit.toml, battery=None)
    site.apply(Command(None, 0.0, 60), 0)
    limit.set(0.8)
    site.apply(Command(None, 0.0, 60), 5)
    site.release()
    assert limit.get() is None


def test_a_disk_that_cannot_be_written_is_reported_and_stops_nothing(inverter, open_site, tmp_path):
    site = start(open_site, inverter.toml)
    (tmp_path / FILE_NAME).mkdir()
    site.apply(Command(2.0, None, 60, grid_charging=True), 0)
    assert warned(site.read(5), f"cannot write {FILE_NAME}") and inverter.battery_kw == approx(2)
    site.release()
    assert (inverter.setpoint_kw, inverter.get(124, "ChaGriSet")) == (None, 0)


def test_a_damaged_file_is_kept_aside_and_the_battery_still_freed(inverter, open_site, tmp_path):
    start(open_site, inverter.toml).apply(Command(2.0, None, 60), 0)
    (tmp_path / FILE_NAME).write_text('{"format": 1, "dev')
    site = start(open_site, inverter.toml)
    assert warned(site.read(0), "is damaged")
    site.apply(Command(1.0, None, 60), 0)
    site.release()
    assert inverter.setpoint_kw is None
    assert (tmp_path / "owner-settings.damaged").read_text() == '{"format": 1, "dev'


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / FILE_NAME).write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="newer airobe"):
        OwnerFile(tmp_path)
