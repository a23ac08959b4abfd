"""A simulated water heater or heat pump, with its own thermostat."""

from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.loads.heater import Heater, HeaterSettings
from airobe_coordinator.planning.problem import Stores
from airobe_core.errors import InputError
from airobe_core.fields import Amount, LocalPath
from airobe_core.slots import Slots, to_iso
from airobe_core.stores import Efficiency
from airobe_core.tables.standard import read_heat
from airobe_core.timetable import TimeTable
from airobe_testbed.loads.simulated import LoadSpec, SimulatedLoad, Span


class HeaterSpec(LoadSpec):
    """`[[sites.heaters]]`."""

    kind: ClassVar[str] = "heater"

    demand: LocalPath
    power_kw: float = Field(gt=0, le=1000)
    cop: Efficiency = 1.0
    capacity_kwh: float = Field(gt=0, le=1e6)
    energy_kwh: Amount | None = None
    usual_kwh: Amount | None = None
    loss_per_hour: float = Field(0.0, ge=0, lt=1)

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        if max(self.energy_kwh or 0, self.usual_kwh or 0) > self.capacity_kwh:
            raise ValueError("energy_kwh or usual_kwh is above capacity_kwh; give them in kWh of heat")
        return self

    @property
    def file(self) -> Path:
        return self.demand

    def read(self, slots: Slots) -> TimeTable:
        return read_heat(self.demand, slots)

    def settings(self) -> HeaterSettings:
        return HeaterSettings(**self.model_dump(exclude={"id", "demand", "energy_kwh"}))

    def simulate(self, content: TimeTable, span: Span) -> SimulatedLoad:
        return SimulatedHeater(self, content, span)

    def seed(self, load: Heater, content: TimeTable, start_s: int) -> None:
        load.demand.seed(content.between(content.start_s, start_s))


class SimulatedHeater(SimulatedLoad):
    """Whatever it is told, its thermostat heats at the lowest level and stops at the highest."""

    def __init__(self, spec: HeaterSpec, demand: TimeTable, span: Span) -> None:
        super().__init__(span)
        demand_kw = demand.values("heat_kw", span.start_s, span.slots.count(span.start_s, span.end_s))
        if len(gaps := np.flatnonzero(np.isnan(demand_kw))):
            first = to_iso(span.start_s + int(gaps[0]) * span.slots.seconds)
            raise InputError(
                f"{spec.demand}: heat_kw is missing in {len(gaps)} slots of the run, first at {first}; "
                "fill them in, or avoid them with test_start and --days"
            )
        self._spec, self.demand_kw = spec, demand_kw.tolist()
        self._usual_kwh = spec.capacity_kwh if spec.usual_kwh is None else spec.usual_kwh
        self.level_kwh = self._usual_kwh if spec.energy_kwh is None else spec.energy_kwh

    def measure(self, now_s: float) -> LoadMeasurement:
        return LoadMeasurement(self.power_kw, energy_kwh=self.level_kwh)

    def foreseen(self) -> Stores:
        spec = self._spec
        return Stores(
            node=np.zeros(1, np.intp),
            energy_kwh=np.array([self.level_kwh]),
            max_kwh=spec.capacity_kwh,
            max_charge_kw=spec.power_kw,
            charge_efficiency=spec.cop,
            drain_kw=np.array(self.demand_kw),
            loss_per_hour=spec.loss_per_hour,
        )

    def _advance(self, told_kw: float | None, now_s: int) -> float:
        spec, slots, hours = self._spec, self._span.slots, self._hours
        slot, into_s = divmod(now_s - self._span.start_s, slots.seconds)
        level_kwh = self.level_kwh * (1 if into_s else (1 - spec.loss_per_hour) ** slots.hours)
        level_kwh -= self.demand_kw[slot] * hours
        per_kw = hours * spec.cop
        wanted_kw = (
            (self._usual_kwh - level_kwh) / per_kw if told_kw is None else max(told_kw, -level_kwh / per_kw)
        )
        power_kw = max(min(wanted_kw, spec.power_kw, (spec.capacity_kwh - level_kwh) / per_kw), 0.0)
        level_kwh += power_kw * per_kw
        self.wanted_kwh += self.demand_kw[slot] * hours
        self.missed_kwh += max(-level_kwh, 0)
        self.level_kwh = max(level_kwh, 0.0)
        return float(power_kw)
