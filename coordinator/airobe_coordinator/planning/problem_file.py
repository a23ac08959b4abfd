"""The JSON file that `airobe plan` reads."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from airobe_coordinator.planning.problem import PeakCharge, Problem
from airobe_coordinator.planning.reserve import Budgets, reserve_kw
from airobe_core.bands import Bands
from airobe_core.battery import ChargedBattery, Fleet
from airobe_core.fields import Amount, Model, Name, Signed, SlotMinutes, Time
from airobe_core.terms import Grid
from airobe_core.timetable import Floats

MOST_SITES = 20_000
MOST_SLOTS = 700  # a week of quarter-hours
MOST_SITE_SLOTS = 2_000_000


def _as_list(value: Any) -> Any:
    """One number stands for every slot."""
    if isinstance(value, list):
        return value
    if type(value) not in (int, float, str) or str(value).startswith("-"):
        raise ValueError("give a number of sites, 0 or more, or a list with one for each slot")
    return [value]


Budget = Annotated[list[Amount], BeforeValidator(_as_list)]


class FileBand(Model):
    low: list[Amount]
    mid: list[Amount]
    high: list[Amount]


class FileBattery(ChargedBattery):
    final_kwh: Amount | None = None

    @model_validator(mode="after")
    def _final_fits(self) -> Self:
        if self.final_kwh is not None and self.final_kwh > self.capacity_kwh:
            raise ValueError("final_kwh is above capacity_kwh; lower it")
        return self

    @property
    def end_kwh(self) -> float:
        return self.start_kwh if self.final_kwh is None else self.final_kwh


class FileSite(Model):
    id: Name
    load_kw: FileBand
    pv_kw: FileBand | None = None
    curtailable: bool = False
    battery: FileBattery | None = None


class FileBudgets(Model):
    gamma_pv: Budget = Field([0.0])
    theta_pv: Budget = Field([0.0])
    gamma_load: Budget = Field([0.0])
    theta_load: Budget = Field([0.0])


class ProblemFile(Model):
    version: Annotated[int, Field(ge=1, le=1)] = 1
    start: Time | None = None
    slot_minutes: SlotMinutes
    import_price: Annotated[list[Signed], Field(min_length=1, max_length=MOST_SLOTS)]
    export_price: list[Signed]
    budget: FileBudgets = Field(default_factory=FileBudgets)
    grid: Grid = Field(default_factory=Grid)
    sites: Annotated[list[FileSite], Field(min_length=1, max_length=MOST_SITES)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for fault in self._faults():
            raise ValueError(fault)
        return self

    def problem(self) -> tuple[Problem, Floats]:
        """The problem, and the reserve that its net demand includes."""
        slots = len(self.import_price)
        load, pv = self._bands["load_kw"], self._bands["pv_kw"]
        reserve = reserve_kw(load, pv, Budgets(**{name: np.array(values) for name, values in self.budget}))
        batteries = [site.battery for site in self.sites]

        def each_slot(limit_kw: float | None) -> Floats | None:
            return None if limit_kw is None else np.full(slots, limit_kw)

        peak_price = self.grid.peak_price_per_kw
        problem = Problem(
            slot_hours=self.slot_minutes / 60,
            net_kw=(load.mid - pv.mid).sum(axis=0) + reserve,
            import_price=np.array(self.import_price),
            export_price=np.array(self.export_price),
            fleet=Fleet.of(batteries),
            energy_kwh=np.array([battery.start_kwh if battery else 0.0 for battery in batteries]),
            final_kwh=np.array([battery.end_kwh if battery else 0.0 for battery in batteries]),
            curtailable_kw=pv.mid * np.array([[site.curtailable] for site in self.sites]),
            import_limit_kw=each_slot(self.grid.import_limit_kw),
            export_limit_kw=each_slot(self.grid.export_limit_kw),
            peak_charges=(PeakCharge(np.ones(slots, bool), 0.0, peak_price),) if peak_price else (),
        )
        return problem, reserve

    @cached_property
    def _bands(self) -> dict[str, Bands]:
        return {quantity: self._stack(quantity) for quantity in ("load_kw", "pv_kw")}

    def _stack(self, quantity: str) -> Bands:
        values: Any = np.zeros((3, len(self.sites), len(self.import_price)))
        for i, site in enumerate(self.sites):
            if band := getattr(site, quantity):
                values[:, i] = band.low, band.mid, band.high
        return Bands(*values)

    def _faults(self) -> Iterator[str]:
        slots, sites = len(self.import_price), len(self.sites)
        if slots * sites > MOST_SITE_SLOTS:
            yield f"{sites} sites times {slots} slots is more than {MOST_SITE_SLOTS:,}; plan fewer slots"
        for place, values in self._series():
            if len(values) != slots:
                yield f"{place} has {len(values)} values but import_price has {slots}; give one for each slot"
        for name, values in self.budget:
            if max(values) > sites:
                yield f"budget.{name} is {max(values):g} but there are {sites} sites; use 0 to {sites}"
        for site_id, count in Counter(site.id for site in self.sites).items():
            if count > 1:
                yield f"sites: the id {site_id!r} is used {count} times; give each site its own"
        for quantity, bands in self._bands.items():
            for site, slot in np.argwhere((bands.low > bands.mid) | (bands.mid > bands.high)):
                place = f"{self._place(site)}.{quantity}, slot {slot} (counting from 0)"
                yield f"{place}: the band is crossed; make low <= mid <= high"

    def _series(self) -> Iterator[tuple[str, list[float]]]:
        yield "export_price", self.export_price
        yield from ((f"budget.{name}", values) for name, values in self.budget if len(values) != 1)
        for i, site in enumerate(self.sites):
            for quantity in ("load_kw", "pv_kw"):
                for level, values in getattr(site, quantity) or ():
                    yield f"{self._place(i)}.{quantity}.{level}", values

    def _place(self, site: int) -> str:
        return f"sites[{site}] ({self.sites[site].id})"
