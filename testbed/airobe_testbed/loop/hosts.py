"""The conductor's side of the host processes: starting, killing and calling them."""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pydantic import ValidationError

from airobe_core.errors import InputError, RunError
from airobe_core.link import Link
from airobe_core.topics import Packet, Topics
from airobe_testbed.loop import wire
from airobe_testbed.loop.connections import Connections, HostPlan
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.processes import spawn, stop
from airobe_testbed.scenario import Scenario

COORDINATOR = "coordinator"
MAX_AGENTS_A_HOST = 250  # paho's select() fails beyond about 330 clients in a process
MAX_SHARED_HOSTS = 4  # unless there are more agents than they can hold
JOIN_PATIENCE_S = 600


def share_out(sites: Sequence[str], killed: set[str]) -> dict[str, list[str]]:
    """Sites by host. An agent that is to be killed gets a process to itself."""
    shared = [site for site in sites if site not in killed]
    count = max(min(os.cpu_count() or 1, MAX_SHARED_HOSTS), math.ceil(len(shared) / MAX_AGENTS_A_HOST))
    groups = [*(shared[first::count] for first in range(count)), *([s] for s in sites if s in killed)]
    return {f"agents-{number}": group for number, group in enumerate(filter(None, groups), 1)}


class Hosts:
    def __init__(
        self,
        scenario: Scenario,
        connections: Connections,
        local: Mapping[str, list[str]],
        state_dir: Path,
        log_dir: Path,
    ) -> None:
        self._scenario, self._connections = scenario, connections
        self._state_dir, self._log_dir = state_dir, log_dir
        self._topics = topics = Topics(scenario.spec.name)
        self._local = {COORDINATOR: [], **local}
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._hellos: dict[str, wire.Hello] = {}
        self._replies: dict[str, wire.Reply] = {}
        self._number = 0
        self.alive: dict[str, list[str]] = {}  # each host's sites
        filters = [wire.topic(topics, "hello", None), wire.topic(topics, "reply", None)]
        self._link = Link(connections.broker(for_cues=True), topics.client_id("conductor"), filters).open()

    def admit_fleets(self, external: set[str], joined_alone: Callable[[str], bool]) -> set[str]:
        """Wait until each external site has an agent. Returns the sites that no fleet runs."""
        deadline_s = time.monotonic() + JOIN_PATIENCE_S
        left = set(external)
        while missing := sorted(site for site in left if not joined_alone(site)):
            if time.monotonic() > deadline_s:
                raise RunError(f"no agent came for {', '.join(missing)}; start one, or leave out --external")
            self._link.poll(0.1, self._hear)
            for name, hello in self._hellos.items():
                if name not in self.alive and left.intersection(hello.sites):
                    if hello.fingerprint != self._scenario.fingerprint:
                        raise InputError(
                            f"{name} has another scenario or version of airobe; give it the same"
                        )
                    if others := set(hello.sites) - left:
                        raise InputError(f"{name} also runs {min(others)}; pass each site once to --external")
                    self.alive[name] = hello.sites
                    left -= set(hello.sites)
        return left

    def kill_and_start(self, conditions: Conditions) -> None:
        for name, sites in self._local.items():
            if not conditions.dead(sites[0] if sites else None):
                if name not in self._processes:
                    self._start(name, sites)
            elif name in self._processes:
                stop(self._processes.pop(name), kill=True)
                del self.alive[name]
        self._wait(lambda: all(name in self._hellos for name in self._processes))

    def call(self, calls: Mapping[str, Mapping[str, Any]]) -> list[wire.Reply]:
        """All at once. The replies come in the order of the calls."""
        self._number += 1
        self._replies.clear()
        for name, details in calls.items():
            payload = wire.Call(number=self._number, **details).model_dump_json().encode()
            self._link.publish(Packet(wire.topic(self._topics, "call", name), payload))
        self._wait(lambda: all(name in self._replies for name in calls))
        return [self._replies[name] for name in calls]

    def close(self) -> None:
        for name in self.alive:
            end = wire.Call(number=self._number + 1, phase="end", time_s=0).model_dump_json().encode()
            if name not in self._processes:
                self._link.publish(Packet(wire.topic(self._topics, "call", name), end))
        for process in self._processes.values():
            process.terminate()
        for process in self._processes.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            stop(process, kill=True)
        self._link.close()

    def _start(self, name: str, sites: list[str]) -> None:
        scenario = self._scenario.path.resolve()
        plan = HostPlan(
            name=name,
            scenario=scenario,
            changes=dict(self._scenario.changes),
            sites=sites,
            state_dir=self._state_dir,
            connections=self._connections,
        )
        self._link.poll(0, self._hear)  # what its last life said
        self._hellos.pop(name, None)
        command = [sys.executable, "-P", "-m", "airobe_testbed.loop.host", plan.model_dump_json()]
        self._processes[name] = spawn(command, self._log_dir / f"{name}.log")
        self.alive[name] = sites

    def _wait(self, done: Callable[[], bool]) -> None:
        while not done():
            if not self._link.poll(0.2, self._hear):
                self._check_health()
            for name, reply in self._replies.items():
                if reply.error:
                    raise RunError(f"{name}: {reply.error}")

    def _check_health(self) -> None:
        for name, process in self._processes.items():
            if process.poll() is not None:
                log = self._log_dir / f"{name}.log"
                last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise RunError(f"{name} has stopped: {last_line}\nsee {log}")
        if self._number and not self._link.connected:
            raise RunError(f"{self._link.broker.url}: {self._link.problem}")

    def _hear(self, packet: Packet) -> None:
        *_, level, kind = packet.topic.split("/")
        name = unquote(level)
        with suppress(ValidationError):
            if kind == "hello":
                self._hellos[name] = wire.Hello.model_validate_json(packet.payload)
            elif kind == "reply":
                reply = wire.Reply.model_validate_json(packet.payload)
                fleet_has_gone = reply.error and name in self.alive and name not in self._local
                if reply.number == self._number or fleet_has_gone:
                    self._replies[name] = reply
