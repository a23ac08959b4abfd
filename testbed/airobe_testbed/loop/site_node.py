"""A real agent on the simulated clock, behind a link that may delay or lose its messages."""

import random
from pathlib import Path

import numpy as np

from airobe_agent.agent import Agent
from airobe_agent.config import SiteSettings
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_core.messages import Message
from airobe_testbed.loop.cues import Sensed, SitePhase, SiteReport, Strategy
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.loop.wired import WiredSite
from airobe_testbed.scenario import Scenario, SiteSpec


def site_settings(scenario: Scenario, site: SiteSpec, strategy: Strategy) -> SiteSettings:
    """In steps they are those of the field. By slots, one reading and one sample stand for a whole slot."""
    slots, step_s, history = (
        scenario.slots,
        scenario.step_s,
        scenario.known_history(site.id, scenario.start_s),
    )
    keys = site.model_dump(include=set(SiteSettings.model_fields) - {"loads"})
    if site.pv_peak_kw is None and scenario.has_pv(site):
        keys["pv_peak_kw"] = float(np.nanmax(history.columns["pv_kw"], initial=1.0))
    if site.wind_peak_kw is None and "wind_kw" in history.columns:
        keys["wind_peak_kw"] = float(np.nanmax(history.columns["wind_kw"], initial=1.0))
    usual_s = SiteSettings.model_fields["telemetry_seconds"].default
    return SiteSettings(
        timezone=slots.timezone,
        slot_minutes=scenario.spec.slot_minutes,
        runs_itself=scenario.spec.imperfections(site).runs_itself,
        reading_seconds=step_s,
        telemetry_seconds=step_s if usual_s % step_s else usual_s,
        forecast=strategy.forecast if strategy.control.plans else ForecastSettings(method="none"),
        loads={load.id: load.settings() for load in site.loads},
        **keys,
    )


class SiteNode:
    """One site's agent, with its history from before the run."""

    def __init__(
        self, scenario: Scenario, site: SiteSpec, strategy: Strategy, state_dir: Path | None
    ) -> None:
        self.id, self._slots = site.id, scenario.slots
        settings = site_settings(scenario, site, strategy)
        self.agent = Agent(settings, state_dir)
        self.agent.history.seed(scenario.known_history(site.id, scenario.start_s))
        for load in site.loads:
            load.seed(
                self.agent.loads.loads[load.id], scenario.load_tables[site.id, load.id], scenario.start_s
            )
        flaws = scenario.spec.imperfections(site)
        self._wired = WiredSite(site.id, settings, flaws, scenario.step_s) if scenario.in_steps else None
        self._was_linked = False
        self._late: dict[str, list[tuple[float, Message]]] = {"in": [], "out": []}

    def perform(
        self,
        phase: SitePhase,
        now_s: float,
        conditions: Conditions,
        inbox: list[Message],
        sensed: Sensed | None,
    ) -> tuple[list[Message], SiteReport]:
        """What the agent says, and what it has done."""
        agent, report, linked, own_s = self.agent, SiteReport(), True, now_s
        if conditions.faults:
            skew, linked = conditions.on("skew", self.id), conditions.linked(self.id)
            own_s += skew.seconds or 0 if skew else 0
        said = agent.greet() if linked and not self._was_linked else []
        self._was_linked, outbox = linked, agent.outbox
        for message in self._carry("in", inbox, phase, now_s, conditions):
            said += agent.hear(message, own_s)
        if phase == "act":
            report.command = agent.command(own_s)
            if self._wired:
                report.writes = self._wired.drive(report.command, own_s)
        before = outbox.waiting + outbox.dropped
        if sensed:
            measured = self._wired.read(sensed, now_s, own_s) if self._wired else sensed.measurements[0]
            said.append(agent.measure(measured, own_s))
            for measured in sensed.measurements[1:]:
                agent.measure(measured, own_s + self._slots.seconds)
        if phase == "sense" and (forecasts := agent.new_forecast(own_s)):
            said += forecasts
            report.forecaster_failures = int(agent.own_forecaster_failed)
            if now_s == self._slots.day_start(now_s):
                report.midnight_forecast = agent.forecast
        report.undelivered = outbox.waiting + outbox.dropped
        report.recorded = report.undelivered - before
        if not linked:
            return [], report
        if report.undelivered:
            said += outbox.due(own_s)
        return self._carry("out", said, phase, now_s, conditions), report

    def _carry(
        self, way: str, messages: list[Message], phase: SitePhase, now_s: float, conditions: Conditions
    ) -> list[Message]:
        """The messages that get through now. Chance is seeded by the message, so runs repeat."""
        if not conditions.faults and not self._late[way]:
            return messages
        delay, loss = conditions.on("delay", self.id), conditions.on("loss", self.id)
        for message in messages:
            draw = random.Random(f"{self.id} {now_s:.0f} {phase} {type(message).__name__}").random()
            if not (loss and draw < (loss.share or 0)):
                self._late[way].append((now_s + (delay.seconds or 0 if delay else 0), message))
        due = [message for due_s, message in self._late[way] if due_s <= now_s]
        self._late[way] = [(due_s, message) for due_s, message in self._late[way] if due_s > now_s]
        return due
