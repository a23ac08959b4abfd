"""The simulation's stage: real processes and a real broker. Faults are real too: a kill is SIGKILL."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from airobe_testbed.broker import LocalBroker
from airobe_testbed.loop import wire
from airobe_testbed.loop.cues import (
    CoordinatorPhase,
    CoordinatorReport,
    Sensed,
    SitePhase,
    SiteReport,
    Strategy,
)
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.loop.hosts import COORDINATOR, Hosts
from airobe_testbed.loop.outside import Outside


class MqttStage:
    def __init__(
        self,
        hosts: Hosts,
        outside: Outside | None,
        own_broker: LocalBroker | None,
        strategy: Strategy,
        speed: float | None,
        paced_from_s: float = 0,
    ) -> None:
        """`speed` is simulated seconds a second; without it, time runs as fast as the work allows.

        So it does before `paced_from_s`.
        """
        self._hosts, self._outside, self._own_broker = hosts, outside, own_broker
        self._strategy, self._speed, self._paced_from_s = strategy, speed, paced_from_s
        self._conditions = Conditions()
        self._under_way: defaultdict[str | None, list[int]] = defaultdict(list)  # digests, by receiver
        self._began: tuple[float, float] | None = None  # simulated and monotonic time

    def impose(self, conditions: Conditions, now_s: float) -> None:
        self._keep_pace(now_s)
        # A host answers its cue before its own connections have sent everything, and a kill would lose that.
        self._call("hand-over", now_s, {host: {} for host in self._hosts.alive})
        was_down, is_down = (
            bool(self._own_broker and c.on("kill-broker")) for c in (self._conditions, conditions)
        )
        if self._own_broker and is_down and not was_down:
            self._own_broker.stop(kill=True)
        if self._own_broker and was_down and not is_down:
            self._own_broker.start()
        self._conditions = conditions
        self._under_way = defaultdict(
            list, {k: v for k, v in self._under_way.items() if conditions.linked(k)}
        )
        self._hosts.kill_and_start(conditions)
        details = {"strategy": self._strategy, "conditions": conditions, "broker_is_down": is_down}
        self._call("impose", now_s, dict.fromkeys(self._hosts.alive, details))

    def sites(self, phase: SitePhase, now_s: float, sensed: Mapping[str, Sensed]) -> dict[str, SiteReport]:
        details = {
            host: {
                "sensed": {site: sensed[site] for site in sites if site in sensed},
                "expect": self._expected(sites),
            }
            for host, sites in self._hosts.alive.items()
            if sites
        }
        replies = self._call(phase, now_s, details)
        reports = {site: report for reply in replies for site, report in reply.sites.items()}
        if self._outside and not (self._own_broker and self._conditions.on("kill-broker")):
            expected = self._expected(list(self._outside.sites))
            theirs, sent = self._outside.perform(phase, now_s, self._speed or 0, sensed, expected)
            reports |= theirs
            self._post(sent)
        return reports

    def coordinator(self, phase: CoordinatorPhase, now_s: float) -> CoordinatorReport:
        if phase in ("announce", "step"):
            self._keep_pace(now_s)
        if COORDINATOR not in self._hosts.alive:
            return CoordinatorReport()
        (reply,) = self._call(phase, now_s, {COORDINATOR: {"expect": self._expected([None])}})
        # After the first training, which takes a while.
        if phase == "step" and self._began is None and now_s >= self._paced_from_s:
            self._began = (now_s, time.monotonic())
        return reply.coordinator or CoordinatorReport()

    def _keep_pace(self, now_s: float) -> None:
        if self._speed and self._began:
            time.sleep(max(self._began[1] + (now_s - self._began[0]) / self._speed - time.monotonic(), 0))

    def _call(self, phase: str, now_s: float, details: Mapping[str, Mapping[str, Any]]) -> list[wire.Reply]:
        replies = self._hosts.call(
            {host: {"phase": phase, "time_s": now_s, **d} for host, d in details.items()}
        )
        for reply in replies:
            self._post(reply.sent)
        return replies

    def _post(self, sent: wire.Deliveries) -> None:
        for receiver, digest in sent:
            if self._conditions.linked(receiver):
                self._under_way[receiver].append(digest)

    def _expected(self, receivers: Sequence[str | None]) -> wire.Deliveries:
        return [(receiver, digest) for receiver in receivers for digest in self._under_way.pop(receiver, [])]
