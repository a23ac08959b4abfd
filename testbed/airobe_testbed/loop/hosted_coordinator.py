"""The coordinator in a host process, with its InfluxDB recorder and its dashboard."""

import socket
from contextlib import ExitStack

from airobe_coordinator.config.dashboard import DashboardSettings
from airobe_coordinator.daemon.order_topics import OrderTopics
from airobe_coordinator.daemon.services import Services
from airobe_core.topics import Envelope, Topics
from airobe_testbed.loop import wire
from airobe_testbed.loop.connections import HostPlan
from airobe_testbed.loop.coordinator_node import CoordinatorNode
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.endpoint import Endpoint
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.loop.routing import receivers
from airobe_testbed.processes import LOOPBACK
from airobe_testbed.scenario import Scenario

DRAIN_S = 30


class HostedCoordinator:
    def __init__(self, plan: HostPlan, scenario: Scenario) -> None:
        self._plan, self._scenario = plan, scenario
        self._topics = Topics(scenario.spec.name)
        self._influx = plan.connections.influx()
        port = plan.connections.dashboard_port
        links_file = plan.connections.links_file or plan.state_dir / "links.json"
        dashboard = None if port is None else DashboardSettings(port=port, links_file=links_file)
        self._orders = OrderTopics(self._topics)
        self._stack = ExitStack()
        self._services = self._stack.enter_context(
            Services(self._influx, dashboard, plan.state_dir / "coordinator")
        )
        # Bound but not listening: during `cut-influx` the recorder is pointed here, and really refused.
        self._dead_end = self._stack.enter_context(socket.socket())
        self._dead_end.bind((LOOPBACK, 0))
        self._influx_is_cut = False
        self._running: tuple[CoordinatorNode, Endpoint] | None = None
        self._now_s = 0.0
        self._mid_slot = False

    def answer(self, call: wire.Call) -> wire.Reply:
        node, endpoint = self._running = self._running or self._start(call)
        if call.phase == "hand-over":
            endpoint.hand_over()
        if call.phase == "impose":
            conditions = call.conditions or Conditions()
            self._cut_influx(bool(conditions.on("cut-influx")))
            if conditions.linked(None) and not endpoint.linked:
                node.coordinator.reconnected()
            endpoint.impose(conditions.linked(None), call.broker_is_down)
        if call.phase not in ("announce", "step", "confirm", "drain"):
            return wire.Reply(number=call.number)
        # By topic, which puts a site's description before the rest, and keeps the order within each.
        for packet in sorted(endpoint.receive({digest for _, digest in call.expect}), key=lambda p: p.topic):
            if packet.topic in self._orders.subscriptions:
                for answer in self._orders.hear(node.coordinator, packet, call.time_s):
                    endpoint.publish(answer)
            else:
                node.coordinator.hear_packet(packet, call.time_s)
        said, report = node.perform(call.phase, call.time_s)
        sent: wire.Deliveries = []
        for envelope in said if endpoint.linked else []:
            endpoint.publish(packet := self._topics.encode(envelope))
            sent += [(site, wire.digest(packet)) for site in receivers(envelope, self._scenario.site_ids)]
        if call.phase == ("step" if self._scenario.in_steps else "confirm"):
            self._now_s = call.time_s
            self._show()
        if call.phase == "drain" and (recorder := self._services.recorder):
            recorder.drain(DRAIN_S)
            report.influx_undelivered, report.warnings = (
                recorder.pending + recorder.dropped,
                recorder.warnings,
            )
        self._mid_slot = call.phase in ("announce", "step") and not self._scenario.in_steps
        return wire.Reply(number=call.number, coordinator=report, sent=sent)

    def idle(self) -> None:
        if self._now_s and not self._mid_slot:
            self._show()

    def close(self) -> None:
        self._stack.close()

    def _start(self, call: wire.Call) -> tuple[CoordinatorNode, Endpoint]:
        record = self._services.record
        state_dir = self._plan.state_dir / "coordinator"
        node = CoordinatorNode(self._scenario, call.strategy or Strategy(), state_dir, call.time_s, record)
        will = self._topics.encode(
            Envelope(None, node.coordinator.election.status(call.time_s, online=False))
        )
        broker = self._plan.connections.broker()
        subscriptions = [*self._topics.for_coordinator(), *self._orders.subscriptions]
        endpoint = Endpoint(broker, self._topics, "coordinator", subscriptions, will)
        self._stack.callback(node.coordinator.close)
        self._stack.callback(endpoint.close)
        return node, endpoint

    def _cut_influx(self, cut: bool) -> None:
        if self._influx and cut != self._influx_is_cut:
            dead_url = f"http://{LOOPBACK}:{self._dead_end.getsockname()[1]}"
            self._services.record_to(self._influx.model_copy(update={"url": dead_url} if cut else {}))
            self._influx_is_cut = cut

    def _show(self) -> None:
        if self._running:
            node, endpoint = self._running
            lost = [] if endpoint.linked else ["broker: the connection was lost"]
            self._services.show(node.coordinator, self._now_s, lost, endpoint.linked)
