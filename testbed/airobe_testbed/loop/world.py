"""The simulated world: every site's load, generation, battery and steered loads, and what they have done."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from airobe_agent.devices.interface import Command, LoadMeasurement, Measurement
from airobe_core.battery import clamp_kw, energy_after
from airobe_testbed.loads.simulated import SimulatedLoad, Span
from airobe_testbed.loop.courses import courses
from airobe_testbed.loop.cues import Sensed, SiteReport
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.loop.hardware import Hardware
from airobe_testbed.scenario import Scenario

TOLERANCE_KW = 1e-6


def simulated_loads(scenario: Scenario, count: int) -> list[dict[str, SimulatedLoad]]:
    """Each site's, at the start of a run of so many slots."""
    span = Span(
        scenario.slots, scenario.start_s, scenario.start_s + count * scenario.slots.seconds, scenario.step_s
    )
    return [
        {load.id: load.simulate(scenario.load_tables[site.id, load.id], span) for load in site.loads}
        for site in scenario.spec.sites
    ]


class World(ABC):
    """Tables are (site, step) or (load, step), but for the energy, which is at each slot's end."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self._scenario, self._ids, self._step_s = scenario, scenario.site_ids, scenario.step_s
        self._start_s, self.per_slot = scenario.start_s, scenario.slots.seconds // scenario.step_s
        self.load_kw, self.pv_kw, self.wind_kw = courses(scenario, count)
        self.battery_kw, self.curtailed_kw = np.zeros((2, *self.load_kw.shape))
        self.energy_kwh = np.zeros((len(self._ids), count))
        self.loads = simulated_loads(scenario, count)
        self.loads_kw = np.zeros((sum(map(len, self.loads)), self.load_kw.shape[1]))
        self.commands_past_limits = 0

    @staticmethod
    def of(scenario: Scenario, count: int) -> "World":
        """For a run of so many slots."""
        return (StepWorld if scenario.in_steps else SlotWorld)(scenario, count)

    @abstractmethod
    def sense(self, step: int, conditions: Conditions) -> dict[str, Sensed]:
        """What each site's devices show as the step begins."""

    @abstractmethod
    def advance(
        self, step: int, reports: Mapping[str, SiteReport], conditions: Conditions
    ) -> dict[str, Sensed]:
        """Carry the commands out. A run by slots gets what is measured once they apply, and at the slot's
        end."""

    def _advance_loads(self, step: int, reports: Mapping[str, SiteReport]) -> list[float]:
        """Returns each site's total."""
        totals_kw, row, now_s = [0.0] * len(self._ids), 0, self._start_s + step * self._step_s
        for number, loads in enumerate(self.loads if len(self.loads_kw) else ()):
            report = reports.get(self._ids[number])
            for load_id, load in loads.items():
                if report:
                    command = report.command or Command(None, None, 0.0)
                    load.tell((command.loads or {}).get(load_id), now_s + command.valid_s)
                self.loads_kw[row, step] = power_kw = load.advance(now_s)
                totals_kw[number] += power_kw
                row += 1
        return totals_kw

    def _measure_loads(self, row: int, step: int) -> dict[str, LoadMeasurement]:
        now_s = self._start_s + step * self._step_s
        return {load_id: load.measure(now_s) for load_id, load in self.loads[row].items()}


class SlotWorld(World):
    """One step a slot. Devices are ideal, a meter shows the running slot's mean, and a battery that gets no
    command stands idle."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        sites, self._fleet, self._stored_kwh = scenario.spec.sites, scenario.fleet, scenario.start_kwh
        self._curtailable = np.array([site.curtailable for site in sites])
        self._ac_limit_kw = np.array(
            [np.inf if site.ac_limit_kw is None else site.ac_limit_kw for site in sites]
        )
        self._shown: dict[str, tuple[float, ...]] = {}  # by each meter, when it last worked
        self._sensed: list[dict[str, LoadMeasurement]] = []

    def sense(self, step: int, conditions: Conditions) -> dict[str, Sensed]:
        """The last commands have lapsed, and no new one has come."""
        self._sensed = [self._measure_loads(row, step) for row in range(len(self._ids))]
        resting = [
            {key: each._replace(power_kw=0.0) for key, each in loads.items()} for loads in self._sensed
        ]
        measured = self._measure(step, conditions, self._stored_kwh.tolist(), resting)
        return {site: Sensed([each]) for site, each in zip(self._ids, measured, strict=True)}

    def advance(
        self, step: int, reports: Mapping[str, SiteReport], conditions: Conditions
    ) -> dict[str, Sensed]:
        asked_kw, limit_kw = np.zeros(len(self._ids)), np.full(len(self._ids), np.inf)
        for row, site in enumerate(self._ids):
            if command := site in reports and reports[site].command:
                asked_kw[row] = (command.battery_kw or 0.0) * min(command.valid_s / self._step_s, 1)
                limit_kw[row] = np.inf if command.pv_limit_kw is None else command.pv_limit_kw
        before_kwh, hours = self._stored_kwh, self._step_s / 3600
        battery_kw = clamp_kw(self._fleet, before_kwh, asked_kw, hours)
        self.commands_past_limits += int((np.abs(battery_kw - asked_kw) > TOLERANCE_KW).sum())
        generation_kw = self.pv_kw[:, step] + self.wind_kw[:, step]
        produced_kw = np.where(self._curtailable, np.minimum(generation_kw, limit_kw), generation_kw)
        battery_kw = np.maximum(battery_kw, np.minimum(produced_kw - self._ac_limit_kw, 0))
        self.curtailed_kw[:, step] = generation_kw - np.minimum(produced_kw, self._ac_limit_kw + battery_kw)
        self._stored_kwh = np.maximum(energy_after(self._fleet, before_kwh, battery_kw, hours), 0)
        self.battery_kw[:, step], self.energy_kwh[:, step] = battery_kw, self._stored_kwh
        self._advance_loads(step, reports)
        ended = [self._measure_loads(row, step + 1) for row in range(len(self._ids))]
        begun = [
            {key: each._replace(power_kw=after[key].power_kw) for key, each in before.items()}
            for before, after in zip(self._sensed, ended, strict=True)
        ]
        during = self._measure(step, conditions, before_kwh.tolist(), begun)
        after = self._measure(step, conditions, self._stored_kwh.tolist(), ended)
        return {site: Sensed(list(both)) for site, *both in zip(self._ids, during, after, strict=True)}

    def _measure(
        self,
        step: int,
        conditions: Conditions,
        energy_kwh: list[float],
        loads: list[dict[str, LoadMeasurement]],
    ) -> list[Measurement]:
        tables = (self.load_kw, self.pv_kw, self.wind_kw, self.curtailed_kw, self.battery_kw)
        measurements = []
        rows = zip(self._ids, *(table[:, step].tolist() for table in tables), strict=True)
        for row, (site, load_kw, pv_kw, wind_kw, curtailed_kw, battery_kw) in enumerate(rows):
            if site not in self._shown or not (conditions.faults and conditions.on("freeze-meter", site)):
                cut_wind_kw = wind_kw and curtailed_kw * wind_kw / (pv_kw + wind_kw)
                self._shown[site] = (
                    load_kw,
                    pv_kw - (curtailed_kw - cut_wind_kw),
                    wind_kw - cut_wind_kw,
                    curtailed_kw,
                )
            load_kw, pv_kw, wind_kw, curtailed_kw = self._shown[site]
            measurements.append(
                Measurement(
                    load_kw,
                    pv_kw,
                    battery_kw,
                    energy_kwh[row],
                    curtailed_kw,
                    wind_kw=wind_kw,
                    loads=loads[row] or None,
                )
            )
        return measurements


class StepWorld(World):
    """Several steps a slot, with devices as imperfect as the scenario and its faults make them."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        self.hardware = [Hardware(site, scenario.step_s) for site in scenario.spec.sites]
        for row, hardware in enumerate(self.hardware):
            hardware.begin(*(float(table[row, 0]) for table in (self.load_kw, self.pv_kw, self.wind_kw)))
        self._conditions: Conditions | None = None

    def sense(self, step: int, conditions: Conditions) -> dict[str, Sensed]:
        if conditions is not self._conditions:
            self._conditions, spec = conditions, self._scenario.spec
            for site, hardware in zip(spec.sites, self.hardware, strict=True):
                hardware.flaws = conditions.imperfections(site.id, spec.imperfections(site))
                hardware.frozen = bool(conditions.on("freeze-meter", site.id))
        now_s = self._start_s + step * self._step_s
        return {
            site: Sensed(
                [], hardware.signals(now_s), self._measure_loads(row, step) if self.loads[row] else {}
            )
            for row, (site, hardware) in enumerate(zip(self._ids, self.hardware, strict=True))
        }

    def advance(
        self, step: int, reports: Mapping[str, SiteReport], conditions: Conditions
    ) -> dict[str, Sensed]:
        now_s, steered_kw = self._start_s + step * self._step_s, self._advance_loads(step, reports)
        columns = (table[:, step].tolist() for table in (self.load_kw, self.pv_kw, self.wind_kw))
        for site, hardware, more_kw, load_kw, pv_kw, wind_kw in zip(
            self._ids, self.hardware, steered_kw, *columns, strict=True
        ):
            for write in reports[site].writes if site in reports else ():
                hardware.write(write, now_s)
            hardware.advance(load_kw + more_kw, pv_kw, wind_kw, now_s)
        self.battery_kw[:, step] = [hardware.battery_kw for hardware in self.hardware]
        self.curtailed_kw[:, step] = [hardware.curtailed_kw for hardware in self.hardware]
        if (step + 1) % self.per_slot == 0:
            self.energy_kwh[:, step // self.per_slot] = [hardware.energy_kwh for hardware in self.hardware]
        return {}
