"""The demo: a week of a synthetic community over MQTT."""

import sys
from pathlib import Path

from airobe_testbed.loop.connections import Connections
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.results import finish
from airobe_testbed.loop.simulate import simulate
from airobe_testbed.processes import LOOPBACK
from airobe_testbed.runs import prepare_folder
from airobe_testbed.scenario import load_scenario
from airobe_testbed.synthetic import write_synthetic

LIVE_SPEED = 2400  # an hour in a second and a half, so the week lasts four minutes


def run_demo(out: Path, dashboard_port: int | None) -> None:
    prepare_folder(out)
    scenario = load_scenario(write_synthetic(out / "scenario"))
    print(f"Nine synthetic sites train their forecasts; the scenario is {scenario.path}", file=sys.stderr)
    if dashboard_port:
        print(f"Watch it at http://{LOOPBACK}:{dashboard_port}/ (Ctrl-C stops it)", file=sys.stderr)
    connections = Connections(dashboard_port=dashboard_port)
    speed = LIVE_SPEED if dashboard_port else None
    finish(
        simulate(scenario, Strategy(), scenario.slots_to_run(None), connections, out / "logs", speed=speed),
        out,
    )

    from airobe_testbed.report import write_report

    print(f"Report: {write_report(out)}")
