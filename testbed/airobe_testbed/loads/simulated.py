"""What every simulated load has in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.loads.kinds import AnyLoadSettings
from airobe_coordinator.planning.problem import Stores
from airobe_core.fields import Model, Name
from airobe_core.slots import Slots


class Span(NamedTuple):
    """The time that a run covers, and how it moves."""

    slots: Slots
    start_s: int
    end_s: int
    step_s: int


class SimulatedLoad(ABC):
    """Without a valid command it runs under its own control."""

    def __init__(self, span: Span) -> None:
        self._span, self._hours = span, span.step_s / 3600
        self._told_kw: float | None = None
        self._until_s = -math.inf
        self.power_kw = 0.0
        self.wanted_kwh = self.missed_kwh = 0.0
        self.needs = self.needs_short = 0  # such as sessions

    def tell(self, power_kw: float | None, until_s: float) -> None:
        """Take a command."""
        self._told_kw, self._until_s = power_kw, until_s

    def advance(self, now_s: int) -> float:
        """One step from this time on. Returns its mean power."""
        self.power_kw = self._advance(self._told_kw if now_s < self._until_s else None, now_s)
        return self.power_kw

    def left_alone_kw(self) -> list[float]:
        """Play the whole run with no command. Returns each step's power."""
        span = self._span
        return [self.advance(time_s) for time_s in range(span.start_s, span.end_s, span.step_s)]

    @abstractmethod
    def _advance(self, told_kw: float | None, now_s: int) -> float: ...

    @abstractmethod
    def measure(self, now_s: float) -> LoadMeasurement:
        """Its state at this time, and its power in the last step."""

    @abstractmethod
    def foreseen(self) -> Stores:
        """The whole run as one store at node 0, for perfect foresight. Ask before the first step."""

    def _store_of_needs(self, needs: Iterable[tuple[float, float, float]], power_kw: float) -> Stores:
        """Each need has a start, an end and an energy, which leaves as a drain in its last slot."""
        slots, start_s = self._span.slots, self._span.start_s
        max_kwh, max_charge_kw, drain_kw = np.zeros((3, 1, slots.count(start_s, self._span.end_s)))
        for from_s, until_s, kwh in needs:
            first, end = slots.count(start_s, int(from_s)), math.ceil((until_s - start_s) / slots.seconds)
            max_kwh[0, first : end - 1], max_charge_kw[0, first:end] = kwh, power_kw
            drain_kw[0, end - 1] = kwh / slots.hours
        return Stores(np.zeros(1, np.intp), np.zeros(1), max_kwh, max_charge_kw, drain_kw=drain_kw)


class LoadSpec(Model, ABC):
    """A load's table in a scenario."""

    kind: ClassVar[str]

    id: Name

    @property
    def file(self) -> Path | None:
        """The table that it names, if any."""
        return None

    def read(self, slots: Slots) -> Any:
        """That table's content."""
        return None

    @abstractmethod
    def settings(self) -> AnyLoadSettings:
        """What its agent is told about it."""

    @abstractmethod
    def simulate(self, content: Any, span: Span) -> SimulatedLoad:
        """The load at the start of a run."""

    def seed(self, load: Any, content: Any, start_s: int) -> None:
        """Give the agent's load what had happened before the run."""
