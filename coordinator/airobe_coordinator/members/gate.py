"""The way in for packets: one site's flood or rubbish stops here."""

from airobe_coordinator.members.roster import MAX_SITES, Roster
from airobe_core.messages import Description
from airobe_core.topics import BadMessage, Envelope, Packet, Topics

# An agent sends at most a reading, an ack and a sample a second, and more only to catch up.
MESSAGES_PER_S = 10
BURST = 200
BYTES_PER_MESSAGE = 16 * 1024  # a larger one counts as several


class Gate:
    def __init__(self, topics: Topics, roster: Roster) -> None:
        self._topics = topics
        self._roster = roster
        self._buckets: dict[str | None, tuple[float, float]] = {}  # tokens, and when they were counted

    def admit(self, packet: Packet, now_s: float) -> Envelope | None:
        place = self._topics.locate(packet.topic)
        if place is None:
            return None
        site, channel = place
        cost = 1 + min(len(packet.payload), channel.max_bytes) // BYTES_PER_MESSAGE
        if not self._pay(site, cost, now_s):
            self._roster.refuse(site, "flooding", f"over {MESSAGES_PER_S} messages a second", now_s)
            return None
        if site and channel.message is Description and not packet.payload:
            self._roster.forget(site)
            return None
        try:
            return self._topics.parse(site, channel, packet.payload)
        except BadMessage as error:
            self._roster.refuse(site, error.kind, str(error), now_s)
            return None

    def _pay(self, site: str | None, cost: int, now_s: float) -> bool:
        if site not in self._buckets and len(self._buckets) > MAX_SITES:
            self._buckets.clear()
        tokens, counted_s = self._buckets.get(site, (BURST, now_s))
        tokens = min(BURST, tokens + max(now_s - counted_s, 0) * MESSAGES_PER_S)
        self._buckets[site] = (tokens - cost * (tokens >= cost), now_s)
        return tokens >= cost
