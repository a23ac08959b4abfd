"""One valid message of each kind, and a fuzzer that damages them."""

import json

from hypothesis import strategies as st

from airobe_core import messages as m
from airobe_core.battery import Battery
from airobe_core.slots import HOUR_S, from_iso
from airobe_core.topics import Envelope

MIDNIGHT_S = from_iso("2025-06-02T00:00:00Z")
BATTERY = Battery(capacity_kwh=10, max_charge_kw=5, max_discharge_kw=5)
_BAND = m.Band(low=[0, 1], mid=[1, 2], high=[2, 3])


def setpoints(battery_kw, time=MIDNIGHT_S, **changes):
    start_s = time // HOUR_S * HOUR_S
    fields = {"sequence": 1, "start": start_s, "slot_minutes": 60, "expires": start_s + 2 * HOUR_S}
    return m.Setpoints(time=time, battery_kw=battery_kw, **fields | changes)


EXAMPLES = [
    Envelope("a", m.Description(slot_minutes=60, pv_peak_kw=4, curtailable=True, battery=BATTERY)),
    Envelope("a", m.Status(state="online")),
    Envelope("a", m.Reading(time=MIDNIGHT_S, load_kw=1, pv_kw=0, battery_kw=0, energy_kwh=5)),
    Envelope("a", m.Telemetry(samples=[m.Sample(time=MIDNIGHT_S - 60, seconds=60, load_kw=1, pv_kw=0)])),
    Envelope("a", m.Forecast(time=MIDNIGHT_S, start=MIDNIGHT_S, slot_minutes=60, load_kw=_BAND, pv_kw=_BAND)),
    Envelope("a", m.Ack(time=MIDNIGHT_S, sequence=1, accepted=True)),
    Envelope("a", setpoints([1, -1], pv_limit_kw=[None, 2])),
    Envelope("a", m.Wish(kind="reserve", reserve_pct=50)),
    Envelope("a", m.Receipt(first=MIDNIGHT_S, last=MIDNIGHT_S)),
    Envelope(None, m.Weather(time=MIDNIGHT_S, start=MIDNIGHT_S, temperature_c=[9, None])),
    Envelope(
        None, m.WeatherHistory(time=MIDNIGHT_S, start=MIDNIGHT_S, days=[m.WeatherDay(day="2025-06-01")])
    ),
    Envelope(None, m.CoordinatorStatus(state="offline", instance="x", started=MIDNIGHT_S, time=MIDNIGHT_S)),
    Envelope(None, m.Clock(time=MIDNIGHT_S, speed=0)),
]
_TIMES = ["1970-01-01T00:00:00Z", "2199-12-31T00:00:00Z", "0001-01-01T00:00:00+14:00", "2025-06-02T00:07:00Z"]
_VALUES = st.one_of(
    st.sampled_from([None, True, 0, 1e-12, 999, 1e6, [], {}, [0] * 201, *_TIMES]),
    st.floats(),
    st.text(max_size=5),
)


@st.composite
def mangled_packets(draw, topics):
    packet = topics.encode(draw(st.sampled_from(EXAMPLES)))
    if draw(st.integers(0, 4)) == 0:
        cut = draw(st.integers(0, len(packet.payload)))
        return packet._replace(payload=packet.payload[:cut] + draw(st.binary(max_size=4)))
    node = content = json.loads(packet.payload)
    while True:
        key = draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and draw(st.integers(0, 3))):
            node[key] = draw(_VALUES)
            return packet._replace(payload=json.dumps(content).encode())
        node = node[key]
