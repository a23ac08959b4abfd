"""A share of a scenario's agents, run on this machine for a conductor on another."""

import secrets
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from airobe_core.errors import InputError
from airobe_testbed.loop.connections import Connections, HostPlan
from airobe_testbed.loop.host import serve
from airobe_testbed.loop.hosts import MAX_AGENTS_A_HOST
from airobe_testbed.scenario import Scenario


def run_fleet(scenario: Scenario, sites: list[str], broker_url: str) -> None:
    if len(sites) > MAX_AGENTS_A_HOST:
        raise InputError(f"--sites: one fleet holds {MAX_AGENTS_A_HOST} agents; start several")
    connections = Connections(broker_url=broker_url)
    print(f"waiting at {connections.broker().url} for `airobe simulate --external ...`", file=sys.stderr)
    with TemporaryDirectory(prefix="airobe-") as folder:
        name = f"fleet-{secrets.token_hex(4)}"
        plan = HostPlan(
            name=name, scenario=scenario.path, sites=sites, state_dir=Path(folder), connections=connections
        )
        serve(plan, scenario)
    print("the run has ended", file=sys.stderr)
