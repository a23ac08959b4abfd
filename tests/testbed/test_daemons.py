"""Both daemons as processes on the wall clock, from the files that users start with."""

import json
import subprocess
import time
from pathlib import Path

from airobe_core.slots import HOUR_S, to_iso
from airobe_testbed.processes import free_port, stop
from support.deployment import Deployment, daemon
from support.inverter import Inverter
from support.programs import need, run, wait_for

REPOSITORY = Path(__file__).parents[2]


def edit(source, target, changes):
    text = source.read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    target.write_text(text)
    return target


def write_prices(path, soon, later):
    """`soon` holds for this quarter-hour and the next, so that a slot's end cannot upset the test."""
    start_s = time.time() // 900 * 900
    prices = [soon] * 2 + [later] * (50 * HOUR_S // 900)
    rows = [f"{to_iso(start_s + 900 * i)},{price},{0.9 * price}\n" for i, price in enumerate(prices)]
    draft = path.with_suffix(".new")
    draft.write_text("time,import_price,export_price\n" + "".join(rows))
    draft.replace(path)


def test_a_price_change_ends_up_in_the_inverters_battery_register(tmp_path):
    # Local midnight ends a plan's horizon, so the community lives where it is about noon.
    zone = f"Etc/GMT{time.gmtime().tm_hour - 12:+d}"
    with Deployment(tmp_path / "town", ["house"], timezone=zone) as town, Inverter() as inverter:
        agent_file, coordinator_file = town.root / "sites/house/agent.toml", town.root / "coordinator/x.toml"
        quick = 'state_dir = "state"\nreading_seconds = 1'
        edit(agent_file, agent_file, {'state_dir = "state"': quick, "[broker]": f"{inverter.toml}[broker]"})
        generated = coordinator_file.with_name("coordinator.toml")
        tariff = generated.read_text().partition("[prices]\n")[2].partition("\n\n")[0]
        changes = {tariff: 'source = "file"\npath = "prices.csv"', "port = 8050": f"port = {free_port()}"}
        edit(generated, coordinator_file, changes)
        prices = coordinator_file.with_name("prices.csv")
        write_prices(prices, soon=0.05, later=0.5)

        with daemon("airobe-coordinator", coordinator_file), daemon("airobe-agent", agent_file) as agent:
            wait_for(lambda: (inverter.setpoint_kw or 0) > 4, 240)
            write_prices(prices, soon=3.0, later=0.5)
            wait_for(lambda: (inverter.setpoint_kw or 0) < -4, 240)

            for name, config in (("airobe-agent", agent_file), ("airobe-coordinator", coordinator_file)):
                checked = run(name, "check", config)
                assert checked.returncode == 0, checked.stdout
            (site,) = json.loads(run("airobe", "status", town.root, "--json").stdout)["sites"]
            assert (site["state"], site["mode"], site["setpoint_kw"] < -4) == ("online", "plan", True)
            log = town.log.read_text()
            assert log.count(" as coordinator ") == log.count(" as site-house ") == 1

            stop(agent)
            assert (agent.returncode, inverter.setpoint_kw) == (0, None)


def test_the_example_configurations_exchange_what_mosquitto_sub_can_read(tmp_path, mosquitto):
    def example(name, ports):
        source = REPOSITORY / name
        (tmp_path / source.parent.name).mkdir()
        return edit(source, tmp_path / name, {"1883": str(mosquitto.port), **ports})

    agent_file = example("agents/agent.example.toml", {})
    coordinator_file = example(
        "coordinator/coordinator.example.toml", {"port = 8050": f"port = {free_port()}"}
    )
    command = [need("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-v", "-W", "240"]
    heard = {}
    with (
        subprocess.Popen(
            [*command, "-t", "airobe/v1/example/sites/house-1/+"], stdout=subprocess.PIPE
        ) as sub,
        daemon("airobe-coordinator", coordinator_file),
        daemon("airobe-agent", agent_file),
    ):
        try:
            for line in sub.stdout:
                topic, payload = line.decode().split(" ", 1)
                heard[topic.rpartition("/")[2]] = json.loads(payload)
                if heard.keys() >= {"telemetry", "receipt", "forecast", "setpoints", "ack"}:
                    break
        finally:
            sub.terminate()
    assert heard["telemetry"]["samples"][0]["load_kw"] > 0
    assert heard["receipt"]["first"] <= heard["telemetry"]["samples"][0]["time"]
    assert len(heard["forecast"]["load_kw"]["mid"]) >= 92
    assert all(abs(power_kw) <= 5 for power_kw in heard["setpoints"]["battery_kw"])
    assert heard["ack"]["accepted"]
