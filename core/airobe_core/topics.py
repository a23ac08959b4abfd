"""The topic tree, and the way between messages and MQTT packets."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple
from urllib.parse import quote, unquote

from pydantic import TypeAdapter, ValidationError

from airobe_core import messages as m
from airobe_core.fields import Name
from airobe_core.wishes import Wish

ROOT = "airobe/v1"
KIB = 1024
MAX_TOPIC = 2_000  # room for two names of 64 characters, however they are encoded
Route = Literal["from-site", "to-site", "broadcast"]


@dataclass(frozen=True)
class Channel:
    leaf: str
    message: type[m.Message]
    route: Route
    retain: bool
    max_bytes: int
    qos: int = 1


CHANNELS = (
    Channel("description", m.Description, "from-site", retain=True, max_bytes=4 * KIB),
    Channel("status", m.Status, "from-site", retain=True, max_bytes=4 * KIB),
    Channel("reading", m.Reading, "from-site", retain=False, max_bytes=16 * KIB, qos=0),
    Channel("telemetry", m.Telemetry, "from-site", retain=False, max_bytes=256 * KIB),
    Channel("forecast", m.Forecast, "from-site", retain=True, max_bytes=64 * KIB),
    Channel("ack", m.Ack, "from-site", retain=False, max_bytes=4 * KIB),
    Channel("setpoints", m.Setpoints, "to-site", retain=True, max_bytes=32 * KIB),
    Channel("receipt", m.Receipt, "to-site", retain=False, max_bytes=4 * KIB, qos=0),
    Channel("wish", Wish, "to-site", retain=False, max_bytes=4 * KIB),
    Channel("weather", m.Weather, "broadcast", retain=True, max_bytes=256 * KIB),
    Channel("weather-history", m.WeatherHistory, "broadcast", retain=True, max_bytes=1024 * KIB),
    Channel("coordinator", m.CoordinatorStatus, "broadcast", retain=True, max_bytes=4 * KIB),
    Channel("clock", m.Clock, "broadcast", retain=False, max_bytes=4 * KIB),
)
_BY_MESSAGE = {channel.message: channel for channel in CHANNELS}
_BY_LEAF = {channel.leaf: channel for channel in CHANNELS}
_NAME: TypeAdapter[str] = TypeAdapter(Name)


class Envelope(NamedTuple):
    """A message and the site that it is from or for; None for a broadcast."""

    site: str | None
    message: m.Message


class Packet(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False


class BadMessage(Exception):
    def __init__(self, site: str | None, kind: Literal["malformed", "oversized"], detail: str) -> None:
        super().__init__(detail)
        self.site = site
        self.kind = kind


def channel_of(message: m.Message) -> Channel:
    return _BY_MESSAGE[type(message)]


@lru_cache(maxsize=32_768)
def level(name: str) -> str:
    """A name as one topic level: percent-encoded, so that / + and # stay text."""
    return quote(name, safe="")


class Topics:
    def __init__(self, community: str) -> None:
        self.prefix = f"{ROOT}/{level(community)}"

    def topic(self, message: type[m.Message], site: str | None = None) -> str:
        """The topic of a kind of message. Without a site, a filter for every site's."""
        channel = _BY_MESSAGE[message]
        if channel.route == "broadcast":
            return f"{self.prefix}/{channel.leaf}"
        return f"{self.prefix}/sites/{'+' if site is None else level(site)}/{channel.leaf}"

    def orders(self, leaf: str) -> str:
        """A topic between the operator and the coordinator, which no site may use."""
        return f"{self.prefix}/orders/{leaf}"

    def client_id(self, role: str) -> str:
        return f"airobe-{self.prefix.removeprefix(ROOT + '/')}-{level(role)}"

    def for_agent(self, site: str) -> list[str]:
        return [
            self.topic(kind, site) for kind in (m.WeatherHistory, m.Weather, m.Setpoints, m.Receipt, Wish)
        ]

    def for_coordinator(self) -> list[str]:
        heard = [channel.message for channel in CHANNELS if channel.route == "from-site"]
        return [self.topic(kind) for kind in (*heard, Wish, m.CoordinatorStatus)]

    def encode(self, envelope: Envelope) -> Packet:
        channel = channel_of(envelope.message)
        payload = envelope.message.model_dump_json().encode()
        return Packet(self.topic(channel.message, envelope.site), payload, channel.qos, channel.retain)

    def locate(self, topic: str) -> tuple[str | None, Channel] | None:
        """The site and channel of a topic, or None if it is not one of the protocol's."""
        if len(topic) > MAX_TOPIC or not topic.startswith(f"{self.prefix}/"):
            return None
        site = None
        match topic[len(self.prefix) + 1 :].split("/"):
            case ["sites", encoded, leaf]:
                site = unquote(encoded)
                if level(site) != encoded:  # one spelling only, or one site could pose as another
                    return None
            case [leaf]:
                pass
            case _:
                return None
        channel = _BY_LEAF.get(leaf)
        if channel is None or (channel.route == "broadcast") != (site is None):
            return None
        return site, channel

    def decode(self, packet: Packet) -> Envelope | None:
        """None for a topic that is not ours and for an empty payload, which only clears a retained one."""
        place = self.locate(packet.topic)
        return self.parse(*place, packet.payload) if place else None

    def parse(self, site: str | None, channel: Channel, payload: bytes) -> Envelope | None:
        if not payload:
            return None
        if len(payload) > channel.max_bytes:
            raise BadMessage(site, "oversized", f"{channel.leaf} is over {channel.max_bytes} bytes")
        try:
            if channel.message is m.Description:
                _NAME.validate_python(site)
            return Envelope(site, channel.message.model_validate_json(payload))
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            where = ".".join(str(part) for part in (channel.leaf, *first["loc"]))
            raise BadMessage(site, "malformed", f"{where}: {first['msg']}"[:200]) from None
