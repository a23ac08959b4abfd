"""A site's control logic. It takes messages, measurements and the time; it opens no socket."""

from concurrent.futures import Executor
from pathlib import Path

from airobe_agent import history, outbox
from airobe_agent.clocks import ClockTrust, SystemClock
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Command, Measurement
from airobe_agent.follower import Follower
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.held_back import HeldBackPv
from airobe_agent.meter_watch import MeterWatch
from airobe_agent.plans import PlanKeeper, Planned
from airobe_agent.sampler import Sampler
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.fields import LARGEST

STATE_FILE = "agent.sqlite"
STATE_VERSION = 1


class Agent:
    """One site's measuring, forecasting and following of plans."""

    def __init__(
        self,
        settings: SiteSettings,
        state_dir: Path | None,
        executor: Executor | None = None,
        system: SystemClock | None = None,
    ) -> None:
        """Without a folder nothing is kept. With an executor, training runs there.

        With a system's clock, plans are followed only once that is shown to be right.
        """
        self.settings = settings
        self._slots = slots = settings.slots
        path = state_dir / STATE_FILE if state_dir else None
        self._database = database = Database(path, history.SCHEMA + outbox.SCHEMA, STATE_VERSION)
        self.history = history.History(database, slots, has_wind=settings.wind_peak_kw is not None)
        self.outbox = outbox.Outbox(database, simulated=settings.description.simulated)
        self._plans = PlanKeeper(database, self.outbox.newest_s)
        self._clock_trust = ClockTrust(database, system, self.outbox.newest_s)
        self._follower = Follower(settings)
        self._held_back = HeldBackPv()
        self._holds_devices = bool(database.get("holds-devices"))
        self._limits_only = False
        self._sampler = Sampler(settings.telemetry_seconds, slots.floor(0), max_gap_s=self._follower.hold_s)
        self._meter_watch = MeterWatch(settings.reading_seconds)
        self._forecaster = (
            None
            if settings.forecast.method == "none"
            else SiteForecaster(
                settings.forecast, slots, settings.pv_peak_kw, database, executor, settings.wind_peak_kw
            )
        )
        self._pv_limit_kw: float | None = None
        self.reading: m.Reading | None = None
        self.forecast: m.Forecast | None = None

    def greet(self) -> list[m.Message]:
        """What to say on each new connection, as the broker may have forgotten all."""
        self.outbox.send_again()
        return [self.settings.description, m.Status(state="online"), *filter(None, [self.forecast])]

    def hear(self, message: m.Message, now_s: float, retained: bool = False) -> list[m.Message]:
        """`retained` marks a message that the broker had kept, and that may be of any age."""
        match message:
            case m.Setpoints():
                self._clock_trust.hear(message.time, now_s, live=not retained)
                return [self._plans.hear(message, now_s)]
            case m.Receipt():
                self.outbox.confirm(message)
                if self._forecaster:
                    self._forecaster.confirm(message)
            case m.CoordinatorStatus():
                self._clock_trust.hear(message.time, now_s, live=not retained and message.state == "online")
            case m.Weather() if self._forecaster:
                self._forecaster.hear(message)
        return []

    def measure(self, measurement: Measurement, now_s: float) -> m.Reading:
        """Record a measurement, and return the reading to publish."""
        settings, frozen = self.settings, self._meter_watch.frozen(measurement, now_s)
        curtailed_kw = _usable(self._curtailed_kw(measurement, now_s)) or 0.0
        load_kw = _usable(measurement.load_kw)
        pv_kw = None if measurement.pv_kw is None else _usable(measurement.pv_kw + curtailed_kw)
        blind = frozen or load_kw is None or pv_kw is None
        self._limits_only = blind and measurement.metered and settings.runs_itself and bool(settings.battery)
        reading = m.Reading(
            time=now_s,
            load_kw=load_kw,
            pv_kw=pv_kw,
            curtailed_kw=curtailed_kw,
            battery_kw=_usable(measurement.battery_kw, lowest=-LARGEST),
            energy_kwh=_usable(measurement.energy_kwh),
            grid_kw=_usable(measurement.grid_kw, lowest=-LARGEST),
            battery_range_kw=measurement.battery_range_kw,
            mode="shadow" if settings.shadow else "plan" if self._planned(now_s) else "fallback",
            limits_only=self._limits_only,
            warnings=self._warnings(measurement, frozen, now_s),
        )
        for sample in self._sampler.add(reading, frozen):
            if self.outbox.is_new(sample):
                self.outbox.add(sample, *self.history.add(sample))
        unknown = {"load_kw": None, "pv_kw": None, "grid_kw": None}
        self.reading = reading.model_copy(update=unknown) if frozen else reading
        return self.reading

    def command(self, now_s: float) -> Command | None:
        """What the devices should do, by the latest measurement. None: leave them to themselves."""
        command = None
        if self.reading and not self.settings.shadow:
            command = self._follower.command(self.reading, self._planned(now_s), now_s)
        self._pv_limit_kw = command.pv_limit_kw if command else None
        return command

    @property
    def holds_devices(self) -> bool:
        """Whether this run or an earlier one has steered the devices, and not seen them released since."""
        return self._holds_devices

    @holds_devices.setter
    def holds_devices(self, holds: bool) -> None:
        if holds != self._holds_devices:
            self._holds_devices = holds
            self._database.put("holds-devices", b"yes" * holds)

    def new_forecast(self, now_s: float) -> list[m.Message]:
        """Once a slot: from the slots that have ended, to the end of tomorrow."""
        start_s = self._slots.floor(now_s)
        if self._forecaster is None or (self.forecast and self.forecast.start == start_s):
            return []
        self.forecast = self._forecaster.message(self.history.before(start_s), now_s)
        return [self.forecast]

    def close(self) -> None:
        self._database.close()

    def _planned(self, now_s: float) -> Planned | None:
        """The plan's wish, if it may be followed now."""
        planned = self._plans.planned(now_s)
        if planned is None or not self._clock_trust.trusted(now_s):
            return None
        needed = planned.holds_limit or planned.pv_limit_kw is not None
        return planned if needed or not self._limits_only else None

    def _curtailed_kw(self, measurement: Measurement, now_s: float) -> float:
        if measurement.curtailed_kw is not None:
            return measurement.curtailed_kw
        if measurement.pv_kw is None or not self.settings.curtailable:
            return 0.0
        forecast, forecast_kw = self.forecast, 0.0
        if forecast and forecast.pv_kw:
            slot = int((now_s - forecast.start) // self._slots.seconds)
            forecast_kw = forecast.pv_kw.mid[slot] if 0 <= slot < len(forecast.pv_kw.mid) else 0.0
        held_kw = self._held_back.curtailed_kw(measurement.pv_kw, self._pv_limit_kw, forecast_kw)
        return min(held_kw, max((self.settings.pv_peak_kw or 0.0) - measurement.pv_kw, 0.001))

    def _warnings(self, measurement: Measurement, frozen: bool, now_s: float) -> list[str]:
        warnings = [
            *measurement.warnings,
            "the meter repeats its last reading; check the meter" if frozen else None,
            self._plans.warning or self._clock_trust.warning(now_s),
            *self.outbox.warnings,
            *self._database.warnings,
            *(self._forecaster.warnings if self._forecaster else []),
        ]
        if not any(warnings):
            return []
        return [text[:200] for text in dict.fromkeys(warnings) if text][: m.MAX_WARNINGS]


def _usable(value: float | None, lowest: float = 0.0) -> float | None:
    """Noise below zero is zero; NaN and absurd numbers are not known."""
    return max(value, lowest) if value is not None and abs(value) <= LARGEST else None
