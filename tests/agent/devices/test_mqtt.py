import json
import socket
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from airobe_agent.config import AgentConfig
from airobe_agent.devices.interface import Command
from airobe_agent.devices.mqtt import parse, pick, to_number
from airobe_core.documents import load_toml
from airobe_core.errors import InputError
from airobe_core.link import Link
from airobe_core.slots import to_iso
from airobe_core.topics import Packet
from support.devices import BARE, read_until, warned
from support.programs import wait_for

METER = """
[devices.meter]
driver = "mqtt"
{}
signals.grid_kw = {{ topic = "meter", path = "power.0", unit = "W"{} }}
"""
STORAGE = """
[devices.storage]
driver = "mqtt"
signals.battery_kw = { topic = "storage", path = "p", unit = "kW", sign = -1 }
signals.soc_pct = { topic = "storage", path = "soc", unit = "fraction" }
commands.pv_limit_kw = { topic = "set/pv", unit = "kW", release = "off", release_topic = "set/pv/mode" }
[devices.storage.commands.battery_kw]
topic = "set/battery"
unit = "W"
sign = -1
release = "auto"
"""
VICTRON = """
[devices.gx]
driver = "victron"
portal_id = "abc"
phases = 2
pv = ["dc", "ac-out"]
control = true
"""
VENUS = {
    "Ac/Consumption/L1/Power": 900,
    "Ac/Consumption/L2/Power": 300,
    "Ac/Grid/L1/Power": 0,
    "Ac/Grid/L2/Power": 0,
    "Dc/Battery/Power": 800,
    "Dc/Battery/Soc": 40,
    "Dc/Pv/Power": 1500,
    "Ac/PvOnOutput/L1/Power": 500,
    "Ac/PvOnOutput/L2/Power": None,
}


class Peer:
    """The devices' side of the broker."""

    def __init__(self, link):
        self.link, self.heard = link, []

    def send(self, topic, content, retain=False):
        payload = content if isinstance(content, bytes) else json.dumps(content).encode()
        assert self.link.publish(Packet(topic, payload, retain=retain))

    def on(self, topic, count=1):
        """All that was sent to a topic, once there are so many."""

        def enough():
            self.link.poll(0.02, self.heard.append)
            payloads = [packet.payload.decode() for packet in self.heard if packet.topic == topic]
            return len(payloads) >= count and payloads

        return wait_for(enough)


@pytest.fixture
def peer(mosquitto):
    with Link(mosquitto.settings, "peer", ["#"]) as link:
        assert link.wait_connected(30)
        yield Peer(link)


@pytest.fixture
def connect(mosquitto, open_site):
    def connected(toml, **ratings):
        site = open_site(toml, mosquitto.settings, **ratings)
        read_until(site, lambda _: all(worker.answered for worker in site.workers))
        return site

    return connected


def load_of(site):
    return read_until(site, lambda seen: seen.load_kw is not None).load_kw


@pytest.mark.parametrize(
    ("preset", "messages"),
    [
        ('"shelly"\ntopic="s"\nmeasures="grid_kw"', {"s/status/em:0": {"id": 0, "total_act_power": 1250.0}}),
        (
            '"shelly"\ntopic="s"\nmeasures="load_kw"\nsign=-1\ncomponents=["em1:0", "pm1:1"]',
            {"s/status/em1:0": {"act_power": -1000}, "s/status/pm1:1": {"apower": -250}},
        ),
        (
            '"tasmota"\ntopic="t"\nmeasures="load_kw"',
            {"tele/t/SENSOR": {"ENERGY": {"Power": [1000, 200, 50]}}},
        ),
        ('"dsmr2mqtt"', {"dsmr/el": {"p_consumed": 1300.0, "p_generated": 50.0}}),
        (
            '"dsmr-reader"',
            {
                "dsmr/reading/electricity_currently_delivered": b"01.300",
                "dsmr/reading/electricity_currently_returned": b"0.050",
            },
        ),
    ],
)
def test_presets_read_their_devices_messages(peer, connect, preset, messages):
    site = connect(f"[devices.meter]\ndriver={preset}", **BARE)
    for topic, content in messages.items():
        peer.send(topic, content | {"timestamp": time.time()} if isinstance(content, dict) else content)
    assert load_of(site) == approx(1.25)


def test_presets_read_the_makers_own_examples(real_data, peer, connect):
    folder = real_data / "formats/mqtt"
    site = connect(
        '[devices.a]\ndriver="shelly"\ntopic="a"\nmeasures="load_kw"\ncomponents=["em:0", "em1:0"]\n'
        '[devices.b]\ndriver="tasmota"\ntopic="pow1"\nmeasures="load_kw"\n[devices.c]\ndriver="dsmr2mqtt"',
        **BARE,
    )
    peer.send("a/status/em:0", (folder / "shelly_pro3em_em0_status.json").read_bytes())
    peer.send("a/status/em1:0", (folder / "shelly_em1_status.json").read_bytes())
    peer.send("dsmr/el", (folder / "dsmr2mqtt.json").read_bytes())
    topic, payload = (folder / "tasmota_pow_sensor.txt").read_text().split(" = ")
    peer.send(topic, payload.encode())
    assert load_of(site) == approx(2.581781 - 0.3322 + 2.635)
    read_until(site, lambda seen: warned(seen, "c: grid_kw is over 90 s old"))  # its timestamp is from 2022
    assert site.workers[2].observations["grid_kw"].number == approx(1.13)


def test_victron_is_kept_alive_read_and_steered_through_its_grid_setpoint(peer, connect):
    site = connect(VICTRON, curtailable=False)
    assert json.loads(peer.on("R/abc/keepalive")[0]) == {"keepalive-options": ["suppress-republish"]}
    for path, value in VENUS.items():
        peer.on(f"R/abc/system/0/{path}")  # like Venus OS, it tells only when asked
        peer.send(f"N/abc/system/0/{path}", {"value": value})
    seen = read_until(site, lambda seen: not seen.warnings)
    assert (seen.load_kw, seen.pv_kw, seen.battery_kw, seen.energy_kwh) == approx((1.2, 2.0, 0.8, 4.0))
    site.apply(Command(3.0, None, 60), 0)
    site.release()
    assert peer.on("W/abc/hub4/0/Overrides/Setpoint", 2) == ['{"value": 2200}', '{"value": null}']


def test_a_reading_has_a_maximum_age(peer, connect):
    site = connect(METER.format("max_age_s = 0.5", ""), **BARE)
    wait_for(lambda: peer.send("meter", {"power": [400]}) or site.read(0).load_kw)
    seen = read_until(site, lambda seen: seen.load_kw is None)
    assert warned(seen, "grid_kw is over 0.5 s old")


def test_a_retained_reading_is_not_fresh(peer, connect):
    peer.send("meter", {"power": [400]}, retain=True)
    peer.on("meter")
    site = connect(METER.format("", ""), **BARE)
    assert read_until(site, lambda seen: not warned(seen, "nothing heard")).load_kw is None
    assert site.workers[0].driver.read()["grid_kw"] == (approx(0.4), float("inf"))
    peer.send("meter", {"power": [500]}, retain=True)
    assert load_of(site) == approx(0.5)


@pytest.mark.parametrize("spell", [float, to_iso, lambda time_s: int(time_s * 1000)])
@pytest.mark.parametrize(("age_s", "load_kw"), [(0, 0.4), (100, None)])
def test_a_retained_reading_with_a_timestamp_is_as_old_as_it_says(peer, connect, spell, age_s, load_kw):
    peer.send("meter", {"power": [400], "at": spell(time.time() - age_s)}, retain=True)
    peer.on("meter")
    site = connect(METER.format("", ', time_path = "at"'), **BARE)
    assert read_until(site, lambda seen: not warned(seen, "nothing heard")).load_kw == load_kw


def test_bad_messages_are_explained_and_outlived(peer, connect):
    site = connect(METER.format("", ""), **BARE)
    for payload, explanation in [
        (b'{"watts": 1}', "not in the message, which has watts"),
        (b'{"power": [NaN]}', "NaN is not a number"),
        (b"\xff" * 70_000, "has no keys"),
        (b'{"power": ["unavailable"]}', '"unavailable" is not a number'),
        (b"[" * 60_000, "has no keys"),
    ]:
        peer.send("meter", payload)
        assert read_until(site, lambda seen, text=explanation: warned(seen, text)).load_kw is None
    peer.send("meter", {"power": ["750"]})
    assert load_of(site) == approx(0.75)


def test_commands_carry_the_devices_unit_and_sign_and_are_not_retained(mosquitto, peer, connect):
    site = connect(STORAGE)
    site.apply(Command(1.5, 2.25, 60), 0)
    site.release()
    assert peer.on("set/battery", 2) == ["-1500", "auto"]
    assert (peer.on("set/pv"), peer.on("set/pv/mode")) == (["2.25"], ["off"])
    with Link(mosquitto.settings, "later", ["set/#"]) as link:
        link.wait_connected(30)
        later = Peer(link)
        later.send("set/end", 1)
        later.on("set/end")
    assert len(later.heard) == 1


def test_a_timer_in_the_payload_is_renewed_halfway(peer, connect):
    site = connect(STORAGE + """payload = '{"w": $value, "ttl": $seconds}'""")
    for now_s in range(0, 55, 5):
        site.apply(Command(1.0, None, 60), now_s)
    site.release()
    assert peer.on("set/battery", 3) == ['{"w": -1000, "ttl": 60}'] * 2 + ["auto"]


def test_a_setpoint_that_reads_back_wrong_is_asserted_again(peer, connect, monkeypatch):
    monkeypatch.setattr("airobe_agent.devices.mqtt.SETTLE_S", 0)
    site = connect(STORAGE + 'state_topic = "storage"\nstate_path = "set"')
    site.apply(Command(1.0, None, 60), 0)
    for soc, held in ((0.25, -1000), (0.26, -1000), (0.27, 0)):
        peer.send("storage", {"p": -1, "soc": soc, "set": held})
        assert read_until(site, lambda seen, soc=soc: seen.energy_kwh == approx(10 * soc)).battery_kw == 1
        site.apply(Command(1.0, None, 60), 5)
    site.release()
    assert peer.on("set/battery", 3) == ["-1000", "-1000", "auto"]


def test_a_setpoint_is_asserted_again_after_the_devices_broker_restarts(mosquitto, peer, connect):
    site = connect(STORAGE)
    site.apply(Command(1.0, None, 60), 0)
    peer.on("set/battery")
    mosquitto.stop()
    read_until(site, lambda seen: warned(seen, mosquitto.settings.url))
    mosquitto.start()
    read_until(site, lambda seen: peer.link.connected and not warned(seen, mosquitto.settings.url))
    site.apply(Command(1.0, None, 60), 5)
    # A broker that stops in good order sends the wills first.
    wait_for(lambda: peer.on("set/battery", 2) in (["-1000", "-1000"], ["-1000", "auto", "-1000"]))


def test_the_last_will_releases_the_battery_of_an_agent_that_vanishes(peer, connect):
    site = connect(STORAGE)
    site.apply(Command(1.0, None, 60), 0)
    peer.on("set/battery")
    site.workers[0].driver._link._client.socket().shutdown(socket.SHUT_RDWR)
    assert peer.on("set/battery", 2) == ["-1000", "auto"]


def test_a_meter_on_the_sites_own_broker_mixes_with_a_modbus_inverter(mosquitto, peer, inverter, open_site):
    inverter.sun_kw = 3.0  # 2 kW of it go into the battery
    meter = METER.format(f'broker.url = "{mosquitto.settings.url}"', "")
    site = open_site(meter + inverter.toml + 'ignore = ["grid_kw"]')
    read_until(site, lambda seen: warned(seen, "nothing heard"))
    peer.send("meter", {"power": [600]})
    assert load_of(site) == approx(1.6)


def test_a_device_may_not_take_the_agents_login(tmp_path):
    path = tmp_path / "agent.toml"
    path.write_text('community="c"\nsite="s"\ntimezone="UTC"\nbroker.username="s"' + METER.format("", ""))
    with pytest.raises(InputError, match=r"agent\.toml.*devices\.meter\.broker"):
        load_toml(path, AgentConfig)


def test_a_path_follows_keys_that_hold_dots():
    assert pick({"1": {}, "1-0:1.7.0": {"v": [3, 4]}}, "1-0:1.7.0.v.1") == 4


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab0"), inner),
)


@given(st.binary() | JSON.map(lambda content: json.dumps(content).encode()), st.text("ab0.", max_size=5))
def test_any_message_gives_a_number_or_a_known_error(payload, path):
    try:
        number = to_number(pick(parse(payload), path))
    except (KeyError, ValueError):
        return
    assert isinstance(number, float) and number == number
