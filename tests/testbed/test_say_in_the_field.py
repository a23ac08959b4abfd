"""Wishes, orders and alerts through both daemons and the broker that `airobe init` configures."""

import json
import time

import httpx

from airobe_core.messages import Reading
from airobe_core.topics import Packet
from airobe_core.wishes import Wish
from airobe_testbed.processes import free_port, stop
from support.deployment import Deployment, daemon, heard_until
from support.programs import run, wait_for


def test_a_member_and_the_operator_are_obeyed_and_a_silent_site_is_told_of(tmp_path):
    port, zone = free_port(), f"Etc/GMT{time.gmtime().tm_hour - 12:+d}"
    with Deployment(tmp_path / "town", ["house"], timezone=zone, page_url=f"http://127.0.0.1:{port}") as town:
        agent_file, config = town.root / "sites/house/agent.toml", town.root / "coordinator/coordinator.toml"
        agent_file.write_text(f"reading_seconds = 1\n{agent_file.read_text()}")
        alerts = f'[alerts]\nafter_minutes = 0.02\nwebhook = {{ url = "http://127.0.0.1:{port}/no-hook" }}\n'
        config.write_text(config.read_text().replace("port = 8050", f"port = {port}") + alerts)
        url, _, key = agent_file.with_name("member-link").read_text().strip().partition("#")
        member = httpx.Client(base_url=url, headers={"authorization": f"Bearer {key}"}, trust_env=False)

        def site():
            try:
                return member.get("api/v1/site").json()
            except httpx.TransportError:
                return {}

        with (
            member,
            daemon("airobe-coordinator", config) as coordinator,
            daemon("airobe-agent", agent_file) as agent,
        ):
            wait_for(lambda: site().get("state") in ("ok", "warning"), 240)
            assert member.post("api/v1/wish", json={"kind": "charge"}).status_code == 202
            wait_for(lambda: site()["things"][0]["power_kw"] == 5)
            assert site()["things"][0]["why"] == "you asked it to charge"

            answers = town.topics.orders("answer")
            login = {"username": "operator", "password": {"file": "../admin/operator-password"}}
            operator = town.connect("coordinator/coordinator.toml", [answers], **login)
            operator.publish(Packet(town.topics.orders("place"), b'{"kind": "pause", "by": "the grid"}'))
            assert json.loads(heard_until(operator, answers)[-1].payload)["accepted"]
            wait_for(lambda: site()["state"] == "paused")
            assert run("airobe-coordinator", "order", "cancel", config, 1).stdout.startswith(
                "Cancelled order 1"
            )

            stop(agent)
            log = config.with_suffix(".log")
            wait_for(lambda: "alerts.webhook: 127.0.0.1 answered HTTP 401" in log.read_text())
            assert "Site house is silent." in log.read_text() and key not in log.read_text()
            stop(coordinator)

        # With no coordinator, the agent still has its wish after a restart, and takes another.
        readings = town.topics.topic(Reading, "house")
        login = {"username": "site-house@home", "password": {"file": "home-password"}}
        home = town.connect("sites/house/agent.toml", [readings], **login)

        def wishes():
            return [wish["kind"] for wish in json.loads(heard_until(home, readings)[-1].payload)["wishes"]]

        with daemon("airobe-agent", agent_file):
            assert wishes() == ["charge"]
            home.publish(Packet(town.topics.topic(Wish, "house"), b'{"kind": "hold"}'))
            wait_for(lambda: wishes() == ["hold"])
