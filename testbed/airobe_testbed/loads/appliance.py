"""A simulated appliance. Left alone, it starts when its window opens."""

from typing import ClassVar

from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.loads.appliance import ApplianceHours, ApplianceSettings
from airobe_coordinator.planning.problem import Stores
from airobe_core.slots import DAY_S
from airobe_testbed.loads.simulated import LoadSpec, SimulatedLoad, Span


class ApplianceSpec(LoadSpec, ApplianceHours):
    """`[[sites.appliances]]`."""

    kind: ClassVar[str] = "appliance"

    def settings(self) -> ApplianceSettings:
        return ApplianceSettings(**self.model_dump(exclude={"id"}))

    def fits_slots(self, slot_minutes: int) -> bool:
        """In a run by slots it waits for the first one that starts within its window."""
        opens, closes = (60 * clock.hour + clock.minute for clock in (self.start, self.end))
        window_minutes, wait_minutes = (closes - opens) % 1440, -opens % slot_minutes
        return not window_minutes or self.hours * 60 <= window_minutes - wait_minutes

    def simulate(self, content: None, span: Span) -> SimulatedLoad:
        return SimulatedAppliance(self, span)


class SimulatedAppliance(SimulatedLoad):
    """Only a window that lies wholly within the run counts towards what it has missed."""

    def __init__(self, spec: ApplianceSpec, span: Span) -> None:
        super().__init__(span)
        self._spec, self._run_hours = spec, 0.0
        self._windows = spec.windows(span.slots, span.start_s, (span.end_s - span.start_s) // DAY_S + 9)[::-1]

    def measure(self, now_s: float) -> LoadMeasurement:
        return LoadMeasurement(self.power_kw)

    def foreseen(self) -> Stores:
        spec, span = self._spec, self._span
        whole = [window for window in self._windows if span.start_s <= window[0] and window[1] <= span.end_s]
        return self._store_of_needs(
            [(*window, spec.hours * spec.power_kw) for window in whole], spec.power_kw
        )

    def _advance(self, told_kw: float | None, now_s: int) -> float:
        spec, (opens_s, closes_s) = self._spec, self._windows[-1]
        share = float(now_s >= opens_s) if told_kw is None else min(told_kw / spec.power_kw, 1)
        share = max(min(share, (spec.hours - self._run_hours) / self._hours), 0)
        self._run_hours += share * self._hours
        if now_s + self._span.step_s >= closes_s:
            if opens_s >= self._span.start_s:
                missed_hours = max(spec.hours - self._run_hours, 0)
                self.wanted_kwh += spec.hours * spec.power_kw
                self.missed_kwh += missed_hours * spec.power_kw
                self.needs, self.needs_short = self.needs + 1, self.needs_short + (missed_hours > 0.02)
            self._run_hours = 0.0
            self._windows.pop()
        return share * spec.power_kw
