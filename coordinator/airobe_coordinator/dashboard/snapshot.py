"""What the control thread hands to the web threads. Nothing in it is changed afterwards."""

import time
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

from airobe_coordinator.books.reader import Books
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control.day_ahead import DayAhead
from airobe_coordinator.control.order_book import Entry
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.members.journal import Change
from airobe_coordinator.members.roster import Member
from airobe_core.messages import Description, Reading
from airobe_core.timetable import TimeTable

State = Literal["silent", "fallback", "warning", "paused", "shadow", "ok"]
STATES: tuple[State, ...] = get_args(State)  # worst first


@dataclass(frozen=True, slots=True)
class SiteState:
    id: str
    description: Description | None
    state: State
    reading: Reading | None  # None while it is silent
    heard_s: float | None
    warnings: list[str]
    guessed: bool  # its forecast is only a first day's guess
    feeder: str | None

    @property
    def grid_kw(self) -> float | None:
        """Its exchange now."""
        if (reading := self.reading) is None or reading.load_kw is None or reading.pv_kw is None:
            return reading.grid_kw if reading else None
        generated_kw = reading.pv_kw + reading.wind_kw - reading.curtailed_kw
        return reading.load_kw + reading.steered_kw - generated_kw + (reading.battery_kw or 0)

    @property
    def name(self) -> str:
        return (self.description and self.description.name) or self.id

    @property
    def capacity_kwh(self) -> float:
        battery = self.description and self.description.battery
        return battery.capacity_kwh if battery else 0.0


@dataclass(frozen=True)
class Snapshot:
    time_s: float  # the coordinator's clock, which may be simulated
    taken_s: float  # monotonic
    settings: CommunitySettings
    warnings: list[str]
    sites: dict[str, SiteState]
    prices: TimeTable
    schedule: Schedule | None
    days: tuple[DayAhead, ...]  # yesterday's forecasts too, which the coordinator does not keep
    realised_risk: float | None
    refused: dict[str, int]
    books: Books
    unready: str | None  # why it cannot steer the sites
    connected: bool  # to the broker
    orders: tuple[Entry, ...]
    changes: tuple[Change, ...]

    @property
    def community_sites(self) -> list[SiteState]:
        """The sites that count in the community's sums: simulated ones only while there is no other."""
        real = [site for site in self.sites.values() if not (site.description and site.description.simulated)]
        return real or list(self.sites.values())

    @cached_property
    def traded_kw(self) -> tuple[float, float]:
        """What the sites import now, and what they export. The lesser goes between neighbours."""
        powers_kw = [site.grid_kw or 0.0 for site in self.community_sites]
        return sum(kw for kw in powers_kw if kw > 0), -sum(kw for kw in powers_kw if kw < 0)

    @property
    def orders_in_force(self) -> list[Order]:
        standing = (entry.order for entry in self.orders if entry.stands(self.time_s))
        return [order for order in standing if order.holds_at(self.time_s)]

    def orders_on(self, site: SiteState) -> list[Order]:
        """Those in force on a site, or on a node above it."""
        parents, above = {feeder.id: feeder.parent for feeder in self.settings.feeders}, [site.feeder]
        while feeder := above[-1]:
            above.append(parents[feeder])
        return [
            each for each in self.orders_in_force if each.site in (None, site.id) and each.feeder in above
        ]

    def count_states(self) -> dict[State, int]:
        counted = Counter(site.state for site in self.sites.values())
        return {state: counted[state] for state in STATES}


def take(
    coordinator: Coordinator, now_s: float, warnings: list[str], last: Snapshot | None, connected: bool = True
) -> Snapshot:
    """A snapshot of the coordinator. `connected` says whether it has its broker."""
    unready = coordinator.why_unready(now_s) if connected else "there is no connection to the broker"
    orders, changes = coordinator.orders.entries, coordinator.journal.latest
    paused = {
        order.site
        for order in coordinator.controller.orders
        if order.kind == "pause" and order.holds_at(now_s)
    }
    coordinator = coordinator.shown
    scheduler = coordinator.controller.scheduler
    days = last.days if last else ()
    if scheduler.day and not (days and days[-1] is scheduler.day):
        days = (*days[-1:], scheduler.day)
    return Snapshot(
        time_s=now_s,
        taken_s=time.monotonic(),
        settings=coordinator.settings,
        warnings=list(warnings),
        sites={
            key: _site_state(coordinator, site, paused, now_s)
            for key, site in coordinator.roster.sites.items()
        },
        prices=coordinator.prices,
        schedule=coordinator.controller.schedule,
        days=days,
        realised_risk=scheduler.tuner.realised_risk,
        refused={str(kind): count for kind, count in coordinator.roster.refused.items()},
        books=coordinator.ledger.books,
        unready=unready,
        connected=connected,
        orders=orders,
        changes=changes,
    )


def _site_state(coordinator: Coordinator, site: Member, paused: set[str | None], now_s: float) -> SiteState:
    reading, warnings = coordinator.roster.live_reading(site, now_s), coordinator.roster.warnings(site, now_s)
    if site.description is None:
        warnings.append("it has not described itself, so the plan leaves it out")
    state: State = "ok"
    if reading is None:
        state = "silent"
    elif reading.paused or not paused.isdisjoint((None, site.id)):
        state = "warning" if warnings else "paused"
    elif reading.mode == "fallback" and coordinator.settings.control.strategy != "self-consumption":
        state = "fallback"
    elif warnings:
        state = "warning"
    elif reading.mode == "shadow":
        state = "shadow"
    guessed = bool(site.forecast and site.forecast.guessed)
    return SiteState(site.id, site.description, state, reading, site.heard_s, warnings, guessed, site.feeder)
