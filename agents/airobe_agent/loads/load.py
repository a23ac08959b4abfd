"""What every kind of steered load has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from airobe_agent.devices.driver import Control, Signal
from airobe_agent.devices.interface import ONE_PHASE, Charger, LoadMeasurement
from airobe_agent.devices.settings import RealSettings
from airobe_agent.loads.outdoors import Outdoors
from airobe_agent.wish_book import WishBook
from airobe_core.database import Database
from airobe_core.fields import Model
from airobe_core.messages import Text
from airobe_core.slots import Slots
from airobe_core.stores import LoadReading, StoreForecast
from airobe_core.timetable import Floats

LONGEST_GAP_S = 3600  # between two measurements that are added up
NEED_IN_PRICES = 10.0  # what a kWh that is missing at a deadline weighs, in units of the dearest price
EXPECTED_IN_PRICES = 1.5


class LoadSettings(Model):
    """The keys that all kinds share."""

    needs: ClassVar[tuple[Signal, ...]] = ()  # of its device, to be planned

    name: Text | None = None
    device: RealSettings | None = Field(None, discriminator="driver")

    @property
    def charger(self) -> Charger:
        """For a driver that sets a current."""
        return ONE_PHASE

    def orders(self, power_kw: float) -> dict[Control, float]:
        """What each control that its device may have is set to, for it to draw this power."""
        return {"switch": float(power_kw > 0)}


@dataclass(frozen=True)
class Surroundings:
    """What a load may draw on."""

    slots: Slots
    database: Database
    wishes: WishBook
    outdoors: Outdoors
    slot_means: bool  # a command stands for a whole slot, as in a testbed that takes one step a slot


class Asked(NamedTuple):
    """What a load is asked to do now."""

    mean_kw: float | None  # until the slot ends; None without a plan
    limit_kw: float  # at this moment: the fuse, the grid operator, or the coordinator's limit
    site_known: bool  # False while the site's load or this one's is not, so that the fuse cannot be watched


class SteeredLoad(ABC):
    """One load's state, its needs as a store, and its last word on what it draws."""

    takes_wishes: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, load_id: str, around: Surroundings) -> None:
        self.id, self._around, self._slots = load_id, around, around.slots
        self.power_kw: float | None = None
        self.unseen = False  # what it draws passes for the household's load
        self.unsteered_kw = 0.0  # what it would draw now with no control
        self.changes = 0  # counts up when its needs change in a way that the plan must know
        self._measured_s = -np.inf

    def measure(self, measured: LoadMeasurement, now_s: float) -> LoadReading:
        """A measurement holds until the next one."""
        elapsed_s, held_kw = now_s - self._measured_s, self.power_kw
        hours = elapsed_s / 3600 if 0 <= elapsed_s <= LONGEST_GAP_S and held_kw is not None else 0.0
        self._measured_s, self.power_kw, self.unseen = now_s, measured.power_kw, measured.unseen
        return self._measure(measured, (held_kw or 0.0) * hours, hours, now_s)

    @abstractmethod
    def _measure(
        self, measured: LoadMeasurement, drawn_kwh: float, hours: float, now_s: float
    ) -> LoadReading:
        """Take in what was drawn over so many hours since the last measurement."""

    @abstractmethod
    def stores(self, edges_s: Floats, now_s: float) -> list[StoreForecast]:
        """Its needs in the slots between these times."""

    @abstractmethod
    def command(self, asked: Asked, now_s: float) -> tuple[float | None, float]:
        """The power to set, or None for the device's own control; and what it will then draw at most."""

    def _left_hours(self, now_s: float) -> float:
        return (self._slots.floor(now_s) + self._slots.seconds - now_s) / 3600


def series(values: Floats) -> list[float]:
    """For a message: rounded, and without the repeats at its end."""
    values = np.maximum(values, 0).round(4)
    changed = np.flatnonzero(values != values[-1])
    return list(values[: changed[-1] + 2 if len(changed) else 1].tolist())


def expected_store(load_id: str, power_kw: Floats, soonest_kwh: Floats, latest_kwh: Floats) -> StoreForecast:
    """Needs that have not begun yet, so that the batteries are ready for them. Levels are totals so far."""
    return StoreForecast(
        id=f"{load_id[:55]} expected",
        max_kwh=series(soonest_kwh),
        max_charge_kw=series(power_kw),
        min_kwh=series(0.999 * latest_kwh),
        shortfall_price=EXPECTED_IN_PRICES,
    )
