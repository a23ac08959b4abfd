"""A car on a charger. Its store is the energy that the running session has had so far."""

import math
from datetime import datetime, timedelta
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from airobe_agent.devices.driver import Control
from airobe_agent.devices.interface import Charger, LoadMeasurement
from airobe_agent.loads.load import (
    NEED_IN_PRICES,
    Asked,
    LoadSettings,
    SteeredLoad,
    Surroundings,
    expected_store,
    series,
)
from airobe_agent.loads.sessions import Session, Sessions
from airobe_agent.loads.switching import Switching
from airobe_core.fields import WEEKDAYS, Amount, Model, TimeOfDay, Weekday
from airobe_core.slots import HOUR_S
from airobe_core.stores import LoadDescription, LoadReading, StoreForecast
from airobe_core.timetable import Floats

LEAST_AMPERES = 6  # IEC 61851 has no lower current
PHASE_KW_PER_AMPERE = 0.23
SPELL_S = 600  # the shortest run and rest: some cars stop waking after many pauses
SETTLING_S = 120  # until a car's own limit is believed; it ramps for up to a minute
FULL_AFTER_S = 300  # of drawing nothing of what is offered
UNFINISHED_GROWTH = 1.25  # what a car that left before it was full is taken to have wanted
SAVE_EVERY_S = 300
# What a kWh that is missed at an unknown departure weighs, in units of the dearest price, times the risk.
MISSED_BY_RISK = 0.1
MOST_MISSED_IN_PRICES = 3.0


def whole_amperes(amperes: float) -> int:
    """Rounded down, but so that the usual ratings hold: 11 kW is 15.94 A, and 22 kW is 31.88 A."""
    return math.floor(amperes + 0.15)


class Routine(Model):
    """On these days the car has had so much by this local time."""

    days: list[Weekday] = Field(list(WEEKDAYS), min_length=1)
    ready_by: TimeOfDay
    energy_kwh: Amount


class CarSettings(LoadSettings):
    """`kind = "car"`."""

    needs = ("plugged",)

    kind: Literal["car"] = "car"
    max_charge_kw: float = Field(gt=0, le=1000)
    phases: Literal[1, 2, 3] | None = Field(None, description="Without it: 1 up to 7.4 kW, else 3.")
    min_charge_kw: Amount | None = Field(None, description="Without it: 6 A on each phase.")
    safe_kw: Amount | None = Field(None, description="While nothing watches the fuse. Without it: the least.")
    risk: float = Field(0.1, ge=0, le=0.5, description="Of leaving a session short, where nothing is told.")
    routine: list[Routine] = Field([], max_length=14)

    @model_validator(mode="after")
    def _least_fits(self) -> Self:
        if (self.min_charge_kw or 0) > self.max_charge_kw:
            raise ValueError("min_charge_kw is above max_charge_kw; lower it")
        return self

    @property
    def kw_per_ampere(self) -> float:
        return PHASE_KW_PER_AMPERE * (self.phases or (1 if self.max_charge_kw <= 7.4 else 3))

    @property
    def least_kw(self) -> float:
        least_kw = LEAST_AMPERES * self.kw_per_ampere if self.min_charge_kw is None else self.min_charge_kw
        return min(least_kw, self.max_charge_kw)

    @property
    def unwatched_kw(self) -> float:
        least_kw = self.least_kw or LEAST_AMPERES * self.kw_per_ampere
        return min(max(self.safe_kw or 0, least_kw), self.max_charge_kw)

    @property
    def charger(self) -> Charger:
        phases = round(self.kw_per_ampere / PHASE_KW_PER_AMPERE)
        currents_a = (
            whole_amperes(kw / self.kw_per_ampere) for kw in (self.unwatched_kw, self.max_charge_kw)
        )
        return Charger(phases, *(max(amperes, LEAST_AMPERES) for amperes in currents_a))

    def orders(self, power_kw: float) -> dict[Control, float]:
        """In whole amperes, which all chargers take, and which change seldom enough for their flash."""
        if (amperes := whole_amperes(power_kw / self.kw_per_ampere)) >= LEAST_AMPERES:
            power_kw = amperes * self.kw_per_ampere
        return {"power_kw": power_kw, "switch": float(power_kw > 0)}

    def describe(self, load_id: str) -> LoadDescription:
        """For the coordinator."""
        return LoadDescription(id=load_id, kind=self.kind, max_kw=self.max_charge_kw, min_kw=self.least_kw)


class _Visit(BaseModel):
    """The running session. The last two are the time of a wish, and what had been charged when it came."""

    number: float
    plug_in_s: float
    wait_hours: float
    charged_kwh: float = 0.0
    full: bool = False
    waited: bool = False  # for a plan, and not for a limit
    wished_s: float | None = None
    wished_at_kwh: float = 0.0


class Car(SteeredLoad):
    """It is charged by the time that its driver or a routine gives, or else early enough for the risk."""

    takes_wishes = frozenset({"ready", "boost"})

    def __init__(self, load_id: str, settings: CarSettings, around: Surroundings) -> None:
        super().__init__(load_id, around)
        self._settings, self._key = settings, f"load/{load_id}/visit"
        self.sessions = Sessions(
            around.database, f"load/{load_id}/sessions", around.slots, settings.max_charge_kw
        )
        stored = around.database.get(self._key) and around.database.load(self._key, _Visit)
        self._visit: _Visit | None = stored or None
        self._switching = Switching(settings.least_kw, settings.max_charge_kw, SPELL_S, SPELL_S)
        self._takes_kw = settings.max_charge_kw  # the most that this car is seen to take
        self._offered_kw = self._saved_s = self._ahead_kwh = 0.0
        self._short_s = 0.0  # for how long it has taken less than is offered
        self._need = (0.0, 0.0, False)  # the energy, by when, and whether somebody said so
        self._routine: tuple[float, float] | None = None
        self._least_kw = 0.0

    def _measure(
        self, measured: LoadMeasurement, drawn_kwh: float, hours: float, now_s: float
    ) -> LoadReading:
        self._switching.drew(drawn_kwh)
        # Without control the same energy would have been drawn, only sooner.
        self._ahead_kwh += self.unsteered_kw * hours - drawn_kwh
        if visit := self._visit:
            visit.charged_kwh += drawn_kwh
            self._watch_uptake(visit, drawn_kwh, hours)
        if measured.plugged is not None and measured.plugged != (visit.number if visit else 0):
            visit = self._change_visit(measured.plugged, now_s)
        self._least_kw, rated_kw = 0.0, self._settings.max_charge_kw
        if visit is None or visit.full:
            self.unsteered_kw = min(
                max(-self._ahead_kwh, 0) / self._slots.hours + (measured.power_kw or 0), rated_kw
            )
            return LoadReading(power_kw=measured.power_kw, status="full" if visit else "not plugged in")
        if abs(now_s - self._saved_s) >= SAVE_EVERY_S:
            self._save(now_s)
        self._need = need_kwh, ready_s, told = self._find_need(visit, measured, now_s)
        missing_kwh, left_hours = max(need_kwh - visit.charged_kwh, 0), self._left_hours(now_s)
        later_hours = max((ready_s - now_s) / HOUR_S - left_hours, 0)
        self._least_kw = min(max(missing_kwh - self._takes_kw * later_hours, 0) / left_hours, self._takes_kw)
        self.unsteered_kw = min(max(missing_kwh - self._ahead_kwh, 0) / left_hours, rated_kw)
        late = told and missing_kwh > self._takes_kw * max(ready_s - now_s, 0) / HOUR_S + 0.05 * need_kwh
        when = f"{self._slots.local(ready_s):%a %H:%M}"
        return LoadReading(
            power_kw=measured.power_kw if measured.plugged is not None else None,
            energy_kwh=visit.charged_kwh,
            range_kw=(self._least_kw, self._takes_kw if missing_kwh else 0.0),
            slack_hours=max(ready_s - now_s, 0) / HOUR_S,
            at_risk=late,
            status=f"{visit.charged_kwh:.1f} of {'' if told else 'about '}{need_kwh:.1f} kWh, due {when}",
        )

    def stores(self, edges_s: Floats, now_s: float) -> list[StoreForecast]:
        found, visit, (need_kwh, ready_s, told) = [], self._visit, self._need
        free_from_s = now_s
        if visit and not visit.full and need_kwh > visit.charged_kwh:
            ends_s = edges_s[1:]
            min_kwh = np.clip(need_kwh - self._takes_kw * (ready_s - ends_s) / HOUR_S, 0, need_kwh)
            power_kw = np.full(len(ends_s), self._takes_kw)
            if told and ready_s <= ends_s[-1]:
                last = max(int(np.searchsorted(ends_s, ready_s, "right")) - 1, 0)
                min_kwh, power_kw[last + 1 :] = need_kwh * (np.arange(len(ends_s)) == last), 0
            elif told:
                min_kwh[:-1] = 0
            found.append(
                StoreForecast(
                    id=self.id,
                    energy_kwh=visit.charged_kwh,
                    max_kwh=need_kwh,
                    max_charge_kw=series(power_kw),
                    min_kwh=series(min_kwh),
                    shortfall_price=NEED_IN_PRICES,
                    charge_price=0.0 if told else series(self._delay_price(visit, ends_s, now_s)),
                )
            )
        if visit:
            free_from_s = max(ready_s, now_s + HOUR_S)
        if away := self._around.wishes.get("away"):
            free_from_s = max(free_from_s, away.until or math.inf)
        if expected := self.sessions.expected(edges_s, free_from_s):
            found.append(expected_store(self.id, *expected))
        return found

    def command(self, asked: Asked, now_s: float) -> tuple[float | None, float]:
        settings, visit = self._settings, self._visit
        limit_kw = min(asked.limit_kw, self._takes_kw)
        if not asked.site_known:
            limit_kw = min(limit_kw, settings.unwatched_kw)
        if visit is None or visit.full:  # a full car may still warm its cabin, and a new one must wake
            self._offered_kw = settings.unwatched_kw if limit_kw >= settings.unwatched_kw else 0.0
            self._switching.note(False, -math.inf)
            return self._offered_kw, self.power_kw or 0.0
        mean_kw = self._takes_kw if asked.mean_kw is None else asked.mean_kw
        visit.waited |= max(mean_kw, self._least_kw) < 0.5 * limit_kw
        if self._around.slot_means:
            self._offered_kw = min(max(mean_kw, self._least_kw), limit_kw)
        else:
            self._offered_kw = self._switching.power_kw(
                mean_kw, self._least_kw, limit_kw, self._left_hours(now_s), now_s
            )
        return self._offered_kw, self._offered_kw

    def _delay_price(self, visit: _Visit, ends_s: Floats, now_s: float) -> Floats:
        """Energy that is put off until a slot may be missed. So a car waits only for prices that repay
        the chance of that."""
        idle_hours = (ends_s - now_s) / HOUR_S - (self._need[0] - visit.charged_kwh) / self._takes_kw
        chances = self.sessions.short_chances(visit.plug_in_s, now_s, visit.charged_kwh, idle_hours)
        weight = min(MISSED_BY_RISK / max(self._settings.risk, 1e-9), MOST_MISSED_IN_PRICES)
        return np.asarray(weight * (chances - chances[0]))

    def _watch_uptake(self, visit: _Visit, drawn_kwh: float, hours: float) -> None:
        """A car that takes less than is offered frees the rest, and one that takes nothing is full."""
        if not hours:
            return
        settings, drawn_kw, was = self._settings, drawn_kwh / hours, (visit.full, self._takes_kw)
        step_kw = settings.kw_per_ampere  # many chargers take only whole amperes
        if self._around.slot_means:
            visit.full |= drawn_kw < self._offered_kw - 1e-4
        elif drawn_kw >= 0.9 * self._offered_kw - step_kw and drawn_kw > 0.25 * settings.unwatched_kw:
            self._short_s, visit.full = 0.0, False
            self._takes_kw = min(max(self._takes_kw, 1.1 * drawn_kw + step_kw), settings.max_charge_kw)
        elif self._offered_kw:
            self._short_s += hours * HOUR_S
            if self._short_s < 1.5 * hours * HOUR_S:  # one reading may be older than the offer
                return
            if drawn_kw < 0.25 * settings.unwatched_kw:
                visit.full |= self._short_s >= FULL_AFTER_S
            elif self._short_s >= SETTLING_S:
                self._takes_kw = min(max(1.1 * drawn_kw + step_kw, settings.least_kw), settings.max_charge_kw)
        self.changes += visit.full != was[0] or self._takes_kw < 0.8 * was[1]

    def _change_visit(self, number: float, now_s: float) -> _Visit | None:
        wishes = self._around.wishes
        if ended := self._visit:
            met = ended.full or (self._need[2] and ended.charged_kwh >= self._need[0] - 0.01)
            wanted_kwh = (
                ended.charged_kwh if met else max(ended.charged_kwh * UNFINISHED_GROWTH, self._need[0])
            )
            if now_s - ended.plug_in_s >= SPELL_S and wanted_kwh > 0:
                if not self._need[2]:
                    self.sessions.score(ended.waited and not met, self._settings.risk)
                if ended.charged_kwh > self._takes_kw * SPELL_S / HOUR_S:  # enough to have shown its rate
                    self.sessions.takes_kw = self._takes_kw
                self.sessions.add([Session(ended.plug_in_s, now_s, wanted_kwh)])
            if (boost := wishes.get("boost", self.id)) and boost.until is None:
                wishes.fulfil(boost)
        wait_hours = self.sessions.wait_hours(now_s, self._settings.risk) if number else 0.0
        self._visit = _Visit(number=number, plug_in_s=now_s, wait_hours=wait_hours) if number else None
        self._takes_kw, self._short_s, self._routine = self._settings.max_charge_kw, 0.0, None
        self.changes += 1
        self._save(now_s)
        return self._visit

    def _find_need(self, visit: _Visit, measured: LoadMeasurement, now_s: float) -> tuple[float, float, bool]:
        wishes = self._around.wishes
        boosted = bool(wishes.wishes and wishes.get("boost", self.id))
        if wishes.wishes and (wish := wishes.get("ready", self.id)):
            if visit.wished_s != wish.time:
                visit.wished_s, visit.wished_at_kwh = wish.time, visit.charged_kwh
            return visit.wished_at_kwh + (wish.energy_kwh or 0.0), wish.until or now_s, True
        self._routine = self._routine or self._next_routine(visit.plug_in_s)
        if not boosted and (told := measured.told or self._routine) and now_s < told[1] < math.inf:
            return *told, True
        if self._need[2]:
            self.changes += 1
        # So that a plan never stops a car that turns out to want more.
        least_kwh = visit.charged_kwh + self._takes_kw * self._slots.hours
        need_kwh = max(self.sessions.likely_kwh(visit.plug_in_s, visit.charged_kwh) or 0.0, least_kwh)
        overdue = boosted or visit.wished_s is not None or (self._routine[1] < math.inf)
        ready_s = visit.plug_in_s + (visit.wait_hours + need_kwh / self._takes_kw) * HOUR_S
        return need_kwh, min(ready_s, now_s) if overdue else ready_s, False

    def _next_routine(self, plug_in_s: float) -> tuple[float, float]:
        """The energy and the time of the first routine within two days; the time is infinite if there is
        none."""
        today, zone = self._slots.local(plug_in_s).date(), self._slots.zone
        due = [
            (datetime.combine(day, routine.ready_by, zone).timestamp(), routine.energy_kwh)
            for day in (today + timedelta(days=ahead) for ahead in range(3))
            for routine in self._settings.routine
            if WEEKDAYS[day.weekday()] in routine.days
        ]
        ready_s, energy_kwh = min(
            (each for each in due if 0 < each[0] - plug_in_s <= 48 * HOUR_S), default=(math.inf, 0.0)
        )
        return energy_kwh, ready_s

    def _save(self, now_s: float) -> None:
        self._saved_s = now_s
        self._around.database.put(self._key, self._visit.model_dump_json().encode() if self._visit else b"")
