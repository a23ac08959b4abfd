"""A real agent on the simulated clock, behind a link that may delay or lose its messages."""

import random
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Measurement
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_core.messages import Message
from airobe_testbed.loop.cues import SitePhase, SiteReport, Strategy
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.scenario import Scenario, SiteSpec


class SiteNode:
    def __init__(
        self, scenario: Scenario, site: SiteSpec, strategy: Strategy, state_dir: Path | None
    ) -> None:
        self.id = site.id
        self._slots = slots = scenario.slots
        history = scenario.known_history(site.id, scenario.start_s)
        pv_peak_kw = site.pv_peak_kw
        if pv_peak_kw is None and scenario.has_pv(site):
            pv_peak_kw = float(np.nanmax(history.columns["pv_kw"], initial=1.0))
        settings = SiteSettings(
            name=site.name,
            timezone=slots.timezone,
            slot_minutes=scenario.spec.slot_minutes,
            pv_peak_kw=pv_peak_kw,
            curtailable=site.curtailable,
            battery=site.battery,
            runs_itself=False,
            reading_seconds=slots.seconds,
            telemetry_seconds=slots.seconds,
            forecast=strategy.forecast if strategy.control.plans else ForecastSettings(method="none"),
        )
        self.agent = Agent(settings, state_dir)
        self.agent.history.seed(history)
        self._was_linked = False
        self._late: dict[str, list[tuple[float, Message]]] = {"in": [], "out": []}

    def perform(
        self,
        phase: SitePhase,
        now_s: float,
        conditions: Conditions,
        inbox: Iterable[Message],
        measurements: Sequence[Measurement],
    ) -> tuple[list[Message], SiteReport]:
        agent, report, linked = self.agent, SiteReport(), conditions.linked(self.id)
        skew = conditions.on("skew", self.id)
        own_s = now_s + (skew.seconds or 0 if skew else 0)
        said = agent.greet() if linked and not self._was_linked else []
        self._was_linked = linked
        for message in self._carry("in", inbox, phase, now_s, conditions):
            said += agent.hear(message, own_s)
        before = agent.outbox.waiting + agent.outbox.dropped
        if phase in ("sense", "finish"):
            said.append(agent.measure(measurements[0], own_s))
        if phase == "sense":
            said += agent.new_forecast(own_s)
            if now_s == self._slots.day_start(now_s):
                report.midnight_forecast = agent.forecast
        elif phase == "act":
            report.command = agent.command(own_s)
        elif phase == "finish":
            agent.measure(measurements[1], own_s + self._slots.seconds)
        report.undelivered = agent.outbox.waiting + agent.outbox.dropped
        report.recorded = report.undelivered - before
        if not linked:
            return [], report
        return self._carry("out", [*said, *agent.outbox.due(own_s)], phase, now_s, conditions), report

    def _carry(
        self, way: str, messages: Iterable[Message], phase: SitePhase, now_s: float, conditions: Conditions
    ) -> list[Message]:
        """The messages that get through now. Chance is seeded by the message, so runs repeat."""
        if not conditions.faults and not self._late[way]:
            return list(messages)
        delay, loss = conditions.on("delay", self.id), conditions.on("loss", self.id)
        for message in messages:
            draw = random.Random(f"{self.id} {now_s:.0f} {phase} {type(message).__name__}").random()
            if not (loss and draw < (loss.share or 0)):
                self._late[way].append((now_s + (delay.seconds or 0 if delay else 0), message))
        due = [message for due_s, message in self._late[way] if due_s <= now_s]
        self._late[way] = [(due_s, message) for due_s, message in self._late[way] if due_s > now_s]
        return due
