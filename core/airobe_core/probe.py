"""Finding out what a broker lets an account do, without disturbing the daemon that uses it.

A broker drops a forbidden message without a word, so the only proof of a right is a message that arrives.
"""

import logging
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

from airobe_core import link as link_module
from airobe_core import messages as m
from airobe_core.errors import RunError
from airobe_core.findings import Finding
from airobe_core.link import BrokerSettings, Link
from airobe_core.topics import CHANNELS, BadMessage, Packet, Topics

# A broker that takes the username as the client id allows one connection for each account. So a
# daemon's account has a twin with this suffix, the same password and the same rights.
TWIN_SUFFIX = "@check"
CONNECT_S = 8.0
ECHO_S = 3.0
_NO_SITE = "=check"  # not a valid id, so no agent listens there


class LoginRefused(RunError):
    """The broker does not take this username and password."""


@contextmanager
def visit(broker: BrokerSettings, subscriptions: Sequence[str] = ()) -> Iterator[Link]:
    """A short connection under a client id of its own, or a RunError that says why there is none."""
    link = Link(broker, f"airobe-visit-{secrets.token_hex(4)}", subscriptions)
    untried, deadline_s = link.problem, time.monotonic() + CONNECT_S
    level = link_module.log.level
    link_module.log.setLevel(logging.ERROR)  # the caller reports the outcome
    try:
        with link:
            while not link.wait_connected(0.02):
                if (problem := link.problem) and problem != untried and not link.refused:
                    raise (LoginRefused if "login" in problem else RunError)(f"{broker.url}: {problem}")
                if time.monotonic() > deadline_s:
                    raise RunError(
                        f"{broker.url}: no MQTT answer; check the port, and mqtt:// against mqtts://"
                    )
            yield link
    finally:
        link_module.log.setLevel(level)


@contextmanager
def visit_beside(broker: BrokerSettings, subscriptions: Sequence[str]) -> Iterator[Link]:
    """A visit with a daemon's login: as its twin where there is one, which does not evict it."""
    with ExitStack() as stack:
        try:
            link = stack.enter_context(visit(_twin_of(broker) if broker.username else broker, subscriptions))
        except LoginRefused:
            link = stack.enter_context(visit(broker, subscriptions))
        yield link


def _twin_of(broker: BrokerSettings) -> BrokerSettings:
    return broker.model_copy(update={"username": f"{broker.username}{TWIN_SUFFIX}"})


def probe_access(
    broker: BrokerSettings, topics: Topics, site: str | None, members: Iterable[str] = ()
) -> list[Finding]:
    """Try the connection and the rights of a site's agent, or with no site those of the coordinator.

    `members` are the ids of the sites that a coordinator expects.
    """
    dotted = sorted(name for name in ([site] if site else members) if "." in name)
    try:
        trial = _try_twin(broker, topics, site, dotted) or _Trial(topics, site, dotted).run(broker)
    except RunError as error:
        return [(False, str(error))]
    security = "with TLS" if broker.tls else "without TLS"
    login = f"as {broker.username}" if broker.username else "anonymously"
    return [(True, f"{broker.url}: connected {security}, {login}"), trial.writing(), trial.reading()]


def _try_twin(broker: BrokerSettings, topics: Topics, site: str | None, dotted: list[str]) -> "_Trial | None":
    """The twin's findings, unless it sees the daemon is away: then the account itself is a better witness."""
    if broker.username:
        with suppress(LoginRefused):
            trial = _Trial(topics, site, dotted).run(_twin_of(broker))
            if trial.unanswered or trial.is_online(site):
                return trial
    return None


@dataclass
class _Trial:
    topics: Topics
    site: str | None
    dotted: list[str]  # the ids with a dot, which some brokers cannot carry
    refused: list[str] = field(default_factory=list)
    dots_rewritten: bool = False
    retained: dict[str, Packet] = field(default_factory=dict)
    live: set[str] = field(default_factory=set)
    unanswered: set[Packet] = field(default_factory=set)
    sent: int = 0

    def run(self, broker: BrokerSettings) -> "_Trial":
        own = self._own_topics()
        heard = self._needed_topics()
        with visit(broker, sorted({*own, *heard, self.topics.topic(m.CoordinatorStatus)})) as link:
            self.refused = link.refused
            # An empty message means nothing to a daemon, and without the retain flag it clears nothing.
            # Only an empty description has a meaning, so that one is repeated as it stands.
            description = self.topics.topic(m.Description, self.site)
            self._send(link, [Packet(topic, b"") for topic in own if topic != description])
            if self.site and description in self.retained:
                self._send(link, [Packet(description, self.retained[description].payload)])
        return self

    def is_online(self, site: str | None) -> bool:
        status = self._retained(m.Status if site else m.CoordinatorStatus, site)
        return isinstance(status, m.Status | m.CoordinatorStatus) and status.state == "online"

    def writing(self) -> Finding:
        if self.dots_rewritten:
            community = self.topics.prefix.rpartition("/")[2]
            names = ", ".join(name for name in (community, *self.dotted) if "." in name)
            return False, (
                f"the broker turns a dot in a topic into a slash, as RabbitMQ does; rename {names}"
            )
        if unproven := sorted({packet.topic for packet in self.unanswered}.intersection(self.refused)):
            return False, (
                f"cannot prove the right to publish, as the broker refused the subscription to "
                f"{', '.join(unproven)}; for this check, let its ACL read that too"
            )
        if not self.unanswered:
            return True, f"may publish: test messages on {self.sent} topics came back"
        denied = ", ".join(sorted(packet.topic for packet in self.unanswered))
        return False, (
            f"the broker silently drops messages on {denied}; check that the names in this file are the "
            "account's, and that the broker's ACL lets it write and read these topics"
        )

    def reading(self) -> Finding:
        if refused := [topic for topic in self._needed_topics() if topic in self.refused]:
            return (
                False,
                f"the broker refused the subscription to {', '.join(refused)}; let its ACL read that",
            )
        heard = {*self.retained, *self.live}
        if self.site is None:
            places = [self.topics.locate(topic) for topic in heard]
            if sites := {place[0] for place in places if place and place[1].route == "from-site"}:
                return True, f"may subscribe: hears {len(sites)} site(s)"
            return True, f"no site heard yet; if an agent runs, let the ACL read {self.topics.prefix}/sites/#"
        setpoints = self.topics.topic(m.Setpoints, self.site)
        if setpoints in heard:
            return True, "may subscribe: setpoints arrive"
        description = self._retained(m.Description, self.site)
        has_battery = isinstance(description, m.Description) and description.battery is not None
        if has_battery and self.is_online(None) and self.is_online(self.site):
            return False, (
                "the agent and the coordinator run, but no setpoints arrive; if a slot has passed "
                f"and the coordinator has prices, let the ACL read {setpoints}"
            )
        return (
            True,
            f"no setpoints yet; if the coordinator is planning for this site, let the ACL read {setpoints}",
        )

    def _needed_topics(self) -> list[str]:
        return self.topics.for_agent(self.site) if self.site else self.topics.for_coordinator()

    def _own_topics(self) -> list[str]:
        own = [channel for channel in CHANNELS if (channel.route == "from-site") == bool(self.site)]
        site = self.site or (f"{_NO_SITE}.dot" if self.dotted else _NO_SITE)
        return [self.topics.topic(channel.message, site) for channel in own]

    def _send(self, link: Link, packets: list[Packet]) -> None:
        self.sent += len(packets)
        self.unanswered.update(packets)
        for packet in packets:
            link.publish(packet)
        listen(link, self._hear, ECHO_S, until=lambda: self.unanswered.isdisjoint(packets))

    def _hear(self, packet: Packet) -> None:
        if packet.retain:
            self.retained[packet.topic] = packet
            return
        self.unanswered.discard(Packet(packet.topic, packet.payload))
        rewritten = {
            sent for sent in self.unanswered if sent.topic.replace(".", "/") == packet.topic != sent.topic
        }
        self.unanswered -= rewritten
        self.dots_rewritten |= bool(rewritten)
        if packet.payload:
            self.live.add(packet.topic)

    def _retained(self, kind: type[m.Message], site: str | None) -> m.Message | None:
        packet = self.retained.get(self.topics.topic(kind, site))
        try:
            envelope = packet and self.topics.decode(packet)
        except BadMessage:
            return None
        return envelope.message if envelope else None


def listen(link: Link, hear: Callable[[Packet], None], timeout_s: float, until: Callable[[], bool]) -> None:
    deadline_s = time.monotonic() + timeout_s
    while not until() and time.monotonic() < deadline_s:
        link.poll(0.05, hear)
