"""A water heater or a heat pump. Its store is the heat between the lowest and the highest temperature.

The device's own thermostat always keeps those two. We only choose when it heats in between.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from airobe_agent.devices.driver import SG_BLOCKED, SG_ENCOURAGED, Control
from airobe_agent.devices.interface import LoadMeasurement
from airobe_agent.loads.heat_demand import HeatDemand
from airobe_agent.loads.load import Asked, LoadSettings, SteeredLoad, Surroundings, series
from airobe_agent.loads.switching import Switching
from airobe_core.fields import Amount
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.stores import Efficiency, LoadDescription, LoadReading, StoreForecast
from airobe_core.timetable import Floats

WATER_KWH_PER_LITRE_C = 0.001163
HEAT_IN_PRICES = 3.0  # what a kWh of heat that is missing weighs, in units of the dearest price
FULL_SHARE = 0.95
COLD_SHARE = 0.01
MOST_RESERVE_SHARE = 0.8

Celsius = Annotated[float, Field(ge=-60, le=120)]


class HeaterSettings(LoadSettings):
    """`kind = "heater"`. Its size is one of `litres`, `kwh_per_c` and `capacity_kwh`."""

    needs = ("temperature_c",)

    kind: Literal["heater"] = "heater"
    power_kw: float = Field(gt=0, le=1000, description="Electric.")
    cop: Efficiency = 1.0
    cop_by_outdoor_c: list[tuple[Celsius, Efficiency]] = Field([], max_length=20)
    litres: float | None = Field(None, gt=0, le=1e6)
    kwh_per_c: float | None = Field(None, gt=0, le=1e5, description="Of a building.")
    capacity_kwh: float | None = Field(None, gt=0, le=1e6)
    lowest_c: Celsius | None = None
    highest_c: Celsius | None = None
    usual_c: Celsius | None = Field(None, description="What its thermostat holds. Without it: the highest.")
    usual_kwh: Amount | None = None
    loss_per_hour: float | None = Field(None, ge=0, lt=1, description="Without it, it is inferred.")
    min_run_minutes: float = Field(10, ge=0, le=240)
    min_rest_minutes: float = Field(10, ge=0, le=240)
    hygiene_days: float | None = Field(None, ge=1, le=60, description="It reaches the highest this often.")
    risk: float = Field(0.02, gt=0, le=0.5, description="Of a draw that finds too little heat.")

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if sum(size is not None for size in (self.litres, self.kwh_per_c, self.capacity_kwh)) != 1:
            raise ValueError("give one of litres, kwh_per_c and capacity_kwh")
        ranged = self.lowest_c is not None and self.highest_c is not None and self.lowest_c < self.highest_c
        if not ranged and (self.capacity_kwh is None or self.device):
            raise ValueError("give lowest_c and, above it, highest_c")
        return self

    @property
    def size_kwh(self) -> float:
        per_c = self.kwh_per_c or (self.litres or 0) * WATER_KWH_PER_LITRE_C
        return self.capacity_kwh or per_c * ((self.highest_c or 0) - (self.lowest_c or 0))

    def level_kwh(self, celsius: float) -> float:
        """The heat above the lowest temperature; below zero if it is colder."""
        lowest_c, highest_c = self.lowest_c or 0.0, self.highest_c or 1.0
        return self.size_kwh * (celsius - lowest_c) / (highest_c - lowest_c)

    def orders(self, power_kw: float) -> dict[Control, float]:
        """A setpoint is moved to the highest temperature, or to the lowest."""
        lowest_c, highest_c = self.lowest_c or 0.0, self.highest_c or 0.0
        offset_c = (highest_c if power_kw else lowest_c) - (
            highest_c if self.usual_c is None else self.usual_c
        )
        return {
            "switch": float(power_kw > 0),
            "sg_ready": SG_ENCOURAGED if power_kw else SG_BLOCKED,
            "offset_c": offset_c,
        }

    def describe(self, load_id: str) -> LoadDescription:
        """For the coordinator."""
        return LoadDescription(id=load_id, kind=self.kind, max_kw=self.power_kw, min_kw=self.power_kw)


class Heater(SteeredLoad):
    """It keeps enough heat for the draws that may come, and is otherwise heated when the plan says."""

    takes_wishes = frozenset({"boost"})

    def __init__(self, load_id: str, settings: HeaterSettings, around: Surroundings) -> None:
        super().__init__(load_id, around)
        self._settings, self._size_kwh = settings, settings.size_kwh
        usual_kwh = settings.usual_kwh if settings.usual_c is None else settings.level_kwh(settings.usual_c)
        self._usual_kwh = self._size_kwh if usual_kwh is None else min(max(usual_kwh, 0), self._size_kwh)
        self.demand = HeatDemand(
            load_id, around.database, around.slots, around.outdoors, settings.loss_per_hour
        )
        spells_s = 60 * settings.min_run_minutes, 60 * settings.min_rest_minutes
        self._switching = Switching(settings.power_kw, settings.power_kw, *spells_s)
        self._level_kwh: float | None = None
        self._unsteered_kwh = self._usual_kwh
        self._cop, self._drain_kw, self._reserve_kwh, self._least_kw = settings.cop, 0.0, 0.0, 0.0
        self._slot: tuple[int, float, float, float] | None = (
            None  # its start, first level, heat put in and hours
        )
        self._cold_s = self._cut_s = -math.inf
        self._hot_key = f"load/{load_id}/hot"
        self._hot_s = float(around.database.get(self._hot_key) or math.nan)

    def _measure(
        self, measured: LoadMeasurement, drawn_kwh: float, hours: float, now_s: float
    ) -> LoadReading:
        settings, before_kwh, level_kwh = self._settings, self._level_kwh, measured.energy_kwh
        if measured.temperature_c is not None:
            level_kwh = settings.level_kwh(measured.temperature_c)
        self._level_kwh = level_kwh
        self._switching.drew(drawn_kwh)
        if level_kwh is None or measured.power_kw is None:
            self._slot, self._level_kwh, self.unsteered_kw = None, None, measured.power_kw or 0.0
            return LoadReading(status="left to its thermostat, as its temperature or power is not known")
        if before_kwh is None and measured.power_kw > settings.power_kw / 2:
            self._switching.note(True, now_s)  # as after a restart: the run may only just have begun
        self._record(level_kwh, drawn_kwh * self._cop, hours, now_s)
        if hours and before_kwh is not None:
            self._follow_thermostat(level_kwh - before_kwh - drawn_kwh * self._cop, level_kwh, hours)
        urgent = self._is_urgent(level_kwh, now_s)
        left_hours, level_kwh = self._left_hours(now_s), max(level_kwh, 0.0)
        room_kw = (
            (self._size_kwh - level_kwh) / left_hours + self._drain_kw + self.demand.loss_per_hour * level_kwh
        )
        most_kw = min(max(room_kw, 0) / self._cop, settings.power_kw)
        self._least_kw = most_kw if urgent else 0.0
        shown = (
            f"{level_kwh / self._size_kwh:.0%} full"
            if measured.temperature_c is None
            else f"{measured.temperature_c:.1f} °C"
        )
        return LoadReading(
            power_kw=measured.power_kw,
            energy_kwh=level_kwh,
            range_kw=(self._least_kw, most_kw),
            slack_hours=min(max(level_kwh - self._reserve_kwh, 0) / max(self._drain_kw, 1e-3), 48),
            status=shown,
        )

    def stores(self, edges_s: Floats, now_s: float) -> list[StoreForecast]:
        settings, starts_s, cop = self._settings, edges_s[:-1], np.full(len(edges_s) - 1, self._settings.cop)
        if settings.cop_by_outdoor_c and (celsius := self._around.outdoors.at(starts_s)) is not None:
            cop = np.interp(celsius, *np.array(sorted(settings.cop_by_outdoor_c)).T)
        self._cop = float(cop[0])
        forecast = self.demand.forecast(starts_s, settings.power_kw * self._cop, settings.risk)
        if forecast is None or self._level_kwh is None:
            return []
        drain_kw, high_kw, reserve_kwh = forecast
        min_kwh = np.minimum(reserve_kwh, MOST_RESERVE_SHARE * self._size_kwh)
        if away := self._around.wishes.get("away"):
            home = edges_s[1:] > (away.until or math.inf)
            min_kwh, drain_kw = min_kwh * home, drain_kw * (home | (settings.litres is None))
        self._drain_kw, self._reserve_kwh = float(drain_kw[0]), float(min_kwh[0])
        if settings.hygiene_days:
            due = int(np.searchsorted(edges_s[1:], self._hot_s + settings.hygiene_days * DAY_S))
            min_kwh[due : due + 1] = self._size_kwh
        if self._least_kw:
            min_kwh[0] = self._size_kwh
        store = StoreForecast(
            id=self.id,
            energy_kwh=max(self._level_kwh, 0),
            max_kwh=self._size_kwh,
            max_charge_kw=settings.power_kw,
            min_kwh=series(min_kwh),
            charge_efficiency=series(cop),
            drain_kw=series(drain_kw),
            drain_high_kw=series(np.maximum(high_kw * (drain_kw > 0), drain_kw)),
            loss_per_hour=self.demand.loss_per_hour,
            shortfall_price=HEAT_IN_PRICES,
            keeps_worth=True,
        )
        return [store]

    def command(self, asked: Asked, now_s: float) -> tuple[float | None, float]:
        rated_kw, level_kwh, left_hours = self._settings.power_kw, self._level_kwh, self._left_hours(now_s)
        # A relay that is off, or a blocking contact, would keep the thermostat from its lowest temperature.
        cold = (
            level_kwh is not None and not self._around.slot_means and level_kwh <= COLD_SHARE * self._size_kwh
        )
        self._cold_s = now_s if cold else self._cold_s
        cold = abs(now_s - self._cold_s) < max(60 * self._settings.min_run_minutes, 1)
        drawn_kw = rated_kw if self.unseen else self.power_kw or 0.0
        if asked.limit_kw < rated_kw and drawn_kw > rated_kw / 10 and not self._around.slot_means:
            self._cut_s = now_s
        if level_kwh is None or cold or (asked.mean_kw is None and not self._least_kw):
            if asked.limit_kw < rated_kw or abs(now_s - self._cut_s) < 60 * self._settings.min_rest_minutes:
                self._switching.note(False, now_s)
                return 0.0, 0.0
            self._switching.note(bool(self.power_kw), now_s)
            return None, self.unsteered_kw if self._around.slot_means else drawn_kw
        mean_kw = asked.mean_kw or 0.0
        if self._around.slot_means:
            power_kw = min(max(mean_kw, self._least_kw), asked.limit_kw)
        else:
            power_kw = self._switching.power_kw(
                mean_kw, rated_kw * bool(self._least_kw), asked.limit_kw, left_hours, now_s
            )
        return power_kw, power_kw

    def _record(self, level_kwh: float, heat_kwh: float, hours: float, now_s: float) -> None:
        slot_s = self._slots.floor(now_s)
        if self._slot:
            start_s, first_kwh, put_in_kwh, known_hours = self._slot
            self._slot = start_s, first_kwh, put_in_kwh + heat_kwh, known_hours + hours
            if start_s == slot_s:
                return
            if known_hours + hours >= self._slots.hours / 2 and hours and not self._around.wishes.get("away"):
                self.demand.record(
                    start_s,
                    (first_kwh + put_in_kwh + heat_kwh - level_kwh) / (known_hours + hours),
                    first_kwh,
                )
        self._slot = slot_s, level_kwh, 0.0, 0.0

    def _follow_thermostat(self, change_kwh: float, level_kwh: float, hours: float) -> None:
        """What it would draw to hold its usual level, given the same demand."""
        self._unsteered_kwh += (
            change_kwh + self.demand.loss_per_hour * (level_kwh - self._unsteered_kwh) * hours
        )
        self._unsteered_kwh += self.unsteered_kw * self._cop * hours
        missing_kw = (self._usual_kwh - self._unsteered_kwh) / (self._cop * max(hours, self._slots.hours))
        self.unsteered_kw = min(max(missing_kw, 0), self._settings.power_kw)

    def _is_urgent(self, level_kwh: float, now_s: float) -> bool:
        """Whether it must heat to the top now: for a boost, or for hygiene."""
        wishes, days = self._around.wishes, self._settings.hygiene_days
        boost = wishes.get("boost", self.id) if wishes.wishes else None
        is_full = level_kwh >= FULL_SHARE * self._size_kwh
        if is_full and boost and boost.until is None:
            wishes.fulfil(boost)
        if days and (is_full or math.isnan(self._hot_s)) and not abs(now_s - self._hot_s) < HOUR_S:
            self._hot_s = now_s
            self._around.database.put(self._hot_key, b"%d" % now_s)
        # A time that lies ahead was noted by a wrong clock, and shows nothing.
        due = days and not self._hot_s - HOUR_S <= now_s <= self._hot_s + days * DAY_S
        return not is_full and bool(boost or due)
