"""Lock-step time: each slot, everyone takes their turn, and only then does the clock move."""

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
    def __init__(self, scenario: Scenario, count: int, stage: Stage) -> None:
        self.scenario, self.count, self._stage = scenario, count, stage
        self.world = World(scenario, count)
        self.promises = {
            name: np.full(count, np.nan) for name in ("committed_kw", "protected_kw", "forecast_net_kw")
        }
        self.forecasts = np.full(
            (2, 3, len(scenario.site_ids), count), np.nan
        )  # quantity, quantile, site, slot
        self.budgets: dict[str, dict[str, float]] = {}
        self.warnings: list[str] = []
        self.slots_played = 0
        self._conditions: Conditions | None = None
        self._counts: Counter[str] = Counter()

    @property
    def now_s(self) -> int:
        return self.scenario.start_s + self.slots_played * self.scenario.slots.seconds

    @property
    def tally(self) -> Tally:
        return Tally(**self._counts, commands_past_limits=self.world.commands_past_limits)

    def play(self, faults: Sequence[Fault], after_slot: Callable[[], None] = lambda: None) -> None:
        slot_s = self.scenario.slots.seconds
        while (slot := self.slots_played) < self.count:
            self.play_slot(
                Conditions(faults=tuple(f for f in faults if f.strikes(slot * slot_s, (slot + 1) * slot_s)))
            )
            after_slot()
        self.settle()

    def play_slot(self, conditions: Conditions) -> None:
        stage, slot, now_s = self._stage, self.slots_played, self.now_s
        self._impose(conditions)
        self._coordinator("announce", now_s)
        sensed = self.world.sense(slot, conditions)
        self._note(stage.sites("sense", now_s, {site: [measured] for site, measured in sensed.items()}))
        self._coordinator("step", now_s)
        commands = {site: report.command for site, report in stage.sites("act", now_s, {}).items()}
        self._note(stage.sites("finish", now_s, self.world.advance(slot, commands, conditions)))
        self._coordinator("confirm", now_s)
        self.slots_played += 1

    def settle(self) -> None:
        """Mend every fault, and let the agents hand over what they still hold."""
        self._impose(Conditions())
        now_s, left = self.now_s, [-1]
        while left[-1] and left[-STALLED_ROUNDS - 1 :].count(left[-1]) <= STALLED_ROUNDS:
            left.append(sum(report.undelivered for report in self._stage.sites("flush", now_s, {}).values()))
            self._coordinator("confirm", now_s)
            now_s += RESEND_S
        self._counts["samples_undelivered"] = left[-1]
        self._coordinator("drain", now_s)

    def _impose(self, conditions: Conditions) -> None:
        if conditions != self._conditions:
            self._stage.impose(conditions, self.now_s)
            self._conditions = conditions

    def _coordinator(self, phase: CoordinatorPhase, now_s: float) -> None:
        report = self._stage.coordinator(phase, now_s)
        self._counts["solver_failures"] += report.solver_failures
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
        for row, site in enumerate(self.scenario.site_ids):
            report = reports.get(site, SiteReport())
            self._counts["samples_recorded"] += report.recorded
            if (forecast := report.midnight_forecast) and forecast.start <= self.now_s:
                skip = slots.count(int(forecast.start), self.now_s)  # an agent's slow clock starts it early
                count = min(slots.count(self.now_s, slots.day_start(self.now_s, 1)), self.count - slot)
                count = max(min(count, len(forecast.load_kw.mid) - skip), 0)
                for quantity, band in enumerate((forecast.load_kw, forecast.pv_kw)):
                    values = np.array([band.low, band.mid, band.high])[:, skip : skip + count] if band else 0
                    self.forecasts[quantity, :, row, slot : slot + count] = values
