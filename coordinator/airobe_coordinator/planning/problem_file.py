"""The JSON file that `airobe plan` reads, and the mistakes that it may hold."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError, WrapValidator, model_validator

from airobe_core.bands import Bands
from airobe_core.battery import ChargedBattery, Efficiency
from airobe_core.fields import Amount, Model, Name, Signed, SlotMinutes, Time

MOST_SITES = 20_000
MOST_SLOTS = 700  # a week of quarter-hours
MOST_SITE_SLOTS = 2_000_000
MOST_STORE_SLOTS = 4_000_000
MOST_FEEDER_LEVELS = 20


def _as_list(value: Any) -> Any:
    """One number stands for every slot."""
    if isinstance(value, list):
        return value
    if type(value) not in (int, float, str) or str(value).startswith("-"):
        raise ValueError("give a number of sites, 0 or more, or a list with one for each slot")
    return [value]


def _number_or_series(value: Any, as_series: Any) -> Any:
    """One number stays a number, so that a list of one is still seen to be too short."""
    if isinstance(value, list):
        return as_series(value)
    try:
        return as_series([value])[0]
    except ValidationError as error:
        wanted = error.errors()[0]["msg"].removeprefix("Input ").partition(",")[0]
        raise ValueError(f"{wanted}, or a list with one for each slot") from None


Budget = Annotated[list[Amount], BeforeValidator(_as_list)]
_OR_NUMBER = WrapValidator(_number_or_series)
Amounts = Annotated[list[Amount], _OR_NUMBER]
Limits = Annotated[list[Amount | None], _OR_NUMBER]  # null: no limit
Efficiencies = Annotated[list[Efficiency], _OR_NUMBER]
Gains = Annotated[list[Annotated[float, Field(ge=0.1, le=20)]], _OR_NUMBER]  # a heat pump's is above 1
Losses = Annotated[list[Annotated[float, Field(ge=0, le=0.99)]], _OR_NUMBER]


def _unless_given(number: float | None) -> Any:
    return Field(default=number)


class FileBand(Model):
    """A forecast: its low, middle and high value in each slot."""

    low: list[Amount]
    mid: list[Amount]
    high: list[Amount]


class FileBattery(ChargedBattery):
    """A site's battery, with the least energy that it must end with."""

    final_kwh: Amount | None = None

    @model_validator(mode="after")
    def _final_fits(self) -> Self:
        if self.final_kwh is not None and self.final_kwh > self.capacity_kwh:
            raise ValueError("final_kwh is above capacity_kwh; lower it")
        return self

    @property
    def end_kwh(self) -> float:
        """The least energy at the end."""
        return self.start_kwh if self.final_kwh is None else self.final_kwh


class FileStore(Model):
    """Anything that holds energy; `Stores` has the equation."""

    id: Name
    energy_kwh: Amount
    max_kwh: Amounts
    max_charge_kw: Amounts
    min_kwh: Amounts = _unless_given(0.0)
    max_discharge_kw: Amounts = _unless_given(0.0)
    charge_efficiency: Gains = _unless_given(1.0)
    discharge_efficiency: Efficiencies = _unless_given(1.0)
    drain_kw: Amounts = _unless_given(0.0)
    loss_per_hour: Losses = _unless_given(0.0)
    wear_cost: Amounts = _unless_given(0.0)


class FileConnection(Model):
    """The limits on the exchange of the community, a feeder or a site."""

    import_limit_kw: Limits = _unless_given(None)
    export_limit_kw: Limits = _unless_given(None)


class FileGrid(FileConnection):
    """The community's connection, and what it costs beside the energy."""

    sharing_fee: Amount = 0.0
    peak_price_per_kw: Amount = 0.0
    peak_free_kw: Amount = 0.0
    peak_hours: Annotated[int, Field(ge=1, le=100)] | None = None


class FileFeeder(FileConnection):
    """A cable or transformer. Its limits hold for the sum of all the sites below it."""

    id: Name
    parent: Name | None = None


class FileSite(FileConnection):
    """A member of the community."""

    id: Name
    feeder: Name | None = None
    load_kw: FileBand
    pv_kw: FileBand | None = None
    curtailable: bool = False
    curtail_price: Amounts = _unless_given(0.0)
    battery: FileBattery | None = None
    stores: list[FileStore] = Field(default_factory=list)


class FileBudgets(Model):
    """The budgets of uncertainty; see `Budgets`."""

    gamma_pv: Budget = Field([0.0])
    theta_pv: Budget = Field([0.0])
    gamma_load: Budget = Field([0.0])
    theta_load: Budget = Field([0.0])


class ProblemFile(Model):
    """One planning problem, as a user writes it."""

    version: Annotated[int, Field(ge=1, le=1)] = 1
    start: Time | None = None
    slot_minutes: SlotMinutes
    import_price: Annotated[list[Signed], Field(min_length=1, max_length=MOST_SLOTS)]
    export_price: list[Signed]
    budget: FileBudgets = Field(default_factory=FileBudgets)
    grid: FileGrid = Field(default_factory=FileGrid)
    feeders: Annotated[list[FileFeeder], Field(default_factory=list, max_length=MOST_SITES)]
    sites: Annotated[list[FileSite], Field(min_length=1, max_length=MOST_SITES)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for faults in (self._size_faults, self._id_faults, self._feeder_faults, self._value_faults):
            for fault in faults():
                raise ValueError(fault)
        return self

    @cached_property
    def bands(self) -> dict[str, Bands]:
        """Of `load_kw` and `pv_kw`, as (site, slot)."""
        return {quantity: self._stack(quantity) for quantity in ("load_kw", "pv_kw")}

    @cached_property
    def feeders_downwards(self) -> list[FileFeeder]:
        """Each after its parent. Those that do not lead to the community's connection are missing."""
        below: dict[str | None, list[FileFeeder]] = {}
        for feeder in self.feeders:
            below.setdefault(feeder.parent, []).append(feeder)
        ordered = below.pop(None, [])
        for feeder in ordered:
            ordered += below.pop(feeder.id, [])
        return ordered

    def _stack(self, quantity: str) -> Bands:
        values: Any = np.zeros((3, len(self.sites), len(self.import_price)))
        for i, site in enumerate(self.sites):
            if band := getattr(site, quantity):
                values[:, i] = band.low, band.mid, band.high
        return Bands(*values)

    def _size_faults(self) -> Iterator[str]:
        slots = len(self.import_price)
        for count, kind, most in (
            (len(self.sites), "sites", MOST_SITE_SLOTS),
            (len(self.feeders), "feeders", MOST_SITE_SLOTS),
            (sum(len(site.stores) for site in self.sites), "stores", MOST_STORE_SLOTS),
        ):
            if count * slots > most:
                yield f"{count} {kind} times {slots} slots is more than {most:,}; plan fewer slots"
        for place, values in self._series():
            if len(values) != slots:
                yield f"{place} has {len(values)} values but import_price has {slots}; give one for each slot"

    def _id_faults(self) -> Iterator[str]:
        tables: list[tuple[str, str, Any]] = [
            ("sites", "site", self.sites),
            ("feeders", "feeder", self.feeders),
        ]
        tables += [(f"{self._place(i)}.stores", "store", s.stores) for i, s in enumerate(self.sites)]
        for place, kind, rows in tables:
            for name, count in Counter(row.id for row in rows).items():
                if count > 1:
                    yield f"{place}: the id {name!r} is used {count} times; give each {kind} its own"

    def _feeder_faults(self) -> Iterator[str]:
        parents = {feeder.id: feeder.parent for feeder in self.feeders}
        named = [(f"feeders[{i}] ({f.id}).parent", f.parent) for i, f in enumerate(self.feeders)]
        named += [(f"{self._place(i)}.feeder", site.feeder) for i, site in enumerate(self.sites)]
        for place, name in named:
            if name is not None and name not in parents:
                yield f"{place}: there is no feeder {name!r}; add it to feeders, or correct the name"
        levels: dict[str | None, int] = {None: 0}
        for feeder in self.feeders_downwards:
            levels[feeder.id] = levels[feeder.parent] + 1
            if levels[feeder.id] > MOST_FEEDER_LEVELS:
                yield f"feeders: {feeder.id!r} lies more than {MOST_FEEDER_LEVELS} feeders deep; join some"
        name = next((name for name in parents if name not in levels), None)
        path: dict[str, int] = {}
        while name is not None and name not in path:
            path[name], name = len(path), parents[name]
        if name is not None:
            loop = " -> ".join([*list(path)[path[name] :][:MOST_FEEDER_LEVELS], name])
            yield f"feeders: the parents form a loop, {loop}; remove one parent"

    def _value_faults(self) -> Iterator[str]:
        sites = len(self.sites)
        for name, values in self.budget:
            if max(values) > sites:
                yield f"budget.{name} is {max(values):g} but there are {sites} sites; use 0 to {sites}"
        for quantity, bands in self.bands.items():
            for site, slot in np.argwhere((bands.low > bands.mid) | (bands.mid > bands.high)):
                place = f"{self._place(site)}.{quantity}, slot {slot} (counting from 0)"
                yield f"{place}: the band is crossed; make low <= mid <= high"
        for place, store in self._stores():
            for slot in np.flatnonzero(np.greater(store.min_kwh, store.max_kwh)):
                yield f"{place}, slot {slot} (counting from 0): min_kwh is above max_kwh; lower it"

    def _series(self) -> Iterator[tuple[str, list[Any]]]:
        yield "export_price", self.export_price
        yield from ((f"budget.{name}", values) for name, values in self.budget if len(values) != 1)
        tables: list[tuple[str, Model | None]] = [("grid", self.grid), *self._stores()]
        tables += [(f"feeders[{i}] ({feeder.id})", feeder) for i, feeder in enumerate(self.feeders)]
        for i, site in enumerate(self.sites):
            place = self._place(i)
            tables += [(place, site), (f"{place}.load_kw", site.load_kw), (f"{place}.pv_kw", site.pv_kw)]
        for place, table in tables:
            for key, values in vars(table).items() if table else ():
                if isinstance(values, list) and key != "stores":
                    yield f"{place}.{key}", values

    def _stores(self) -> Iterator[tuple[str, FileStore]]:
        for i, site in enumerate(self.sites):
            for j, store in enumerate(site.stores):
                yield f"{self._place(i)}.stores[{j}] ({store.id})", store

    def _place(self, site: int) -> str:
        return f"sites[{site}] ({self.sites[site].id})"
