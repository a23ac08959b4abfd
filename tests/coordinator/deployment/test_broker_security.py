"""What the broker that `airobe init` configures allows, on a real Mosquitto."""

import shutil
import socket

import pytest

from airobe_coordinator.deployment.accounts import discovery_topics
from airobe_coordinator.deployment.changes import apply
from airobe_core import messages as m
from airobe_core.errors import RunError
from airobe_core.home_assistant import discovery_filter
from airobe_core.home_assistant_controls import controls_topic
from airobe_core.probe import LoginRefused, visit
from airobe_core.topics import CHANNELS, Packet, level
from airobe_core.wishes import Wish
from support.deployment import Deployment, heard_until
from support.programs import run, wait_for

ODD = "b/+ #å:%u"
A, B = "sites/a/agent.toml", f"sites/{level(ODD)}/agent.toml"
COORDINATOR, STATUS = "coordinator/coordinator.toml", "status/status.toml"


@pytest.fixture
def town(tmp_path):
    with Deployment(tmp_path / "town", ["a", ODD], community="our town/#") as deployment:
        yield deployment


def every_topic(town, site):
    discovery = discovery_filter(town.manifest.community, site).replace("+", "load")
    return [*(town.topics.topic(channel.message, site) for channel in CHANNELS), discovery]


def own_topics(town, site):
    return {town.topics.topic(channel.message, site) for channel in CHANNELS if channel.route == "from-site"}


def publish_all(link, topics, last=None):
    """A link's messages keep their order, so once `last` has arrived the others have been judged."""
    for topic in topics:
        assert link.publish(Packet(topic, b"x"))
    if last:
        link.publish(Packet(last, b"last"))


def until_last(link):
    packets = []
    wait_for(lambda: link.poll(0.02, packets.append) >= 0 and any(p.payload == b"last" for p in packets))
    return {packet.topic for packet in packets if packet.payload == b"x"}


def never_reconnected(link):
    connections = []
    link.poll(0, lambda _: None, lambda: connections.append(1))
    return link.connected and not connections


@pytest.mark.parametrize("suffix", ["", "@check"])
def test_a_site_publishes_only_as_itself_and_never_setpoints_or_prices(town, suffix):
    coordinator, b = town.connect(COORDINATOR, ["#"]), town.connect(B, ["homeassistant/#", "airobe/#"])
    a = town.connect(A, username=f"site-a{suffix}")
    attempts = [*every_topic(town, ODD), *every_topic(town, "a"), f"{town.topics.prefix}/feeds/prices"]
    publish_all(a, attempts, last=town.topics.topic(m.Ack, "a"))
    assert until_last(coordinator) == own_topics(town, "a")
    publish_all(b, [], last=town.topics.topic(m.Ack, ODD))
    assert until_last(b) == set()


def test_a_site_reads_only_its_own_topics_and_the_broadcasts(town):
    a = town.connect(A, ["#", "$SYS/#"])
    b, coordinator = town.connect(B, ["#"]), town.connect(COORDINATOR)
    publish_all(b, every_topic(town, ODD), last=town.topics.topic(m.Ack, ODD))
    assert until_last(b) == own_topics(town, ODD)
    publish_all(coordinator, every_topic(town, ODD) + every_topic(town, "a"), town.topics.topic(m.Weather))
    assert until_last(a) == {town.topics.topic(c.message, "a") for c in CHANNELS if c.route != "from-site"}


def test_a_sites_last_will_cannot_carry_setpoints(town):
    b = town.connect(B, ["#"])
    a = town.connect(A, will=Packet(town.topics.topic(m.Setpoints, ODD), b"x", retain=True))
    a._client.socket().shutdown(socket.SHUT_RDWR)
    wait_for(lambda: town.log.read_text().count(" as site-a ") == 2)
    publish_all(b, [], last=town.topics.topic(m.Ack, ODD))
    assert until_last(b) == set()


def test_taking_the_coordinators_client_id_does_not_evict_it(town):
    coordinator = town.connect(COORDINATOR, ["#"])
    coordinator.poll(5, lambda _: None)
    a = town.connect(A, client_id="coordinator")
    publish_all(a, [], last=town.topics.topic(m.Ack, "a"))
    until_last(coordinator)
    assert town.log.read_text().count(" as coordinator ") == 1


@pytest.mark.parametrize(
    ("config", "account"),
    [(STATUS, {}), (A, {"username": "site-a@view", "password": {"file": "view-password"}})],
)
def test_viewers_read_but_cannot_write(town, config, account):
    viewer, a = town.connect(config, ["#"], **account), town.connect(A)
    publish_all(viewer, every_topic(town, "a"))
    viewer._last_sent.wait_for_publish(30)
    publish_all(a, [], last=town.topics.topic(m.Ack, "a"))
    assert until_last(viewer) == set()


def test_home_assistant_sees_its_own_sites_sensors_and_no_invented_ones(town):
    viewer = town.connect(A, ["homeassistant/#"], username="site-a@view", password={"file": "view-password"})
    a, b = town.connect(A), town.connect(B, ["#"])
    publish_all(b, discovery_topics(town.manifest.community, ODD), last=town.topics.topic(m.Ack, ODD))
    until_last(b)
    sensors = discovery_topics(town.manifest.community, "a")
    invented = discovery_filter(town.manifest.community, "a").replace("+", "invented")
    publish_all(a, [invented, *sensors], last=sensors[0])
    assert until_last(viewer) == set(sensors) - {controls_topic(town.manifest.community, "a")}


def test_the_home_login_may_send_only_its_own_sites_wishes_and_the_view_login_nothing(town):
    watcher, wish = town.connect(STATUS, ["#"]), town.topics.topic(Wish, "a")
    tried = [*every_topic(town, "a"), *every_topic(town, ODD), town.topics.orders("place")]
    view, home = (
        town.connect(A, [wish], username=f"site-a@{name}", password={"file": f"{name}-password"})
        for name in ("view", "home")
    )
    publish_all(view, tried)
    publish_all(home, tried, last=wish)
    packets = []
    wait_for(lambda: watcher.poll(0.02, packets.append) >= 0 and any(p.payload == b"last" for p in packets))
    assert [packet.topic for packet in packets] == [wish, wish]


def test_retained_messages_outlive_a_restart(town):
    description = town.topics.topic(m.Description, "a")
    a = town.connect(A, [description])
    a.publish(Packet(description, b"{}", retain=True))
    heard_until(a, description)
    town.stack.close()
    town.start_broker()
    assert heard_until(town.connect(COORDINATOR, ["#"]), description)[0].payload == b"{}"


def test_the_feeds_account_reaches_the_coordinator_and_nothing_else(town):
    coordinator = town.connect(COORDINATOR, ["#"])
    feeds = town.connect(STATUS, username="feeds", password={"file": "../admin/feeds-password"})
    publish_all(feeds, every_topic(town, "a"), last=f"{town.topics.prefix}/feeds/prices")
    assert until_last(coordinator) == set()


@pytest.mark.parametrize(
    "login", [{"username": None, "password": None}, {"password": "guess"}, {"username": "coordinator"}]
)
def test_nobody_gets_in_without_their_own_password(town, login):
    with pytest.raises(LoginRefused), visit(town.login(A, **login)):
        pass


def test_a_broker_with_another_authoritys_certificate_is_refused(town, tmp_path):
    apply(tmp_path / "other", ["a"], [], {})
    for name in ("broker.crt", "broker.key"):
        shutil.copyfile(tmp_path / "other/mosquitto" / name, town.root / "mosquitto" / name)
    town.reload()
    with pytest.raises(RunError, match="certificate was refused"), visit(town.login(A)):
        pass
    assert "site-a" not in town.log.read_text()


def test_a_certificate_for_another_host_is_refused_until_it_is_renewed(tmp_path):
    town = Deployment(tmp_path / "town", ["a"])
    config = town.root / "mosquitto/mosquitto.conf"
    config.write_text(config.read_text().replace("127.0.0.1", "127.0.0.2"))
    listener = f"listener {town.port} 127.0.0.1\n"  # for the wait at start
    config.write_text(f"{config.read_text()}{listener}")
    with town:
        elsewhere = town.login(A, url=f"mqtts://127.0.0.2:{town.port}")
        with pytest.raises(RunError, match="mismatch"), visit(elsewhere):
            pass
        apply(town.root, [], [], {"hosts": ["127.0.0.2"]})
        town.reload()
        with visit(elsewhere) as link:
            assert link.connected


def test_adding_and_revoking_disturb_no_other_site(town):
    description = town.topics.topic(m.Description, "a")
    old_login = town.login(A, ca_file=str(town.root / "admin/ca.crt"))
    coordinator, a, b = town.connect(COORDINATOR, ["#"]), town.connect(A), town.connect(B)
    a.publish(Packet(description, b"{}", retain=True))
    heard_until(coordinator, description)
    b.poll(5, lambda _: None)

    assert run("airobe", "init", town.root, "--sites", "c").returncode == 0
    town.reload()
    c = town.connect("sites/c/agent.toml")
    revoked = run("airobe", "init", town.root, "--revoke", "a")
    assert "retained messages are cleared" in revoked.stdout
    assert heard_until(coordinator, description)[0].payload == b""
    town.reload()
    wait_for(lambda: not a.connected)

    publish_all(c, [town.topics.topic(m.Ack, "c")], last=town.topics.topic(m.Ack, "c"))
    assert until_last(coordinator) == {town.topics.topic(m.Ack, "c")}
    assert never_reconnected(b)
    assert town.log.read_text().count(" as coordinator ") == 1

    apply(town.root, ["a"], [], {})
    town.reload()
    for username in ("site-a", "site-a@check"):
        with pytest.raises(LoginRefused), visit(old_login.model_copy(update={"username": username})):
            pass
    assert town.connect(A).connected
