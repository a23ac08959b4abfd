"""Either side works with the other side of the first release, by what that wrote and by its schemas."""

import json
from pathlib import Path

import pytest
from jsonschema import validate

from airobe_core import messages as m
from airobe_core.topics import CHANNELS, Packet
from support.conversation import (
    LOAD_KW,
    START_S,
    TIMES_S,
    TOPICS,
    agent_says,
    converse,
    new_agent,
    new_coordinator,
)
from support.messages import EXAMPLES

FORMAT_1 = Path(__file__).parents[1] / "cases" / "format-1"
OLD_CHANNELS = json.loads((FORMAT_1 / "channels.json").read_text())


def recorded(now_s, *routes):
    lines = (line.split(" ", 2) for line in (FORMAT_1 / "messages.txt").read_text().splitlines())
    return [
        Packet(topic, payload.encode())
        for time_s, topic, payload in lines
        if int(time_s) == now_s and TOPICS.locate(topic)[1].route in routes
    ]


def test_an_old_agent_is_steered_confirmed_and_booked():
    coordinator, said = new_coordinator(), []
    for now_s in TIMES_S:
        for packet in recorded(now_s, "from-site"):
            coordinator.hear_packet(packet, now_s)
        said += [message for _, message in coordinator.step(now_s)]
    assert not coordinator.roster.refused
    assert next(each for each in said if type(each) is m.Setpoints).battery_kw[0] == pytest.approx(5)
    receipts = [each for each in said if type(each) is m.Receipt]
    assert receipts == [m.Receipt(first=time_s, last=time_s) for time_s in range(START_S, START_S + 180, 60)]
    assert coordinator.ledger.noted(START_S, 1).columns["grid_kwh"] == pytest.approx(LOAD_KW * 180 / 3600)


def test_an_old_coordinator_steers_an_agent_and_empties_its_outbox():
    agent, answers = new_agent(), []
    for now_s in TIMES_S:
        agent_says(agent, now_s)
        for packet in recorded(now_s, "to-site", "broadcast"):
            answers += agent.hear(TOPICS.decode(packet).message, now_s)
    assert answers and all(ack.accepted for ack in answers)
    assert (agent.command(now_s).battery_kw, agent.outbox.waiting) == (pytest.approx(5), 0)


@pytest.mark.parametrize("grid", [{}, {"sharing_fee": 0.05, "import_limit_kw": 4}])
def test_what_is_sent_today_passes_the_old_schemas(grid):
    packets = [packet for _, packet in converse(new_agent(), new_coordinator(grid=grid))]
    assert {packet.topic.rpartition("/")[2] for packet in packets} >= OLD_CHANNELS.keys() - {"clock"}
    for packet in (*packets, *map(TOPICS.encode, EXAMPLES)):
        if old := OLD_CHANNELS.get(packet.topic.rpartition("/")[2]):
            validate(json.loads(packet.payload), old["schema"])
            assert (packet.qos, packet.retain) == (old["qos"], old["retain"])


def test_no_channel_takes_more_or_less_than_it_did():
    today = {channel.leaf: channel.max_bytes for channel in CHANNELS if channel.leaf in OLD_CHANNELS}
    assert today == {leaf: old["max_bytes"] for leaf, old in OLD_CHANNELS.items()}
