"""What the conductor asks of the agents and the coordinator, and what they report back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.interface import Command, LoadMeasurement, Measurement
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_coordinator.config import ControlSettings
from airobe_core.fields import Model
from airobe_core.messages import Forecast
from airobe_testbed.loop.faults import Conditions

SitePhase = Literal["sense", "act", "finish", "flush"]
CoordinatorPhase = Literal["announce", "step", "confirm", "drain"]


RawSignals = dict[Signal, tuple[float | None, float]]
Write = tuple[Control, float | None, float]  # None releases; the last is for how many seconds it holds


@dataclass(slots=True)
class Sensed:
    """What a site's devices show: whole measurements in a run by slots, and raw signals in one in steps."""

    measurements: list[Measurement] = field(default_factory=list)
    signals: RawSignals = field(default_factory=dict)
    loads: dict[str, LoadMeasurement] = field(default_factory=dict)


class Strategy(Model):
    """How a run is controlled."""

    control: ControlSettings = ControlSettings()
    forecast: ForecastSettings = ForecastSettings()


@dataclass(slots=True)
class SiteReport:
    """What an agent did in one phase."""

    command: Command | None = None
    writes: Sequence[Write] = ()  # in steps: what got past its guards
    midnight_forecast: Forecast | None = None
    recorded: int = 0  # samples, in this phase
    undelivered: int = 0
    forecaster_failures: int = 0


@dataclass
class Promises:
    committed_kw: list[float]
    protected_kw: list[float]
    forecast_net_kw: list[float]
    budgets: dict[str, float]


@dataclass
class CoordinatorReport:
    promises: Promises | None = None  # at midnight
    solver_failures: int = 0  # in this phase, as is the next
    refused: int = 0
    controller_failures: int = 0
    influx_undelivered: int = 0
    warnings: list[str] = field(default_factory=list)


class Stage(Protocol):
    """Where the agents and the coordinator run. Each gets all that was sent to it before it is cued."""

    def impose(self, conditions: Conditions, now_s: float) -> None:
        """Kill, start, cut and mend until things are so. The first call starts everything."""

    def sites(self, phase: SitePhase, now_s: float, sensed: Mapping[str, Sensed]) -> dict[str, SiteReport]:
        """The reports of the agents that are alive."""

    def coordinator(self, phase: CoordinatorPhase, now_s: float) -> CoordinatorReport: ...
