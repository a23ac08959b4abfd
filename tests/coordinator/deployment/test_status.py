import json
import time

import pytest

from airobe_coordinator.deployment.changes import apply
from airobe_coordinator.deployment.status import Survey, show
from airobe_core import messages as m
from airobe_core.topics import Envelope, Packet, Topics
from airobe_testbed.processes import free_port
from support.deployment import Deployment, heard_until
from support.programs import run

NOW_S = 1_750_000_500
DESCRIPTION, ONLINE = m.Description(slot_minutes=15), m.Status(state="online")


def plan(start_s, expires_s):
    return m.Setpoints(
        time=start_s, sequence=1, start=start_s, slot_minutes=15, expires=expires_s, battery_kw=[1, -2, 3]
    )


def surveyed(**messages_by_site):
    survey, topics = Survey("home"), Topics("home")
    for site, messages in messages_by_site.items():
        survey.hear(Packet(topics.topic(m.Forecast, site), b"{broken"))
        for message in messages:
            survey.hear(topics.encode(Envelope(site, message)))
    return survey.report(NOW_S)


def test_sites_show_their_freshness_and_only_a_setpoint_that_holds_now():
    report = surveyed(
        live=[DESCRIPTION, ONLINE, m.Reading(time=NOW_S - 3, load_kw=1.5), plan(NOW_S - 1000, NOW_S + 60)],
        gone=[DESCRIPTION, m.Status(state="offline"), plan(NOW_S - 1000, NOW_S - 1)],
        mute=[DESCRIPTION, ONLINE, plan(NOW_S + 10, NOW_S + 900)],
        revoked=[m.Status(state="offline")],
    )
    assert [(s["site"], s["state"], s["reading_age_s"], s["setpoint_kw"]) for s in report["sites"]] == [
        ("gone", "offline", None, None),
        ("live", "online", 3, -2),
        ("mute", "silent", None, None),
    ]
    assert report["coordinator"]["state"] == "unknown"


def test_a_sites_text_cannot_steer_the_terminal(capsys):
    reading = m.Reading(time=NOW_S, warnings=["\x1b[2Jmeter\nlost"])
    show(surveyed(**{"[red]a:smile:": [DESCRIPTION, reading, plan(NOW_S - 900, NOW_S)]}))
    printed = capsys.readouterr().out
    assert printed.count("[red]a:smile:") == 2
    assert "expired" in printed
    assert "meter lost" in printed
    assert "\x1b" not in printed


@pytest.mark.parametrize("path", [".", "coordinator/coordinator.toml"])
def test_status_does_not_evict_the_coordinator(tmp_path, path):
    with Deployment(tmp_path / "town", ["a"]) as town:
        coordinator = town.connect("coordinator/coordinator.toml", ["#"])
        town.connect("sites/a/agent.toml").publish(town.topics.encode(Envelope("a", DESCRIPTION)))
        heard_until(coordinator, town.topics.topic(m.Description, "a"))
        coordinator.publish(town.topics.encode(Envelope("a", plan(time.time(), time.time() + 900))))
        result = run("airobe", "status", town.root / path, "--json", "--wait", 0)
        (site,) = json.loads(result.stdout)["sites"]
        assert (site["site"], site["setpoint_kw"]) == ("a", 1)
        assert town.log.read_text().count(" as coordinator ") == 1


def test_a_wrong_folder_and_a_missing_broker_are_explained(tmp_path):
    result = run("airobe", "status", tmp_path)
    assert (result.returncode, "no status.toml" in result.stderr) == (2, True)
    apply(tmp_path, ["a"], [], {"port": free_port()})
    result = run("airobe", "status", tmp_path)
    assert (result.returncode, "that the broker runs" in result.stderr) == (1, True)
