"""The backtest's stage: one process, with a broker's retained messages and last wills kept in lists."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Self

from airobe_coordinator.books.intake import Record
from airobe_core.messages import Status
from airobe_core.topics import Envelope, channel_of, level
from airobe_testbed.loop.coordinator_node import CoordinatorNode
from airobe_testbed.loop.cues import (
    CoordinatorPhase,
    CoordinatorReport,
    Sensed,
    SitePhase,
    SiteReport,
    Strategy,
)
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.loop.routing import in_order, receivers
from airobe_testbed.loop.site_node import SiteNode
from airobe_testbed.scenario import Scenario


class MemoryStage:
    """Delivers each message before its receiver's next cue."""

    def __init__(
        self,
        scenario: Scenario,
        strategy: Strategy,
        state_dir: Path | None = None,
        record: Record | None = None,
    ) -> None:
        """Only with a folder does a killed process find its state again."""
        self._scenario, self._strategy, self._state_dir, self._record = scenario, strategy, state_dir, record
        self._conditions = Conditions()
        self.site_nodes: dict[str, SiteNode] = {}
        self.coordinator_node: CoordinatorNode | None = None
        self._inboxes: dict[str | None, list[Envelope]] = {}  # of those who are linked; None: the coordinator
        self._retained: dict[tuple[str | None, type], Envelope] = {}

    def impose(self, conditions: Conditions, now_s: float) -> None:
        self._conditions = conditions
        self._kill_and_start(now_s)
        for node in (None, *self._scenario.site_ids):
            if not conditions.linked(node):
                if self._inboxes.pop(node, None) is not None and node:
                    self._publish([Envelope(node, Status(state="offline"))])
            elif node not in self._inboxes:
                self._inboxes[node] = [e for e in self._retained.values() if node in receivers(e, [node])]
                if node is None and self.coordinator_node:
                    self.coordinator_node.coordinator.reconnected()
        if conditions.on("kill-broker"):
            self._retained.clear()

    def sites(self, phase: SitePhase, now_s: float, sensed: Mapping[str, Sensed]) -> dict[str, SiteReport]:
        reports = {}
        for site, node in self.site_nodes.items():
            inbox = [envelope.message for envelope in self._take(site)]
            said, reports[site] = node.perform(phase, now_s, self._conditions, inbox, sensed.get(site))
            for message in said:  # all that a site says is for the coordinator
                envelope = Envelope(site, message)
                if channel_of(message).retain:
                    self._retained[site, type(message)] = envelope
                if None in self._inboxes:
                    self._inboxes[None].append(envelope)
        return reports

    def coordinator(self, phase: CoordinatorPhase, now_s: float) -> CoordinatorReport:
        if (node := self.coordinator_node) is None:
            return CoordinatorReport()
        for envelope in self._take(None):
            node.coordinator.hear(envelope, now_s)
        said, report = node.perform(phase, now_s)
        if None in self._inboxes:
            self._publish(said)
        return report

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for node in self.site_nodes.values():
            node.agent.close()
        if self.coordinator_node:
            self.coordinator_node.coordinator.close()

    def _kill_and_start(self, now_s: float) -> None:
        scenario, strategy, root = self._scenario, self._strategy, self._state_dir
        for site in scenario.spec.sites:
            if self._conditions.dead(site.id):
                if killed := self.site_nodes.pop(site.id, None):
                    killed.agent.close()
            elif site.id not in self.site_nodes:
                self.site_nodes[site.id] = SiteNode(
                    scenario, site, strategy, root and root / f"site-{level(site.id)}"
                )
        if self._conditions.dead(None):
            if self.coordinator_node:
                self.coordinator_node.coordinator.close()
            self.coordinator_node = None
        elif self.coordinator_node is None:
            folder = root and root / "coordinator"
            self.coordinator_node = CoordinatorNode(scenario, strategy, folder, now_s, self._record)

    def _take(self, node: str | None) -> list[Envelope]:
        if not (inbox := self._inboxes.get(node)):
            return []
        self._inboxes[node] = []
        return in_order(inbox) if len(inbox) > 1 else inbox

    def _publish(self, envelopes: Iterable[Envelope]) -> None:
        for envelope in envelopes:
            if channel_of(envelope.message).retain:
                self._retained[envelope.site, type(envelope.message)] = envelope
            for node in receivers(envelope, self._inboxes):
                if node in self._inboxes:
                    self._inboxes[node].append(envelope)
