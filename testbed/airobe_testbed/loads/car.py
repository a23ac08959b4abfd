"""A simulated charger, and the cars that come to it."""

import logging
from pathlib import Path
from typing import ClassVar

from pydantic import Field

from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.loads.car import Car, CarSettings
from airobe_agent.loads.sessions import Session
from airobe_coordinator.planning.problem import Stores
from airobe_core.fields import Amount, LocalPath
from airobe_core.slots import HOUR_S, Slots
from airobe_core.tables.sessions import read_session_table
from airobe_testbed.loads.simulated import LoadSpec, SimulatedLoad, Span

log = logging.getLogger(__name__)

SHORT_KWH = 0.05  # a session that misses less than this was served
DISTORTED_SHARE = 0.25  # of a session's length, and so of its energy


class CarSpec(LoadSpec):
    """`[[sites.cars]]`."""

    kind: ClassVar[str] = "car"

    sessions: LocalPath
    max_charge_kw: float = Field(gt=0, le=1000)
    min_charge_kw: Amount = 0.0
    driver_tells: bool = False
    risk: float | None = Field(None, ge=0, le=0.5)

    @property
    def file(self) -> Path:
        return self.sessions

    def read(self, slots: Slots) -> list[Session]:
        sessions, distorted = read_sessions(self.sessions, slots.timezone), 0
        for session in sessions:
            first_s, end_s = _in_slots(session, slots)
            distorted += (
                abs((end_s - first_s) / (session.plug_out_s - session.plug_in_s) - 1) > DISTORTED_SHARE
            )
        if distorted:
            log.warning(
                "%s: %d of %d sessions change by over %.0f%% in length and energy, as a car is there in the "
                "slots that start within its session; use shorter slots, or put the times on their edges",
                self.sessions,
                distorted,
                len(sessions),
                100 * DISTORTED_SHARE,
            )
        return sessions

    def settings(self) -> CarSettings:
        keys = self.model_dump(include={"max_charge_kw", "min_charge_kw", "risk"}, exclude_none=True)
        return CarSettings(**keys | {"min_charge_kw": min(self.min_charge_kw, self.max_charge_kw)})

    def simulate(self, content: list[Session], span: Span) -> SimulatedLoad:
        return SimulatedCar(self, content, span)

    def seed(self, load: Car, content: list[Session], start_s: int) -> None:
        load.sessions.add(session for session in content if session.plug_out_s <= start_s)


class SimulatedCar(SimulatedLoad):
    """A car is there in the slots that start within its session. One that the run cuts counts pro rata."""

    def __init__(self, spec: CarSpec, sessions: list[Session], span: Span) -> None:
        super().__init__(span)
        self._spec, self._coming = spec, []
        for session in reversed(sessions):
            (plug_in_s, plug_out_s, kwh), (first_s, end_s) = session, _in_slots(session, span.slots)
            first_s, end_s = max(first_s, span.start_s), min(end_s, span.end_s)
            if first_s < end_s:
                self._coming.append(
                    Session(first_s, end_s, kwh * (end_s - first_s) / (plug_out_s - plug_in_s))
                )
        self._charged_kwh = 0.0

    def measure(self, now_s: float) -> LoadMeasurement:
        if not self._coming or now_s < self._coming[-1].plug_in_s:
            return LoadMeasurement(self.power_kw, 0)
        plug_in_s, plug_out_s, kwh = self._coming[-1]
        return LoadMeasurement(
            self.power_kw, plug_in_s, told=(kwh, plug_out_s) if self._spec.driver_tells else None
        )

    def foreseen(self) -> Stores:
        return self._store_of_needs(self._coming, self._spec.max_charge_kw)

    def _advance(self, told_kw: float | None, now_s: int) -> float:
        if not self._coming or now_s < self._coming[-1].plug_in_s:
            return 0.0
        spec, session = self._spec, self._coming[-1]
        offered_kw = spec.max_charge_kw if told_kw is None else min(told_kw, spec.max_charge_kw)
        if self._span.step_s < self._span.slots.seconds and offered_kw < spec.min_charge_kw - 1e-9:
            offered_kw = 0.0  # over a whole slot, a lower mean is part-time charging
        power_kw = max(min(offered_kw, (session.energy_kwh - self._charged_kwh) / self._hours), 0.0)
        self._charged_kwh += power_kw * self._hours
        if now_s + self._span.step_s >= session.plug_out_s:
            possible_kwh = min(
                session.energy_kwh, spec.max_charge_kw * (session.plug_out_s - session.plug_in_s) / HOUR_S
            )
            self.wanted_kwh += session.energy_kwh
            self.missed_kwh += max(session.energy_kwh - self._charged_kwh, 0)
            self.needs += 1
            self.needs_short += self._charged_kwh < possible_kwh - SHORT_KWH
            self._charged_kwh = 0.0
            self._coming.pop()
        return power_kw


def _in_slots(session: Session, slots: Slots) -> tuple[int, int]:
    """The span of the slots that start within it."""
    first_s, end_s = (slots.floor(t - 1e-3) + slots.seconds for t in (session.plug_in_s, session.plug_out_s))
    return first_s, end_s


def read_sessions(path: Path, timezone: str | None = None) -> list[Session]:
    """Oldest first. `timezone` is that of times which state none."""
    return [Session(*row) for row in read_session_table(path, timezone)]
