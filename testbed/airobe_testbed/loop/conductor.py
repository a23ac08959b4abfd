"""Lock-step time: each step, everyone takes their turn, and only then does the clock move."""

import gc
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from airobe_agent.outbox import RESEND_S
from airobe_testbed.loop.cues import CoordinatorPhase, Promises, SiteReport, Stage
from airobe_testbed.loop.faults import Conditions, Fault
from airobe_testbed.loop.world import World
from airobe_testbed.runs import Tally
from airobe_testbed.scenario import Scenario

STALLED_ROUNDS = 3  # of catching up without progress, after which what is left counts as undelivered


class Conductor:
    """Plays a run, and keeps what was promised in it."""

    def __init__(self, scenario: Scenario, count: int, stage: Stage) -> None:
        self.scenario, self.count, self._stage = scenario, count, stage
        self.world = World.of(scenario, count)
        self.promises = {
            name: np.full(count, np.nan) for name in ("committed_kw", "protected_kw", "forecast_net_kw")
        }
        self.forecasts = np.full((3, 3, len(scenario.site_ids), count), np.nan)  # by quantity and quantile
        self.budgets: dict[str, dict[str, float]] = {}
        self.warnings: list[str] = []
        self.steps_played = 0
        self._start_s, self._ids = scenario.start_s, scenario.site_ids
        self._conditions: Conditions | None = None
        self._counts: Counter[str] = Counter()

    @property
    def now_s(self) -> int:
        return self._start_s + self.steps_played * self.scenario.step_s

    @property
    def slots_played(self) -> int:
        return self.steps_played // self.world.per_slot

    @property
    def tally(self) -> Tally:
        return Tally(**self._counts, commands_past_limits=self.world.commands_past_limits)

    def play(self, faults: Sequence[Fault], after_slot: Callable[[], None] = lambda: None) -> None:
        """The whole run."""
        step_s, conditions = self.scenario.step_s, Conditions()
        gc.set_threshold(50_000)  # or the collector walks the whole heap again and again
        while (step := self.steps_played) < self.count * self.world.per_slot:
            if (
                struck := tuple(f for f in faults if f.strikes(step * step_s, (step + 1) * step_s))
            ) != conditions.faults:
                conditions = Conditions(faults=struck)
            self.play_step(conditions)
            if self.steps_played % self.world.per_slot == 0:
                after_slot()
        self.settle()

    def play_step(self, conditions: Conditions) -> None:
        """The agents measure, the coordinator answers, the agents act, and the world moves."""
        stage, world, step, now_s = self._stage, self.world, self.steps_played, self.now_s
        self._impose(conditions)
        if step % world.per_slot == 0:
            self._coordinator("announce", now_s)
        self._note(stage.sites("sense", now_s, world.sense(step, conditions)))
        self._coordinator("step", now_s)
        if ended := world.advance(step, stage.sites("act", now_s, {}), conditions):
            self._note(stage.sites("finish", now_s, ended))
            self._coordinator("confirm", now_s)
        self.steps_played += 1

    def settle(self) -> None:
        """Mend every fault, and let the agents hand over what they still hold."""
        self._impose(conditions := Conditions())
        if self.scenario.in_steps:  # a last reading completes the last sample
            self._note(
                self._stage.sites("finish", self.now_s, self.world.sense(self.steps_played, conditions))
            )
        now_s, left = self.now_s, [-1]
        while left[-1] and left[-STALLED_ROUNDS - 1 :].count(left[-1]) <= STALLED_ROUNDS:
            left.append(sum(report.undelivered for report in self._stage.sites("flush", now_s, {}).values()))
            self._coordinator("confirm", now_s)
            now_s += RESEND_S
        self._counts["samples_undelivered"] = left[-1]
        self._coordinator("drain", now_s)

    def _impose(self, conditions: Conditions) -> None:
        if conditions is not self._conditions and conditions != self._conditions:
            self._stage.impose(conditions, self.now_s)
            self._conditions = conditions

    def _coordinator(self, phase: CoordinatorPhase, now_s: float) -> None:
        report = self._stage.coordinator(phase, now_s)
        self._counts["solver_failures"] += report.solver_failures
        self._counts["controller_failures"] += report.controller_failures
        self._counts["messages_refused"] += report.refused
        self._counts["influx_points_undelivered"] = report.influx_undelivered
        self.warnings = report.warnings
        if report.promises:
            self._note_promises(report.promises)

    def _note_promises(self, promises: Promises) -> None:
        slot = self.slots_played
        for name, column in self.promises.items():
            values = getattr(promises, name)[: self.count - slot]
            column[slot : slot + len(values)] = values
        day = self.scenario.slots.local(self.now_s).date().isoformat()
        self.budgets[day] = {key: round(value, 3) for key, value in promises.budgets.items()}

    def _note(self, reports: Mapping[str, SiteReport]) -> None:
        slots, slot = self.scenario.slots, self.slots_played
        for row, site in enumerate(self._ids):
            if (report := reports.get(site)) is None:
                continue
            self._counts["samples_recorded"] += report.recorded
            self._counts["forecaster_failures"] += report.forecaster_failures
            if (forecast := report.midnight_forecast) and forecast.start <= self.now_s:
                skip = slots.count(int(forecast.start), self.now_s)  # an agent's slow clock starts it early
                count = min(slots.count(self.now_s, slots.day_start(self.now_s, 1)), self.count - slot)
                count = max(min(count, len(forecast.load_kw.mid) - skip), 0)
                for quantity, band in enumerate((forecast.load_kw, forecast.pv_kw, forecast.wind_kw)):
                    values = np.array([band.low, band.mid, band.high])[:, skip : skip + count] if band else 0
                    self.forecasts[quantity, :, row, slot : slot + count] = values
