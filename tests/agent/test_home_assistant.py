import json
import re
from datetime import UTC, datetime, timedelta

from hypothesis import given
from hypothesis import strategies as st
from jinja2 import Environment, StrictUndefined
from paho.mqtt.client import topic_matches_sub

from airobe_agent.wish_book import WishBook
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.home_assistant import discovery_filter, discovery_packets
from airobe_core.home_assistant_controls import controls_packet
from airobe_core.slots import from_iso
from airobe_core.stores import LoadDescription
from airobe_core.topics import Envelope, Topics
from airobe_core.wishes import Wish
from support.devices import BATTERY

START_S = 1_750_000_500
TOPICS = Topics("village")
FULL = m.Description(slot_minutes=15, pv_peak_kw=5, curtailable=True, battery=BATTERY.rating())


def states(*messages):
    """What each sensor shows 20 minutes after the start, with Home Assistant's functions stood in for."""
    jinja = Environment(undefined=StrictUndefined)
    jinja.globals["now"] = lambda: datetime.fromtimestamp(START_S + 1200, UTC)
    jinja.globals["as_timestamp"] = lambda time: from_iso(str(time))
    sent = {
        topic: json.loads(body) for topic, body, *_ in (TOPICS.encode(Envelope("a", x)) for x in messages)
    }
    configs = [json.loads(packet.payload) for packet in discovery_packets(TOPICS, "village", "a", FULL)]
    return {
        config["name"]: jinja.from_string(config["value_template"]).render(
            value_json=sent[config["state_topic"]]
        )
        for config in configs
        if config["state_topic"] in sent
    }


def test_sensors_show_the_reading_and_the_running_slot():
    band = m.Band(low=[0, 0], mid=[1, 2], high=[3, 3])
    ahead = {"time": START_S, "start": START_S, "slot_minutes": 15}
    assert states(
        m.Reading(time=START_S, load_kw=1, pv_kw=4, curtailed_kw=0.5, battery_kw=2, energy_kwh=2.5),
        m.Forecast(**ahead, load_kw=band),
        m.Setpoints(**ahead, sequence=1, expires=START_S + 1800, battery_kw=[3, -1.5]),
    ) == {
        "Load": "1.0",
        "PV": "4.0",
        "Grid": "-0.5",
        "Battery power": "2.0",
        "Stored energy": "2.5",
        "Charge": "25.0",
        "Mode": "plan",
        "Warning": "OK",
        "Load forecast": "2.0",
        "PV forecast": "None",
        "Battery setpoint": "-1.5",
        "PV limit": "None",
    }


def test_what_is_not_known_shows_as_unknown():
    shown = states(m.Reading(time=START_S, mode="fallback", warnings=["meter: no answer"]))
    assert set(shown.values()) == {"None", "fallback", "meter: no answer"}


def test_an_expired_plan_that_the_broker_retained_is_not_shown():
    ahead = {"time": START_S, "start": START_S, "slot_minutes": 15, "sequence": 1}
    plan = m.Setpoints(**ahead, expires=START_S + 1000, battery_kw=[3, 3], pv_limit_kw=[2, 2])
    assert states(plan) == {"Battery setpoint": "None", "PV limit": "None"}


def test_every_sensor_expires_but_not_between_two_messages():
    for packet in discovery_packets(TOPICS, "village", "a", FULL):
        config = json.loads(packet.payload)
        between_s = 5 if config["state_topic"] == TOPICS.topic(m.Reading, "a") else 900
        assert between_s < config["expire_after"] < 1200


def test_sensors_for_what_a_site_lacks_are_removed():
    packets = discovery_packets(TOPICS, "village", "a", m.Description(slot_minutes=15))
    kept = {packet.topic.split("/")[3] for packet in packets if packet.payload}
    assert kept == {"load", "grid", "mode", "warning", "load_forecast"}
    assert all(packet.retain for packet in packets)


NAMES = st.tuples(*[st.text("a_/#å", min_size=1, max_size=3)] * 2)


@given(NAMES, NAMES)
def test_a_sites_topics_are_valid_and_match_only_its_own_filter(mine, other):
    topic = discovery_packets(TOPICS, *mine, FULL)[0].topic
    assert re.fullmatch(r"homeassistant/sensor/[A-Za-z0-9_-]+/[a-z_]+/config", topic)
    assert topic_matches_sub(discovery_filter(*mine), topic)
    assert topic_matches_sub(discovery_filter(*other), topic) == (mine == other)


def test_each_control_sends_a_wish_that_the_agent_takes_and_then_shows_it():
    car, now = "Ann's {{car}}", datetime.fromtimestamp(START_S, UTC)  # 15:15
    description = FULL.model_copy(update={"loads": [LoadDescription(id=car, kind="car", max_kw=7)]})
    controls = json.loads(controls_packet(TOPICS, "village", "a", description).payload)["components"]
    by_name = {control["name"].replace(car, "Car"): control for control in controls.values()}
    book = WishBook(Database(None), BATTERY.rating(), {car: frozenset({"ready", "boost"})})
    jinja = Environment(undefined=StrictUndefined)
    jinja.filters["as_local"] = lambda moment: moment
    jinja.globals |= {"now": lambda: now, "timedelta": timedelta, "as_datetime": datetime.fromisoformat}
    jinja.globals["today_at"] = lambda clock: datetime.fromisoformat(f"{now.date()}T{clock}Z")

    def shown(name, template="value_template"):
        reading = m.Reading(time=START_S, wishes=book.wishes).model_dump(mode="json")
        return jinja.from_string(by_name[name][template]).render(value_json=reading)

    def choose(name, value):
        this = {"attributes": json.loads(shown(name, "json_attributes_template"))}
        payload = by_name[name].get(f"payload_{value}".lower())
        payload = payload or jinja.from_string(by_name[name]["command_template"]).render(
            value=value, this=this
        )
        book.hear(Wish.model_validate_json(payload, extra="forbid"), START_S)
        return shown(name)

    for name in ("Pause", "Away", "Hold battery", "Charge battery now", "Boost Car"):
        assert [choose(name, value) for value in ("ON", "OFF")] == ["ON", "OFF"]
    assert [choose("Backup reserve", value) for value in (40, 0)] == ["40.0", "0"]
    assert (choose("Car energy to add", 33), choose("Car ready by", "06:30")) == ("33.0", "06:30")
    (wish,) = book.wishes
    assert (wish.energy_kwh, wish.until, wish.by) == (33, from_iso("2025-06-16T06:30Z"), "Home Assistant")
    assert (choose("Car ready by", "Not set"), book.wishes) == ("Not set", [])
