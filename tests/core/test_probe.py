import pytest

from airobe_core import messages as m
from airobe_core import probe
from airobe_core.battery import Battery
from airobe_core.link import BrokerSettings
from airobe_core.probe import probe_access
from airobe_core.topics import Envelope, Packet, Topics
from airobe_testbed.processes import free_port
from support.deployment import Deployment, heard_until

A, COORDINATOR = "sites/a/agent.toml", "coordinator/coordinator.toml"
BATTERY = Battery(capacity_kwh=1, max_charge_kw=1, max_discharge_kw=1)
DESCRIPTION = m.Description(slot_minutes=15, battery=BATTERY)
HEARTBEAT = m.CoordinatorStatus(state="online", instance="one", started=0, time=0)
SETPOINTS = m.Setpoints(time=0, sequence=1, start=0, slot_minutes=15, expires=900, battery_kw=[1])


@pytest.fixture
def town(tmp_path):
    with Deployment(tmp_path / "town", ["a"]) as deployment:
        yield deployment


def failures(findings):
    return " | ".join(text for passed, text in findings if not passed)


def run_both_daemons(town):
    topics = town.topics
    coordinator, agent = town.connect(COORDINATOR, ["#"]), town.connect(A)
    for message in (DESCRIPTION, m.Status(state="online")):
        agent.publish(topics.encode(Envelope("a", message)))
    heard_until(coordinator, topics.topic(m.Status, "a"))
    for envelope in (Envelope("a", SETPOINTS), Envelope(None, HEARTBEAT)):
        coordinator.publish(topics.encode(envelope))
    heard_until(coordinator, topics.topic(m.CoordinatorStatus))
    return coordinator


def edit_acl(town, old, new):
    acl = town.root / "mosquitto/acl"
    assert old in acl.read_text()
    acl.write_text(acl.read_text().replace(old, new))
    town.reload()


@pytest.mark.parametrize("site", ["a", None])
def test_an_open_broker_passes(mosquitto, site):
    findings = probe_access(mosquitto.settings, Topics("home"), site)
    assert [passed for passed, _ in findings] == [True, True, True]
    assert "without TLS, anonymously" in findings[0][1]


def test_running_daemons_are_neither_evicted_nor_told_anything_new(town):
    coordinator = run_both_daemons(town)
    site_findings = probe_access(town.login(A), town.topics, "a")
    coordinator_findings = probe_access(town.login(COORDINATOR), town.topics, None)
    assert failures(site_findings + coordinator_findings) == ""
    assert "setpoints arrive" in site_findings[-1][1]
    assert "hears 1 site" in coordinator_findings[-1][1]

    log = town.log.read_text()
    assert log.count(" as coordinator ") == log.count(" as site-a ") == 1
    coordinator.publish(Packet(town.topics.topic(m.Receipt, "end"), b""))
    packets = heard_until(coordinator, town.topics.topic(m.Receipt, "end"))
    descriptions = [town.topics.decode(p) for p in packets if p.topic.endswith("/description")]
    assert descriptions == [Envelope("a", DESCRIPTION)]
    assert sum(bool(packet.payload) for packet in packets) == 1
    assert probe_access(town.login(A), town.topics, "a") == site_findings  # what was retained still is


@pytest.mark.parametrize(
    ("config", "site", "rule", "named"),
    [
        (A, "a", "readwrite airobe/v1/home/sites/a/telemetry", "sites/a/telemetry"),
        (A, "a", "read airobe/v1/home/sites/a/setpoints", "sites/a/setpoints"),
        (COORDINATOR, None, "write airobe/v1/home/sites/+/receipt", "/receipt"),
    ],
)
def test_an_acl_that_silently_denies_is_found(town, config, site, rule, named):
    run_both_daemons(town)
    edit_acl(town, f"topic {rule}\n", "")
    assert named in failures(probe_access(town.login(config), town.topics, site))


def test_with_the_daemon_away_the_account_itself_is_tried(town):
    edit_acl(town, "user site-a\n", "user site-typo\n")
    assert "silently drops" in failures(probe_access(town.login(A), town.topics, "a"))


def test_a_mistyped_site_is_found_without_evicting_the_agent(town):
    run_both_daemons(town)
    assert "names in this file" in failures(probe_access(town.login(A), town.topics, "typo"))
    assert town.log.read_text().count(" as site-a ") == 1


def test_each_failure_to_connect_names_its_mend(town, monkeypatch):
    def mend(broker):
        return failures(probe_access(broker, town.topics, "a"))

    assert "username and password" in mend(town.login(A, password="wrong"))
    assert "ca_file" in mend(town.login(A, ca_file=None))
    assert "that the broker runs" in mend(BrokerSettings(url=f"mqtt://127.0.0.1:{free_port()}"))
    monkeypatch.setattr(probe, "CONNECT_S", 0.3)
    assert "mqtts://" in mend(town.login(A, url=f"mqtt://127.0.0.1:{town.port}"))
