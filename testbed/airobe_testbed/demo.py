"""The demo: a week of a synthetic community over MQTT."""

import sys
from pathlib import Path

from airobe_coordinator.dashboard.links import Links, digest, member_link, new_key
from airobe_core.slots import HOUR_S
from airobe_core.textfiles import write_text
from airobe_testbed.loop.connections import Connections
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.results import finish
from airobe_testbed.loop.simulate import simulate
from airobe_testbed.processes import LOOPBACK
from airobe_testbed.runs import prepare_folder
from airobe_testbed.scenario import load_scenario
from airobe_testbed.synthetic import write_synthetic

# A step of five minutes each second: a wish is answered at once, and an hour's boost lasts 12 seconds.
LIVE_STEP_S = LIVE_SPEED = 300
LIVE_FROM_S = 12 * HOUR_S  # it hurries to the first noon, so that the charts have a past
MEMBER = "house-1"  # it has a battery, a car and hot water
# Three phases of 80 A. No control keeps to it too, also in the live steps, so the baseline is fair.
IMPORT_LIMIT_KW = 55


def write_demo(folder: Path) -> Path:
    """Returns the scenario's TOML file."""
    return write_synthetic(folder, with_loads=True, import_limit_kw=IMPORT_LIMIT_KW)


def run_demo(out: Path, dashboard_port: int | None) -> None:
    """With a port, it plays at a pace at which one can take part."""
    prepare_folder(out)
    changes = {"step_seconds": LIVE_STEP_S} if dashboard_port else None
    scenario = load_scenario(write_demo(out / "scenario"), changes)
    print(f"Nine synthetic sites train their forecasts; the scenario is {scenario.path}", file=sys.stderr)
    connections, speed = Connections(), None
    if dashboard_port:
        links_file = _invite(f"http://{LOOPBACK}:{dashboard_port}/", out.resolve() / "links.json")
        connections, speed = Connections(dashboard_port=dashboard_port, links_file=links_file), LIVE_SPEED
    count, paced_from_s = scenario.slots_to_run(None), scenario.start_s + LIVE_FROM_S
    finish(
        simulate(
            scenario, Strategy(), count, connections, out / "logs", speed=speed, paced_from_s=paced_from_s
        ),
        out,
    )

    from airobe_testbed.report import write_report

    print(f"Report: {write_report(out)}")


def _invite(url: str, links_file: Path) -> Path:
    """Print the operator's link and a member's. They work for this run only."""
    operator, member = new_key(), new_key()
    links = Links(operator=digest(operator.encode()), members={MEMBER: digest(member.encode())})
    write_text(links_file, links.model_dump_json() + "\n")
    print(
        f"Watch it at {url} (an hour takes 12 seconds; Ctrl-C stops it)\n"
        f"  as the operator: {url}#{operator}\n"
        f"  as a member:     {member_link(url, member)}",
        file=sys.stderr,
    )
    return links_file
