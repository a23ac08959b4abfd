"""Agents in a host process, each an MQTT client of its own."""

from contextlib import suppress

from airobe_core.messages import Status
from airobe_core.topics import BadMessage, Envelope, Packet, Topics, level
from airobe_testbed.loop import wire
from airobe_testbed.loop.connections import HostPlan
from airobe_testbed.loop.endpoint import Endpoint
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.loop.routing import in_order, receivers
from airobe_testbed.loop.site_node import SiteNode
from airobe_testbed.scenario import Scenario


class HostedSites:
    def __init__(self, plan: HostPlan, scenario: Scenario) -> None:
        self._plan, self._scenario = plan, scenario
        self._topics = topics = Topics(scenario.spec.name)
        self._conditions = Conditions()
        self._nodes: dict[str, SiteNode] = {}
        self._endpoints = {
            site: Endpoint(
                plan.connections.broker(),
                topics,
                f"site-{site}",
                topics.for_agent(site),
                will=topics.encode(Envelope(site, Status(state="offline"))),
            )
            for site in plan.sites
        }

    def answer(self, call: wire.Call) -> wire.Reply:
        if call.phase == "hand-over":
            for endpoint in self._endpoints.values():
                endpoint.hand_over()
        if call.phase == "impose":
            self._impose(call)
        if call.phase not in ("sense", "act", "finish", "flush"):
            return wire.Reply(number=call.number)
        expected: dict[str | None, set[int]] = {site: set() for site in self._nodes}
        for receiver, digest in call.expect:
            expected[receiver].add(digest)
        reports, sent = {}, []
        for site, node in self._nodes.items():
            endpoint = self._endpoints[site]
            inbox = [e.message for e in in_order(self._decode(site, endpoint.receive(expected[site])))]
            said, reports[site] = node.perform(
                call.phase, call.time_s, self._conditions, inbox, call.sensed.get(site)
            )
            for message in said:
                endpoint.publish(packet := self._topics.encode(Envelope(site, message)))
                sent.append((None, wire.digest(packet)))
        return wire.Reply(number=call.number, sites=reports, sent=sent)

    def idle(self) -> None:
        """Agents act only on cue."""

    def close(self) -> None:
        for endpoint in self._endpoints.values():
            endpoint.close()

    def _impose(self, call: wire.Call) -> None:
        self._conditions = conditions = call.conditions or Conditions()
        for spec in self._scenario.spec.sites:
            if (endpoint := self._endpoints.get(spec.id)) is None:
                continue
            if conditions.dead(spec.id):  # only in a fleet: the conductor gives its own hosts SIGKILL
                if killed := self._nodes.pop(spec.id, None):
                    killed.agent.close()
            elif spec.id not in self._nodes and call.strategy:
                state_dir = self._plan.state_dir / f"site-{level(spec.id)}"
                self._nodes[spec.id] = SiteNode(self._scenario, spec, call.strategy, state_dir)
            endpoint.impose(conditions.linked(spec.id), call.broker_is_down)

    def _decode(self, site: str, packets: list[Packet]) -> list[Envelope]:
        envelopes = []
        for packet in packets:
            with suppress(BadMessage):
                if (envelope := self._topics.decode(packet)) and site in receivers(envelope, [site]):
                    envelopes.append(envelope)
        return envelopes
