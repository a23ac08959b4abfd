"""A process that runs some agents, or the coordinator, when the conductor calls."""

import logging
import os
import signal
import sys
import threading
import time
from contextlib import closing, suppress
from typing import Protocol

from airobe_core.cli import log_to_stderr
from airobe_core.errors import InputError, RunError
from airobe_core.link import Link
from airobe_core.topics import Packet, Topics
from airobe_testbed.loop import wire
from airobe_testbed.loop.connections import HostPlan
from airobe_testbed.scenario import Scenario, load_scenario

log = logging.getLogger(__name__)

IDLE_S = 0.2


class Guests(Protocol):
    def answer(self, call: wire.Call) -> wire.Reply: ...

    def idle(self) -> None: ...

    def close(self) -> None: ...


def serve(plan: HostPlan, scenario: Scenario) -> None:
    """Until the conductor ends the run."""
    topics = Topics(scenario.spec.name)
    mine = {kind: wire.topic(topics, kind, plan.name) for kind in ("hello", "call", "reply")}
    hello = wire.Hello(sites=plan.sites, fingerprint=scenario.fingerprint).model_dump_json().encode()
    gone = wire.Reply(number=-1, error="it has stopped").model_dump_json().encode()
    broker, client_id = plan.connections.broker(for_cues=True), topics.client_id(f"host-{plan.name}")
    link = Link(broker, client_id, [mine["call"]], will=Packet(mine["reply"], gone))
    with closing(_guests(plan, scenario)) as guests, link:
        answered, greeted_s = 0, 0.0
        while True:
            packets: list[Packet] = []
            link.poll(IDLE_S, packets.append)
            for packet in packets:
                if packet.topic != mine["call"]:
                    continue
                call = wire.Call.model_validate_json(packet.payload)
                if call.phase == "end":
                    return
                if call.number > answered:
                    answered = call.number
                    link.publish(Packet(mine["reply"], _answer(guests, call).model_dump_json().encode()))
            if not answered and time.monotonic() - greeted_s > IDLE_S:
                greeted_s = time.monotonic() if link.publish(Packet(mine["hello"], hello)) else 0.0
            guests.idle()


def _answer(guests: Guests, call: wire.Call) -> wire.Reply:
    try:
        return guests.answer(call)
    except (InputError, RunError) as error:
        return wire.Reply(number=call.number, error=str(error))


def _guests(plan: HostPlan, scenario: Scenario) -> Guests:
    # Imported here, so that each process loads only LightGBM or only Pyomo.
    if plan.sites:
        from airobe_testbed.loop.hosted_sites import HostedSites

        return HostedSites(plan, scenario)
    from airobe_testbed.loop.hosted_coordinator import HostedCoordinator

    return HostedCoordinator(plan, scenario)


def _end_with_parent() -> None:
    """Our stdin is a pipe from the conductor, and closes however that ends."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    log_to_stderr()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    host_plan = HostPlan.model_validate_json(sys.argv[1])
    with suppress(KeyboardInterrupt):
        serve(host_plan, load_scenario(host_plan.scenario, host_plan.changes))
