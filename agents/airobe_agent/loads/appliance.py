"""An appliance that must run for so many hours within a daily window, such as a pool pump or a dishwasher."""

import math
from datetime import datetime, time, timedelta
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.loads.load import (
    NEED_IN_PRICES,
    Asked,
    LoadSettings,
    SteeredLoad,
    Surroundings,
    expected_store,
    series,
)
from airobe_agent.loads.switching import Switching
from airobe_core.fields import WEEKDAYS, Model, TimeOfDay, Weekday
from airobe_core.slots import HOUR_S, Slots
from airobe_core.stores import LoadDescription, LoadReading, StoreForecast
from airobe_core.timetable import Floats

SAVE_EVERY_S = 300


class ApplianceHours(Model):
    """When an appliance runs. The window may wrap around midnight, and `days` are those on which it opens."""

    power_kw: float = Field(gt=0, le=1000, description="Its mean while it runs.")
    hours: float = Field(gt=0, le=24)
    start: TimeOfDay = time()
    end: TimeOfDay = time()
    days: list[Weekday] = Field(list(WEEKDAYS), min_length=1)
    breaks: bool = Field(True, description="False: once started, it runs to its end.")
    min_run_minutes: float = Field(10, ge=0, le=240)

    @model_validator(mode="after")
    def _fits_its_window(self) -> Self:
        minutes = (
            60 * (self.end.hour - self.start.hour) + self.end.minute - self.start.minute
        ) % 1440 or 1440
        if self.hours * 60 > minutes:
            raise ValueError(f"{self.hours:g} hours do not fit between start and end; widen the window")
        return self

    def windows(self, slots: Slots, from_s: float, days: int) -> list[tuple[float, float]]:
        """Those that end after a time, and open within so many days of it."""
        found, today = [], slots.local(from_s).date()
        for day in (today + timedelta(days=ahead) for ahead in range(-1, days + 1)):
            closes = datetime.combine(day + timedelta(days=self.end <= self.start), self.end, slots.zone)
            if WEEKDAYS[day.weekday()] in self.days and closes.timestamp() > from_s:
                found.append((datetime.combine(day, self.start, slots.zone).timestamp(), closes.timestamp()))
        return found


class ApplianceSettings(LoadSettings, ApplianceHours):
    """`kind = "appliance"`."""

    kind: Literal["appliance"] = "appliance"

    def describe(self, load_id: str) -> LoadDescription:
        """For the coordinator."""
        return LoadDescription(id=load_id, kind=self.kind, max_kw=self.power_kw, min_kw=self.power_kw)


class _Progress(BaseModel):
    opens_s: float = 0.0
    closes_s: float = 0.0
    hours: float = 0.0


class Appliance(SteeredLoad):
    """Its store is its running time in the next window, as energy at its mean power."""

    takes_wishes = frozenset({"boost"})

    def __init__(self, load_id: str, settings: ApplianceSettings, around: Surroundings) -> None:
        super().__init__(load_id, around)
        self._settings, self._key = settings, f"load/{load_id}/progress"
        self._run = around.database.load(self._key, _Progress) or _Progress()
        spell_s = 60 * settings.min_run_minutes
        self._switching = Switching(settings.power_kw, settings.power_kw, spell_s, spell_s)
        self._share = 0.0  # of the time that it is on
        self._away = False
        self._seen_s, self._saved_hours = math.inf, self._run.hours
        self._saved_s = self._least_kw = self._most_kw = 0.0

    def _measure(
        self, measured: LoadMeasurement, drawn_kwh: float, hours: float, now_s: float
    ) -> LoadReading:
        settings, run = self._settings, self._run
        run.hours += self._share * hours  # by the clock, since a dishwasher draws next to nothing at times
        self._switching.drew(self._share * hours * settings.power_kw)
        over = now_s >= run.closes_s or (now_s < self._seen_s and not self._is_next(run, now_s))
        if over and not self._is_finishing(run, now_s):
            opens_s, closes_s = settings.windows(self._slots, now_s, 8)[0]
            done_hours = run.hours if run.opens_s <= now_s < run.closes_s and opens_s < run.closes_s else 0.0
            self._run = run = _Progress(opens_s=opens_s, closes_s=closes_s, hours=done_hours)
            self.changes += 1
        self._seen_s, self._away = now_s, measured.away
        stopped = not self._share or self._saved_hours < settings.hours <= run.hours
        if run.hours != self._saved_hours and (stopped or abs(now_s - self._saved_s) >= SAVE_EVERY_S):
            self._saved_s, self._saved_hours = now_s, run.hours
            self._around.database.save(self._key, run)
        missing_hours, left_hours = max(settings.hours - run.hours, 0), self._left_hours(now_s)
        boost = self._around.wishes.get("boost", self.id)
        if boost and boost.until is None and missing_hours < 1e-6:
            self._around.wishes.fulfil(boost)
        is_open = (now_s >= run.opens_s or bool(boost)) and missing_hours > 1e-6
        later_hours = (
            0
            if boost or (run.hours and not settings.breaks)
            else (run.closes_s - now_s) / HOUR_S - left_hours
        )
        self._most_kw = settings.power_kw * min(missing_hours / left_hours, 1) * is_open
        self._least_kw = min(
            settings.power_kw * max(missing_hours - later_hours, 0) / left_hours, self._most_kw
        )
        self.unsteered_kw = settings.power_kw * (0 <= now_s - run.opens_s < settings.hours * HOUR_S)
        if self.power_kw is None:
            self.power_kw = settings.power_kw * self._share
        due = f"{self._slots.local(run.closes_s):%a %H:%M}"
        return LoadReading(
            power_kw=self.power_kw,
            energy_kwh=min(run.hours, settings.hours) * settings.power_kw,
            range_kw=(self._least_kw, self._most_kw),
            slack_hours=max(later_hours + left_hours - missing_hours, 0),
            status=f"{run.hours:.1f} of {settings.hours:g} hours, due {due}",
        )

    def stores(self, edges_s: Floats, now_s: float) -> list[StoreForecast]:
        settings, run, ends_s = self._settings, self._run, edges_s[1:]
        need_kwh = settings.hours * settings.power_kw

        def envelope(opens_s: float, closes_s: float) -> Floats:
            open_hours = (np.clip(edges_s, opens_s, closes_s) - opens_s) / HOUR_S
            later_hours = (closes_s - ends_s).clip(0) / HOUR_S
            hours = np.minimum(open_hours[1:], settings.hours), (settings.hours - later_hours).clip(0)
            return np.asarray(settings.power_kw * np.array([np.diff(open_hours) / self._slots.hours, *hours]))

        power_kw, _, min_kwh = envelope(
            min(run.opens_s, edges_s[0]) if self._least_kw else run.opens_s, run.closes_s
        )
        if run.hours and not settings.breaks:
            min_kwh = np.minimum(settings.power_kw * (run.hours + (ends_s - now_s) / HOUR_S), need_kwh)
        store = StoreForecast(
            id=self.id,
            energy_kwh=min(run.hours * settings.power_kw, need_kwh),
            max_kwh=need_kwh,
            max_charge_kw=series(power_kw),
            min_kwh=series(min_kwh * (edges_s[:-1] < run.closes_s)),
            shortfall_price=NEED_IN_PRICES,
        )
        later = [
            envelope(*window)
            for window in settings.windows(self._slots, run.closes_s, 2)
            if window[0] < edges_s[-1]
        ]
        return [store, expected_store(self.id, *np.sum(later, axis=0))] if later else [store]

    def command(self, asked: Asked, now_s: float) -> tuple[float | None, float]:
        settings, rated_kw = self._settings, self._settings.power_kw
        mean_kw = min(
            max(rated_kw if asked.mean_kw is None else asked.mean_kw, self._least_kw), self._most_kw
        )
        if not settings.breaks:
            started = self._run.hours > 0 or (
                asked.limit_kw >= rated_kw and (self._least_kw or mean_kw >= self._most_kw / 2)
            )
            power_kw = (self._most_kw if self._around.slot_means else rated_kw * bool(self._most_kw)) * bool(
                started
            )
        elif self._around.slot_means:
            power_kw = min(mean_kw, asked.limit_kw)
        else:
            limit_kw = asked.limit_kw if self._most_kw else 0.0
            planned_kw = rated_kw if asked.mean_kw is None else asked.mean_kw
            power_kw = self._switching.power_kw(
                planned_kw, self._least_kw, limit_kw, self._left_hours(now_s), now_s
            )
        if not self._away:
            self._share = power_kw / rated_kw
        return power_kw, power_kw

    def _is_finishing(self, run: _Progress, now_s: float) -> bool:
        """One that takes no breaks runs past its window, if it began late or the clocks went forward."""
        hours = self._settings.hours
        unfinished = not self._settings.breaks and 0 < run.hours < hours - 1e-6
        return unfinished and 0 <= now_s - run.closes_s < hours * HOUR_S

    def _is_next(self, run: _Progress, now_s: float) -> bool:
        """After a start or a step back of the clock. A small step does not reopen the window before."""
        windows = (self._settings.windows(self._slots, now_s + ahead_s, 8)[0] for ahead_s in (0, HOUR_S))
        return (run.opens_s, run.closes_s) in windows
