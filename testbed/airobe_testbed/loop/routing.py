"""Who gets a message, and in which order: the same on every stage, so that all give the same run."""

from collections.abc import Iterable

from airobe_core.messages import CoordinatorStatus
from airobe_core.topics import CHANNELS, Envelope, channel_of

_RANKS = {channel.message: rank for rank, channel in enumerate(CHANNELS)}


def receivers(envelope: Envelope, nodes: Iterable[str | None]) -> list[str | None]:
    """Sites by id, and None for the coordinator. Broadcasts go to the sites among `nodes`."""
    route = channel_of(envelope.message).route
    if route == "from-site" or isinstance(envelope.message, CoordinatorStatus):
        return [None]
    return [envelope.site] if route == "to-site" else [node for node in nodes if node]


def in_order(envelopes: Iterable[Envelope]) -> list[Envelope]:
    """A broker keeps the order within a topic only."""
    return sorted(envelopes, key=lambda envelope: (_RANKS[type(envelope.message)], envelope.site or ""))
