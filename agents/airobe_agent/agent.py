"""A site's control logic. It takes messages, measurements and the time; it opens no socket."""

from concurrent.futures import Executor
from pathlib import Path

from airobe_agent import history, outbox
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Command, Measurement
from airobe_agent.follower import Follower
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.meter_watch import MeterWatch
from airobe_agent.sampler import Sampler
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.fields import LARGEST

STATE_FILE = "agent.sqlite"
STATE_VERSION = 1
SHORTEST_HOLD_S = 60  # of a command: long enough for a device's revert timer to ride out a hiccup
AT_LIMIT_SHARE = 0.95  # PV this near its limit is being held back


class Agent:
    def __init__(
        self, settings: SiteSettings, state_dir: Path | None, executor: Executor | None = None
    ) -> None:
        """Without a folder nothing is kept. With an executor, training runs there."""
        self.settings = settings
        self._slots = slots = settings.slots
        path = state_dir / STATE_FILE if state_dir else None
        self._database = database = Database(path, history.SCHEMA + outbox.SCHEMA, STATE_VERSION)
        self.history = history.History(database, slots, has_wind=settings.wind_peak_kw is not None)
        self.outbox = outbox.Outbox(database, simulated=settings.description.simulated)
        hold_s = max(settings.reading_seconds, SHORTEST_HOLD_S)
        self._follower = Follower(
            database, settings.battery, settings.curtailable, hold_s, self.outbox.newest_s
        )
        self._sampler = Sampler(settings.telemetry_seconds, slots.floor(0), max_gap_s=hold_s)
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

    def hear(self, message: m.Message, now_s: float) -> list[m.Message]:
        match message:
            case m.Setpoints():
                return [self._follower.hear(message, now_s)]
            case m.Receipt():
                self.outbox.confirm(message)
                if self._forecaster:
                    self._forecaster.confirm(message)
            case m.Weather() if self._forecaster:
                self._forecaster.hear(message)
        return []

    def measure(self, measurement: Measurement, now_s: float) -> m.Reading:
        """Record a measurement, and return the reading to publish."""
        frozen = self._meter_watch.frozen(measurement, now_s)
        curtailed_kw = self._curtailed_kw(measurement, now_s)
        pv_kw = None if measurement.pv_kw is None else measurement.pv_kw + curtailed_kw
        reading = m.Reading(
            time=now_s,
            load_kw=_usable(measurement.load_kw),
            pv_kw=_usable(pv_kw),
            curtailed_kw=_usable(curtailed_kw) or 0.0,
            battery_kw=_usable(measurement.battery_kw, lowest=-LARGEST),
            energy_kwh=_usable(measurement.energy_kwh),
            mode=self._mode(now_s),
            warnings=self._warnings(measurement, frozen),
        )
        for sample in self._sampler.add(reading, frozen):
            if self.outbox.is_new(sample):
                self.outbox.add(sample, *self.history.add(sample))
        self.reading = reading.model_copy(update={"load_kw": None, "pv_kw": None}) if frozen else reading
        return self.reading

    def command(self, now_s: float) -> Command | None:
        """What the devices should do, by the latest measurement. None: leave them to themselves."""
        command = None
        if self.reading and not self.settings.shadow:
            command = self._follower.command(self.reading.model_copy(update={"time": now_s}))
        self._pv_limit_kw = command.pv_limit_kw if command else None
        return command

    def new_forecast(self, now_s: float) -> list[m.Message]:
        """Once a slot: from the slots that have ended, to the end of tomorrow."""
        start_s = self._slots.floor(now_s)
        if self._forecaster is None or (self.forecast and self.forecast.start == start_s):
            return []
        self.forecast = self._forecaster.message(self.history.before(start_s), now_s)
        return [self.forecast]

    def close(self) -> None:
        self._database.close()

    def _mode(self, now_s: float) -> m.Mode:
        if self.settings.shadow:
            return "shadow"
        return "plan" if self._follower.following(now_s) else "fallback"

    def _curtailed_kw(self, measurement: Measurement, now_s: float) -> float:
        """As the device says; or else, while PV sits at its limit, what the forecast expected beyond it."""
        if measurement.curtailed_kw is not None:
            return measurement.curtailed_kw
        limit_kw, pv_kw = self._pv_limit_kw, measurement.pv_kw
        if limit_kw is None or pv_kw is None or pv_kw < AT_LIMIT_SHARE * limit_kw:
            return 0.0
        expected_kw = 0.0
        if self.forecast and self.forecast.pv_kw and self.forecast.start == self._slots.floor(now_s):
            expected_kw = self.forecast.pv_kw.mid[0]
        return max(expected_kw - pv_kw, 0.001)  # never zero, or training would take it for the sun's doing

    def _warnings(self, measurement: Measurement, frozen: bool) -> list[str]:
        warnings = [
            *measurement.warnings,
            "the meter repeats its last reading; check the meter" if frozen else None,
            self._follower.warning,
            *self.outbox.warnings,
            *self._database.warnings,
            *(self._forecaster.warnings if self._forecaster else []),
        ]
        return [text[:200] for text in dict.fromkeys(warnings) if text][: m.MAX_WARNINGS]


def _usable(value: float | None, lowest: float = 0.0) -> float | None:
    """Noise below zero is zero; NaN and absurd numbers are not known."""
    return max(value, lowest) if value is not None and abs(value) <= LARGEST else None
