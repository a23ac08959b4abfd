"""Setting a simulation up, running it, and taking it down again."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from airobe_core import messages as m
from airobe_core.errors import InputError, RunError
from airobe_core.link import BrokerSettings, Link
from airobe_core.topics import Packet, Topics
from airobe_testbed.broker import LocalBroker
from airobe_testbed.loop.accounts import account
from airobe_testbed.loop.conductor import Conductor
from airobe_testbed.loop.connections import Connections
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.endpoint import Endpoint
from airobe_testbed.loop.faults import Fault
from airobe_testbed.loop.hosts import Hosts, share_out
from airobe_testbed.loop.mqtt_stage import MqttStage
from airobe_testbed.loop.outside import Outside
from airobe_testbed.progress import progress
from airobe_testbed.runs import Run
from airobe_testbed.scenario import Scenario

CONNECT_PATIENCE_S = 5


def simulate(
    scenario: Scenario,
    strategy: Strategy,
    count: int,
    connections: Connections,
    log_dir: Path,
    faults: Sequence[Fault] = (),
    external: Sequence[str] = (),
    speed: float | None = None,
    paced_from_s: float = 0,
) -> Run:
    topics = Topics(scenario.spec.name)
    _check_influx(connections)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="airobe-")))
        own_broker = None
        if connections.broker_url is None:
            own_broker = stack.enter_context(LocalBroker(folder / "broker"))
            update = {"broker_url": own_broker.settings.url, "own_broker": True}
            if any(fault.kind == "kill-broker" for fault in faults):
                update["cue_url"] = stack.enter_context(LocalBroker(folder / "cues")).settings.url
            connections = connections.model_copy(update=update)
        else:
            _clear_earlier_run(connections.broker(), topics, set(external))
        killed = {fault.site for fault in faults if fault.kind == "kill-agent" and fault.site}
        local = share_out([site for site in scenario.site_ids if site not in external], killed)
        hosts = stack.enter_context(closing(Hosts(scenario, connections, local, folder / "state", log_dir)))
        outside = None
        if external:
            print(f"waiting at {connections.broker_url} for agents: {', '.join(external)}", file=sys.stderr)
            outside = stack.enter_context(closing(Outside(connections.broker(), topics, scenario, external)))
            outside.keep_only(hosts.admit_fleets(set(external), outside.joined))
            if struck := [fault for fault in faults if fault.site in outside.sites]:
                raise InputError(
                    f"--faults: {struck[0].kind} cannot reach {struck[0].site}, an outside agent"
                )
        conductor = Conductor(
            scenario, count, MqttStage(hosts, outside, own_broker, strategy, speed, paced_from_s)
        )
        with progress(f"{scenario.spec.name} over MQTT", count) as advance:
            conductor.play(faults, advance)
    for warning in conductor.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    fault_costs = []
    if faults:
        from airobe_testbed.loop.backtest import fault_costs as replay  # loads the forecaster and the planner

        fault_costs = replay(scenario, strategy, count, faults)
    return account(conductor, strategy.control, fault_costs)


def _check_influx(connections: Connections) -> None:
    if settings := connections.influx():
        from airobe_coordinator.influx.recorder import Recorder

        with closing(Recorder(settings, None)) as recorder:
            if problems := [text for fine, text in recorder.check() if not fine]:
                raise InputError(f"--influx-url {settings.url}: {problems[0]}")


def _clear_earlier_run(broker: BrokerSettings, topics: Topics, external: set[str]) -> None:
    """Its retained plans and forecasts would be from this run's future. A live community is left alone."""
    with Link(broker, topics.client_id("probe")) as probe:
        if not probe.wait_connected(CONNECT_PATIENCE_S):
            raise InputError(f"--broker {broker.url}: {probe.problem}")
    with closing(Endpoint(broker, topics, "sweeper", [f"{topics.prefix}/#"])) as endpoint:
        endpoint.connect()
        places = {packet: topics.locate(packet.topic) for packet in endpoint.receive(set()) if packet.payload}
        found = {packet: place for packet, place in places.items() if place}
        for packet, (_, channel) in found.items():
            if channel.message is m.CoordinatorStatus and b'"online"' in packet.payload:
                raise RunError(
                    f"{broker.url}: a coordinator is online at {packet.topic}; stop it, or give the "
                    "scenario another name"
                )
        for packet, (site, channel) in found.items():
            if channel.retain and not (site in external and channel.message in (m.Description, m.Status)):
                endpoint.publish(Packet(packet.topic, b"", retain=True))
        endpoint.hand_over()
