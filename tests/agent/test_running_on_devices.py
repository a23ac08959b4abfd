"""The real `airobe-agent` process, between a real broker and a real Modbus server."""

import importlib.metadata
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from pytest import approx

from airobe_core import messages as m
from airobe_core.home_assistant import discovery_filter
from airobe_core.link import Link
from airobe_core.slots import DAY_S
from airobe_core.tables.standard import write_table
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope, Packet, Topics
from airobe_testbed.processes import free_port, spawn, stop
from support.programs import run, script, wait_for

ROOT = Path(__file__).parents[2]
TOPICS = Topics("village")
CONFIG = """
community = "village"
site = "home"
timezone = "UTC"
slot_minutes = 60
reading_seconds = 1
pv_peak_kw = 8
{top}
broker.url = "{url}"
battery = {{ capacity_kwh = 10, max_charge_kw = 5, max_discharge_kw = 5 }}
{devices}
"""


@pytest.fixture
def configure(tmp_path, mosquitto, inverter):
    def configured(top="", devices=inverter.toml, url=mosquitto.settings.url):
        (tmp_path / "agent.toml").write_text(CONFIG.format(top=top, url=url, devices=devices))
        return tmp_path / "agent.toml"

    return configured


@pytest.fixture
def coordinator(mosquitto):
    """A link that has sent a plan to charge at 2 kW."""
    topics = [*TOPICS.for_coordinator(), discovery_filter("village", "home")]
    with Link(mosquitto.settings, "coordinator", topics) as link:
        assert link.wait_connected(30)
        now_s = time.time()
        plan = m.Setpoints(
            time=now_s,
            sequence=1,
            start=now_s // 3600 * 3600,
            slot_minutes=60,
            expires=now_s + 900,
            battery_kw=[2, 2],
        )
        link.publish(TOPICS.encode(Envelope("home", plan)))
        yield link


@contextmanager
def agent(config, command=None):
    log = config.with_suffix(".log")
    process = spawn([*(command or [script("airobe-agent")]), "run", str(config)], log)
    try:
        yield process
    finally:
        stop(process)
        print(log.read_text())


def hear(link, kind, count=1):
    """The next messages of a kind."""
    packets, topic = [], TOPICS.topic(kind, "home")

    def enough():
        link.poll(0.05, packets.append)
        return sum(packet.topic == topic for packet in packets) >= count

    wait_for(enough)
    return [TOPICS.decode(packet).message for packet in packets if packet.topic == topic]


def test_the_plan_outlives_a_restart_of_the_inverter_and_ends_with_the_agent(
    configure, coordinator, inverter
):
    with agent(configure("home_assistant = true")):
        packets = []
        wait_for(lambda: coordinator.poll(0.05, packets.append) and "/load/config" in str(packets))
        wait_for(lambda: inverter.setpoint_kw == approx(2))
        inverter.restart()
        wait_for(lambda: inverter.setpoint_kw == approx(2))
    assert (inverter.get(124, "StorCtl_Mod"), inverter.get(124, "ChaGriSet")) == (0, 0)


def test_the_revert_timer_frees_the_battery_of_a_killed_agent(configure, coordinator, inverter):
    with agent(configure()) as process:
        wait_for(lambda: inverter.setpoint_kw == approx(2))
        stop(process, kill=True)
    assert inverter.setpoint_kw == approx(2)
    inverter.clock = lambda: time.monotonic() + 61
    assert inverter.setpoint_kw is None


def test_a_closed_terminal_hands_the_battery_back(configure, coordinator, inverter):
    ignoring = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # a child of nohup would inherit that
    with agent(configure()) as process:
        signal.signal(signal.SIGHUP, ignoring)
        wait_for(lambda: inverter.setpoint_kw == approx(2))
        process.send_signal(signal.SIGHUP)
        assert process.wait(30) == 0
    assert inverter.setpoint_kw is None


def test_a_restart_in_shadow_frees_what_a_killed_agent_held(configure, coordinator, inverter):
    with agent(configure()) as process:
        wait_for(lambda: inverter.setpoint_kw == approx(2))
        stop(process, kill=True)
    with agent(configure("shadow = true")):
        wait_for(lambda: inverter.setpoint_kw is None, 30)


def test_an_installer_checks_moves_runs_and_releases_a_charger(configure, inverter, charger):
    box, ignoring = charger("relative-only", "began-offline"), 'ignore = ["battery_kw", "soc_pct"]\n'
    config = configure("import_limit_kw = 9", inverter.toml + ignoring + box.toml)
    config.write_text(config.read_text().replace("\nbattery = ", "\n# "))
    inverter.battery_max_kw, inverter.before_read = 0.0, metering(box, inverter)
    moved = run("airobe-agent", "check", config, "--move", "--yes")
    assert moved.returncode == 0 and "0.00 kW when off, and 4.14 kW when told 4.14" in moved.stdout, (
        moved.stdout
    )
    with agent(config) as process:
        wait_for(lambda: ((seen := box.do()).drawn_a, seen.later_a) == (11, 6))  # 7.6 kW and 1 kW of load
        stop(process, kill=True)
    released = run("airobe-agent", "release", config)
    assert released.returncode == 0 and "safe_kw" in released.stdout and box.do().drawn_a == 6


def metering(box, inverter):
    """Puts the charger behind the inverter's meter."""
    update = inverter.before_read

    def before_read():
        inverter.load_kw = 1 + 0.69 * box.do().drawn_a
        update()

    return before_read


def test_a_hold_left_by_a_crash_is_released_when_the_charge_level_is_not_known(configure, inverter):
    inverter.set(124, StorCtl_Mod=3, InWRte=4000, OutWRte=-4000, ChaState_SF=0x8000)
    with agent(configure()):
        wait_for(lambda: inverter.setpoint_kw is None)


def test_shadow_mode_writes_nothing(configure, coordinator, inverter):
    inverter.set(124, StorCtl_Mod=2)  # another controller's doing, which a release would undo
    config = configure("shadow = true\ncurtailable = true")
    with agent(config):
        assert hear(coordinator, m.Ack)[0].accepted
        reading = hear(coordinator, m.Reading, 2)[-1]
    assert (reading.mode, reading.load_kw) == ("shadow", approx(1.0))
    assert "2.00 kW" in config.with_suffix(".log").read_text()
    assert inverter.writes == []


def test_check_shows_live_values_and_writes_nothing(configure, inverter):
    config = configure("curtailable = true")
    result = run("airobe-agent", "check", config)
    assert result.returncode == 0, result.stdout
    for text in ("Synthetic Hybrid 8", "battery -1.00 kW (discharging)", "load 1.00 kW", "takes pv_limit_kw"):
        assert text in result.stdout
    assert inverter.writes == [] and not (config.parent / "state").exists()


def test_check_names_all_there_is_to_mend(configure, mosquitto, coordinator, inverter):
    inverter.stop()
    coordinator.publish(Packet("meter", b"400", retain=True))
    meter = f"""[devices.meter]\ndriver = "mqtt"\nbroker.url = "{mosquitto.settings.url}"\nmax_age_s = 1
signals.grid_kw = {{ topic = "meter", unit = "W" }}\n"""
    config = configure('history = "gone.csv"', meter + inverter.toml, f"mqtt://127.0.0.1:{free_port()}")
    result = run("airobe-agent", "check", config)
    failures = "\n".join(line for line in result.stdout.splitlines() if "FAIL" in line)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    for text in ("gone.csv", "that the broker runs", "inverter: cannot connect", "meter: "):
        assert text in failures


def edge_distributions():
    """What pip installs for agents/requirements.txt."""
    lines = (ROOT / "agents/requirements.txt").read_text().splitlines()
    wanted, found = [line for line in lines if line and not line.startswith("#")], {}
    while wanted:
        requirement = Requirement(wanted.pop())
        needed = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
        if needed and requirement.name not in found:
            found[requirement.name] = distribution = importlib.metadata.distribution(requirement.name)
            assert requirement.specifier.contains(distribution.version, prereleases=True), requirement
            wanted += distribution.requires or []
    return found.values()


def edge_python(folder):
    """A Python that sees the standard library, the edge requirements, the core and the agent."""
    folder.mkdir()
    installed = [(d, file.parts[0]) for d in edge_distributions() for file in d.files]
    ours = importlib.metadata.distribution("airobe")
    installed += [(ours, file.parts[0]) for file in ours.files if file.parts[0].endswith(".dist-info")]
    for name, distribution in {name: d for d, name in installed if name not in ("..", "__pycache__")}.items():
        (folder / name).symlink_to(distribution.locate_file(name))
    paths = [str(folder), str(ROOT / "core"), str(ROOT / "agents")]
    return lambda code: [sys.executable, "-I", "-S", "-c", f"import sys; sys.path += {paths}\n{code}"]


def test_the_agent_needs_only_the_edge_requirements(tmp_path, configure, coordinator, inverter):
    python = edge_python(tmp_path / "edge")
    assert subprocess.run(python("import pandas"), capture_output=True).returncode == 1
    every_module = """import importlib, pkgutil, airobe_agent, lightgbm
for module in pkgutil.walk_packages(airobe_agent.__path__, "airobe_agent."):
    if ".ocpp." not in module.name and "own_forecaster" not in module.name:  # they need more
        importlib.import_module(module.name)"""
    subprocess.run(python(every_module), check=True)

    hours = np.arange(60 * 24)
    sun_kw = 4 * np.maximum(-np.cos(hours * np.pi / 12), 0) * np.random.default_rng(1).random(len(hours))
    start_s = int(time.time() // DAY_S - 60) * DAY_S
    write_table(
        tmp_path / "past.csv", TimeTable(start_s, 3600, {"load_kw": 3 + sun_kw[::-1] / 8, "pv_kw": sun_kw})
    )
    config = configure('history = "past.csv"\nhome_assistant = true')
    with agent(config, python("from airobe_agent.cli import main; main()")):
        forecast = hear(coordinator, m.Forecast)[0]
        wait_for(lambda: inverter.setpoint_kw == approx(2))
    assert np.mean(forecast.load_kw.mid) == approx(3, rel=0.2)
    assert "Traceback" not in config.with_suffix(".log").read_text()
