"""A site's control logic. It takes messages, measurements and the time; it opens no socket."""

import math
from concurrent.futures import Executor
from pathlib import Path

from airobe_agent import history, outbox
from airobe_agent.clocks import ClockTrust, SystemClock
from airobe_agent.config import SiteSettings
from airobe_agent.devices.interface import Command, Measurement
from airobe_agent.follower import Demands, Follower
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.held_back import HeldBackPv
from airobe_agent.loads import heat_demand
from airobe_agent.loads.kinds import KINDS
from airobe_agent.loads.load import Surroundings
from airobe_agent.loads.outdoors import Outdoors
from airobe_agent.loads.site_loads import SiteLoads
from airobe_agent.meter_watch import MeterWatch
from airobe_agent.needs import with_needs
from airobe_agent.plans import PlanKeeper, Planned
from airobe_agent.sampler import Sampler
from airobe_agent.wish_book import WishBook
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.fields import LARGEST
from airobe_core.wishes import Wish

STATE_FILE = "agent.sqlite"
STATE_VERSION = 1
NEEDS_GAP_S = 2  # between forecasts that only tell of new needs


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
        self._database = database = Database(
            path, history.SCHEMA + outbox.SCHEMA + heat_demand.SCHEMA, STATE_VERSION
        )
        self.history = history.History(database, slots, has_wind=settings.wind_peak_kw is not None)
        self.outbox = outbox.Outbox(database, simulated=settings.description.simulated)
        self._plans = PlanKeeper(database, self.outbox.newest_s)
        self._clock_trust = ClockTrust(database, system, self.outbox.newest_s)
        self._follower = Follower(settings)
        self._held_back = HeldBackPv()
        takers = {load_id: KINDS[load.kind].takes_wishes for load_id, load in settings.loads.items()}
        self.wishes, self._outdoors = WishBook(database, settings.battery, takers), Outdoors()
        self._slot_means = settings.reading_seconds >= slots.seconds
        around = Surroundings(slots, database, self.wishes, self._outdoors, self._slot_means)
        self.loads = SiteLoads(settings.loads, around)
        self._dimmed = bool(database.get("dimmed"))
        self._bands: m.Forecast | None = None  # the running slot's forecast, before any needs
        self._needs_told = (0, -math.inf)  # the count of changes that the last forecast had, and its time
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
            case Wish() if not retained:  # a kept one would come back after every reconnection
                self.wishes.hear(message, now_s)
            case m.Weather():
                if self.loads.loads:
                    self._outdoors.hear(message)
                if self._forecaster:
                    self._forecaster.hear(message)
        return []

    def measure(self, measurement: Measurement, now_s: float) -> m.Reading:
        """Record a measurement, and return the reading to publish."""
        settings, wishes, frozen = self.settings, self.wishes, self._meter_watch.frozen(measurement, now_s)
        if wishes.wishes:
            wishes.expire(now_s)
        curtailed_kw = _usable(self._curtailed_kw(measurement, now_s)) or 0.0
        load_kw, pv_kw, wind_kw = (
            _usable(measurement.load_kw),
            measurement.pv_kw,
            _usable(measurement.wind_kw) or 0.0,
        )
        if pv_kw is not None:
            # What is held back is put down to PV and wind as they produce; their sum is what counts.
            wind_share = (
                wind_kw / (wind_kw + pv_kw) if wind_kw and pv_kw >= 0 else float(not settings.pv_peak_kw)
            )
            wind_share *= settings.wind_peak_kw is not None
            pv_kw, wind_kw = (
                _usable(pv_kw + curtailed_kw * (1 - wind_share)),
                wind_kw + curtailed_kw * wind_share,
            )
        blind = frozen or load_kw is None or pv_kw is None
        self._limits_only = blind and measurement.metered and settings.runs_itself and bool(settings.battery)
        if measurement.dimmed not in (None, self._dimmed):
            self._dimmed = not self._dimmed
            self._database.put("dimmed", b"yes" * self._dimmed)
        energy_kwh = _usable(measurement.energy_kwh)
        loads = self.loads.measure(measurement.loads, now_s) if settings.loads else {}
        paused = bool(wishes.wishes and wishes.get("pause"))
        reading = m.Reading(
            time=now_s,
            load_kw=load_kw,
            pv_kw=pv_kw,
            wind_kw=min(wind_kw, LARGEST),
            curtailed_kw=curtailed_kw,
            battery_kw=_usable(measurement.battery_kw, lowest=-LARGEST),
            energy_kwh=energy_kwh,
            grid_kw=_usable(measurement.grid_kw, lowest=-LARGEST),
            battery_range_kw=self._battery_range_kw(measurement, energy_kwh),
            steered_kw=sum(load.power_kw or 0.0 for load in (measurement.loads or {}).values()),
            loads=loads,
            mode="shadow" if settings.shadow or paused else "plan" if self._planned(now_s) else "fallback",
            limits_only=self._limits_only,
            wishes=wishes.wishes,
            paused=paused,
            warnings=self._warnings(measurement, frozen, now_s),
        )
        unsteered_kw = self.loads.unsteered_kw if loads and reading.mode == "plan" else reading.steered_kw
        for sample in self._sampler.add(reading, frozen, unsteered_kw):
            if self.outbox.is_new(sample):
                # An empty house must not teach the forecast.
                typical = (
                    sample.model_copy(update={"load_kw": None})
                    if wishes.wishes and wishes.get("away")
                    else sample
                )
                self.outbox.add(sample, *self.history.add(typical))
        self.reading = (
            reading.model_copy(update=dict.fromkeys(("load_kw", "pv_kw", "grid_kw"))) if frozen else reading
        )
        return self.reading

    def command(self, now_s: float) -> Command | None:
        """What the devices should do, by the latest measurement. None: leave them to themselves."""
        command, reading = None, self.reading
        if reading and not self.settings.shadow:
            planned, loads, steered_kw = self._planned(now_s), None, reading.steered_kw
            if self.settings.loads:
                loads, drawn_kw = self.loads.command(
                    planned, self._follower.room(reading, planned, self._dimmed), now_s
                )
                steered_kw = drawn_kw if self._slot_means else steered_kw
            demands = Demands(
                self.wishes.lowest_battery_kw(reading.energy_kwh), self._dimmed, steered_kw, loads
            )
            command = self._follower.command(reading, planned, demands, now_s)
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
        """Once a slot, from the slots that have ended to the end of tomorrow; and again when needs change."""
        start_s, changes = self._slots.floor(now_s), self.wishes.changes + self.loads.changes
        if self._forecaster is None:
            return []
        if self._bands is None or self._bands.start != start_s:
            past = self.history.before(start_s)
            if not self._forecaster.is_ready(past, now_s):
                return []
            self._bands = self._forecaster.message(past, now_s)
        elif changes == self._needs_told[0] or 0 <= now_s - self._needs_told[1] < NEEDS_GAP_S:
            return []
        self.forecast, self._needs_told = self._bands, (changes, now_s)
        if self.settings.loads or changes or self.wishes.wishes:
            self.forecast = with_needs(
                self._bands, self.loads, self.wishes, self.history.before(start_s), now_s
            )
        return [self.forecast]

    @property
    def own_forecaster_failed(self) -> bool:
        """Whether the built-in forecaster stood in for the user's in the last forecast."""
        return bool(self._forecaster and self._forecaster.own and self._forecaster.own.code.warning)

    def close(self) -> None:
        self._database.close()

    def _planned(self, now_s: float) -> Planned | None:
        """The plan's wish, if it may be followed now."""
        planned = self._plans.planned(now_s)
        if (
            planned is None
            or not self._clock_trust.trusted(now_s)
            or (self.wishes.wishes and self.wishes.get("pause"))
        ):
            return None
        needed = planned.holds_limit or planned.pv_limit_kw is not None
        return planned if needed or not self._limits_only else None

    def _battery_range_kw(
        self, measurement: Measurement, energy_kwh: float | None
    ) -> tuple[float, float] | None:
        """What the battery delivers, within what the grid operator and the member allow."""
        battery, wished_kw = self.settings.battery, self.wishes.lowest_battery_kw(energy_kwh)
        if battery is None or not (self._dimmed or wished_kw > -math.inf):
            return measurement.battery_range_kw
        lowest_kw, highest_kw = measurement.battery_range_kw or (
            -battery.max_discharge_kw,
            battery.max_charge_kw,
        )
        surplus_kw = max((measurement.pv_kw or 0.0) + measurement.wind_kw - (measurement.load_kw or 0.0), 0.0)
        if self._dimmed:
            highest_kw = max(min(highest_kw, self.settings.dimmed_kw + surplus_kw), lowest_kw)
        if not self.settings.grid_charging:
            wished_kw = min(wished_kw, surplus_kw)
        return min(max(lowest_kw, wished_kw), highest_kw), highest_kw

    def _curtailed_kw(self, measurement: Measurement, now_s: float) -> float:
        if measurement.curtailed_kw is not None:
            return measurement.curtailed_kw
        if measurement.pv_kw is None or not self.settings.curtailable:
            return 0.0
        forecast, forecast_kw = self.forecast, 0.0
        if forecast and 0 <= (slot := int((now_s - forecast.start) // self._slots.seconds)) < len(
            forecast.load_kw.mid
        ):
            forecast_kw = sum(band.mid[slot] for band in (forecast.pv_kw, forecast.wind_kw) if band)
        produced_kw = measurement.pv_kw + measurement.wind_kw
        peak_kw = (self.settings.pv_peak_kw or 0.0) + (self.settings.wind_peak_kw or 0.0)
        held_kw = self._held_back.curtailed_kw(produced_kw, self._pv_limit_kw, forecast_kw)
        return min(held_kw, max(peak_kw - produced_kw, 0.001))

    def _warnings(self, measurement: Measurement, frozen: bool, now_s: float) -> list[str]:
        warnings = [
            *measurement.warnings,
            "the meter repeats its last reading; check the meter" if frozen else None,
            self._plans.warning or self._clock_trust.warning(now_s),
            "the grid operator has dimmed the battery and the steered loads" if self._dimmed else None,
            self.wishes.warning(now_s),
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
