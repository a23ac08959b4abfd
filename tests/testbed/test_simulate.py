import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from airobe_core.link import Link
from airobe_core.topics import Packet
from airobe_testbed import broker
from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.connections import Connections
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.faults import load_faults
from airobe_testbed.loop.simulate import simulate
from airobe_testbed.processes import free_port
from airobe_testbed.scenario import load_scenario
from support.programs import need, run, script, wait_for
from support.runs import assert_recorded, checked, played, same_files, small_scenario, table

ROOT = Path(__file__).parents[2]
MESSAGE_FAULTS = """
faults = [
  { kind = "loss", share = 0.3, at_hour = 1, hours = 8 },
  { kind = "delay", site = "school", seconds = 5000, at_hour = 6, hours = 5 },
  { kind = "skew", site = "house-1", seconds = 900, at_hour = 12, hours = 3 },
  { kind = "kill-broker", at_hour = 17, hours = 3 },
]
"""
KILLS = """
faults = [
  { kind = "kill-agent", site = "school", at_hour = 1, hours = 23 },
  { kind = "kill-coordinator", at_hour = 2, hours = 22 },
]
"""
# As on a busy machine, where a process may answer its cue before its other connections have been served.
SLOW_SENDING = """
import socket, time

def send(self, data, send_now=socket.socket.send):
    if b"/school/receipt" in data or b"/school/telemetry" in data or b"/cottage/receipt" in data:
        time.sleep(0.5)
    return send_now(self, data)

socket.socket.send = send
"""


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return small_scenario(tmp_path_factory.mktemp("scenario"))


@contextmanager
def started(*command):
    # A shell's background job ignores Ctrl-C, and so would its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def to_influx(influx):
    return "--influx-url", influx.url, "--influx-bucket", "airobe", "--influx-version", 1


def test_three_real_days_reach_influxdb_and_equal_the_backtest(real_data, influx, tmp_path):
    need("mosquitto")
    path = real_data / "scenarios/buildings/scenario.toml"
    summary = played("simulate", path, tmp_path / "mqtt", "--days", 3, *to_influx(influx))
    points = assert_recorded(influx, tmp_path / "mqtt", summary)
    assert len(points) == 9 * 72
    for field in ("load_kw", "pv_kw"):
        assert points[f"{field}_x"].to_numpy() == pytest.approx(points[f"{field}_y"].to_numpy(), abs=1e-5)
    assert len(influx.query("SELECT solve_s FROM solver")) == 72
    assert played("backtest", path, tmp_path / "memory", "--days", 3) == summary
    assert same_files(tmp_path / "mqtt", tmp_path / "memory")


def test_real_kills_and_cuts_lose_no_recorded_point(real_data, influx, tmp_path):
    need("mosquitto")
    path, faults = real_data / "scenarios/homes/scenario.toml", ROOT / "tests/cases/faults.toml"
    summary = played("simulate", path, tmp_path, "--days", 3, "--faults", faults, *to_influx(influx))
    assert len(assert_recorded(influx, tmp_path, summary)) == 9 * 72 - 3  # a dead agent records nothing
    cost = {fault["kind"]: fault["cost"] for fault in summary["faults"]}
    assert len(cost) == 6 and cost["cut-influx"] == 0 < cost["cut-link"]
    assert table(tmp_path / "community.csv").protected_kw[24:48].isna().all()  # no coordinator at midnight


def test_what_a_process_said_before_it_was_killed_arrives(scenario, tmp_path, monkeypatch):
    (path := tmp_path / "faults.toml").write_text(KILLS)
    (tmp_path / "sitecustomize.py").write_text(SLOW_SENDING)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    loaded = load_scenario(scenario)
    faults = load_faults(path, loaded)
    over_mqtt = simulate(loaded, Strategy(), 3, Connections(), tmp_path, faults=faults)
    assert over_mqtt.summary == backtest(loaded, Strategy(), 3, faults=faults).summary


def test_delay_loss_and_skew_play_alike_over_mqtt_and_in_memory(
    scenario, mosquitto, influx2, tmp_path, monkeypatch
):
    (faults := tmp_path / "faults.toml").write_text(MESSAGE_FAULTS)
    monkeypatch.setenv("AIROBE_INFLUX_TOKEN", influx2.token)
    flags = ("--days", 1, "--faults", faults)
    connections = ("--broker", mosquitto.settings.url, "--influx-url", influx2.url)
    summary = played("simulate", scenario, tmp_path / "mqtt", *flags, *connections)
    assert len(influx2.influx.query("SELECT * FROM telemetry")) == summary["tally"]["samples_recorded"]
    assert summary["tally"]["messages_refused"] > 0
    assert played("backtest", scenario, tmp_path / "memory", *flags) == summary


def test_without_mosquitto_amqtt_gives_the_same_run(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr(broker, "find_program", lambda _: None)
    loaded = load_scenario(scenario)
    assert (
        simulate(loaded, Strategy(), 24, Connections(), tmp_path).summary
        == backtest(loaded, Strategy(), 24).summary
    )


def test_a_fleet_gives_the_same_run_on_a_broker_that_an_earlier_run_used(scenario, mosquitto, tmp_path):
    flags = ("--days", 1, "--broker", mosquitto.settings.url)
    played("simulate", scenario, tmp_path / "alone", *flags)
    with started(script("airobe"), "fleet", scenario, *flags[2:], "--sites", "school,house-1") as fleet:
        played(
            "simulate", scenario, tmp_path / "shared", *flags, "--external", "school", "--external", "house-1"
        )
        assert fleet.wait(60) == 0
    assert same_files(tmp_path / "alone", tmp_path / "shared")


def test_the_example_agent_joins_a_run(scenario, mosquitto, tmp_path):
    place = ("127.0.0.1", mosquitto.port, "synthetic-village", "house-1", 60, 10, 5)
    with started(sys.executable, ROOT / "examples/outside_agent.py", *place):
        flags = ("--days", 1, "--broker", mosquitto.settings.url, "--external", "house-1")
        result = run("airobe", "simulate", scenario, "--out", tmp_path, *flags)
    assert result.returncode == 0 and "without an answer" not in result.stderr, result.stderr
    power_kw = table(tmp_path / "sites.csv").query("site == 'house-1'").battery_kw
    assert power_kw.max() > 1 and power_kw.min() < -1
    assert "refused" not in result.stdout


def test_a_live_community_of_the_same_name_is_left_alone(scenario, mosquitto, tmp_path):
    with Link(mosquitto.settings, "live") as live:
        assert live.wait_connected(60)
        live.publish(Packet("airobe/v1/synthetic-village/coordinator", b'{"state":"online"}', retain=True))
    result = run("airobe", "simulate", scenario, "--out", tmp_path, "--broker", mosquitto.settings.url)
    assert result.returncode == 1 and "a coordinator is online" in result.stderr


@pytest.mark.parametrize(("flag", "scheme"), [("--broker", "mqtt"), ("--influx-url", "http")])
def test_a_server_that_is_not_there_is_named_before_the_run(scenario, tmp_path, flag, scheme):
    result = run(
        "airobe", "simulate", scenario, "--out", tmp_path, flag, f"{scheme}://127.0.0.1:{free_port()}"
    )
    assert result.returncode == 2 and flag in result.stderr and "Traceback" not in result.stderr


def test_speed_holds_time_back_and_ctrl_c_leaves_nothing_running(scenario, tmp_path):
    log = tmp_path / "logs/coordinator.log"
    with started(script("airobe"), "simulate", scenario, "--out", tmp_path, "--speed", 1) as process:
        wait_for(lambda: log.exists() and "planned" in log.read_text(), 200)
        children = psutil.Process(process.pid).children(recursive=True)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert len(children) >= 3 and log.read_text().count("planned") == 1
    assert not [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]


def test_the_demo_saves_money_and_points_to_its_report(tmp_path):
    result = run("airobe", "demo", "--out", tmp_path, timeout_s=600)
    assert result.returncode == 0, result.stderr
    summary = checked(tmp_path / "scenario/scenario.toml", tmp_path)
    assert summary["cost"] < summary["baselines"]["self-consumption"] < summary["baselines"]["idle"]
    assert summary["peak_import_kw"] <= summary["grid"]["import_limit_kw"] + 1e-3
    assert result.stdout.count("saved") == 2 and result.stdout.strip().endswith(str(tmp_path / "report.html"))
    assert (tmp_path / "bills.csv").exists()
