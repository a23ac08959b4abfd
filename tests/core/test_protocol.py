import json
from pathlib import Path

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from airobe_core import messages as m
from airobe_core.schemas import schemas
from airobe_core.topics import CHANNELS, BadMessage, Envelope, Packet, Topics
from support.messages import EXAMPLES, mangled_packets

TOPICS = Topics("village")
DOCS = Path(__file__).parents[2] / "docs"


def test_every_channel_has_an_example_that_survives_the_wire():
    assert {type(envelope.message) for envelope in EXAMPLES} == {channel.message for channel in CHANNELS}
    for envelope in EXAMPLES:
        assert TOPICS.decode(TOPICS.encode(envelope)) == envelope


def test_the_published_schemas_are_current():
    assert {path.name: path.read_text() for path in (DOCS / "schemas").iterdir()} == schemas(), "make schemas"


def test_the_protocol_pages_examples_are_valid():
    blocks = (DOCS / "protocol.md").read_text().split("```json\n")[1:]
    lines = [line for block in blocks for line in block.split("```")[0].strip().split("\n\n")]
    assert len(lines) >= 6
    for line in lines:
        leaf, payload = line.removeprefix("// ").split("\n", 1)
        next(c for c in CHANNELS if c.leaf == leaf).message.model_validate_json(payload, extra="forbid")


@given(st.text(min_size=1, max_size=20))
def test_any_name_stays_one_topic_level(name):
    assume(name.isprintable())
    packet = Topics(name).encode(Envelope(name, m.Status(state="online")))
    assert packet.topic.count("/") == 5 and not {"+", "#"} & set(packet.topic)
    assert Topics(name).decode(packet).site == name


def test_a_second_spelling_of_a_sites_topic_is_not_heard():
    assert TOPICS.decode(Packet("airobe/v1/village/sites/%61/status", b'{"state":"offline"}')) is None


def test_unknown_fields_are_ignored():
    packet = Packet(TOPICS.topic(m.Status, "a"), b'{"state": "online", "firmware": 7}')
    assert TOPICS.decode(packet).message == m.Status(state="online")


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"load_kw": float("nan")}, "reading.load_kw"),
        ({"load_kw": -1}, "reading.load_kw"),
        ({"battery_kw": 1e300}, "reading.battery_kw"),
        ({"time": "2025-06-02T10:00:00"}, "no zone"),
        ({"time": 1748858400}, "ISO 8601"),
        ({"padding": "x" * 20_000}, "is over"),
    ],
)
def test_a_bad_message_is_refused_with_its_place(fields, complaint):
    payload = json.dumps({"time": "2025-06-02T10:00:00Z"} | fields).encode()
    with pytest.raises(BadMessage, match=complaint):
        TOPICS.decode(Packet(TOPICS.topic(m.Reading, "a"), payload))


@settings(max_examples=500)
@given(mangled_packets(TOPICS))
def test_fuzzed_packets_are_refused_or_can_be_sent_on(packet):
    try:
        envelope = TOPICS.decode(packet)
    except BadMessage:
        return
    assert envelope is None or TOPICS.decode(TOPICS.encode(envelope)) == envelope
