"""The testbed's own channel, by which the conductor cues the processes that host agents or the coordinator.

It is private to one version of airobe. The system under test never uses it.
"""

import zlib
from typing import Literal

from airobe_core.fields import Model
from airobe_core.topics import Packet, Topics, level
from airobe_testbed.loop.cues import (
    CoordinatorPhase,
    CoordinatorReport,
    Sensed,
    SitePhase,
    SiteReport,
    Strategy,
)
from airobe_testbed.loop.faults import Conditions

Deliveries = list[tuple[str | None, int]]  # to which site, or None for the coordinator; and a packet's digest


class Hello(Model):
    """A host says this until it is first called."""

    sites: list[str]
    fingerprint: str


class Call(Model):
    number: int
    phase: Literal["hand-over", "impose", "end", SitePhase, CoordinatorPhase]
    time_s: float
    strategy: Strategy | None = None  # with "impose", as are the next two
    conditions: Conditions | None = None
    broker_is_down: bool = False
    sensed: dict[str, Sensed] = {}
    expect: Deliveries = []  # to wait for first; digests, since brokers may repeat and reorder


class Reply(Model):
    number: int
    sites: dict[str, SiteReport] = {}
    coordinator: CoordinatorReport | None = None
    sent: Deliveries = []
    error: str | None = None


def topic(topics: Topics, kind: Literal["hello", "call", "reply"], host: str | None) -> str:
    """Without a host, a filter for all."""
    return f"{topics.prefix}/testbed/hosts/{'+' if host is None else level(host)}/{kind}"


def digest(packet: Packet) -> int:
    return zlib.crc32(packet.payload, zlib.crc32(packet.topic.encode()))
