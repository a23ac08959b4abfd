"""What the control thread hands to the web threads. Nothing in it is changed afterwards."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Literal, get_args

from airobe_coordinator.books.reader import Books
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control.day_ahead import DayAhead
from airobe_coordinator.control.schedule import Schedule
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.members.roster import Member
from airobe_core.messages import Description, Reading
from airobe_core.timetable import TimeTable

State = Literal["silent", "fallback", "warning", "shadow", "ok"]
STATES: tuple[State, ...] = get_args(State)  # worst first


@dataclass(frozen=True, slots=True)
class SiteState:
    id: str
    description: Description | None
    state: State
    reading: Reading | None  # None while it is silent
    heard_s: float | None
    warnings: list[str]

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
    unready: str | None = None  # why it cannot steer the sites

    @property
    def community_sites(self) -> list[SiteState]:
        """The sites that count in the community's sums: simulated ones only while there is no other."""
        real = [site for site in self.sites.values() if not (site.description and site.description.simulated)]
        return real or list(self.sites.values())

    def count_states(self) -> dict[State, int]:
        counted = Counter(site.state for site in self.sites.values())
        return {state: counted[state] for state in STATES}


def take(
    coordinator: Coordinator, now_s: float, warnings: list[str], last: Snapshot | None, connected: bool = True
) -> Snapshot:
    """A snapshot of the coordinator. `connected` says whether it has its broker."""
    unready = coordinator.why_unready(now_s) if connected else "there is no connection to the broker"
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
        sites={key: _site_state(coordinator, site, now_s) for key, site in coordinator.roster.sites.items()},
        prices=coordinator.prices,
        schedule=coordinator.controller.schedule,
        days=days,
        realised_risk=scheduler.tuner.realised_risk,
        refused={str(kind): count for kind, count in coordinator.roster.refused.items()},
        books=coordinator.ledger.books,
        unready=unready,
    )


def _site_state(coordinator: Coordinator, site: Member, now_s: float) -> SiteState:
    reading, warnings = coordinator.roster.live_reading(site, now_s), coordinator.roster.warnings(site, now_s)
    if site.description is None:
        warnings.append("it has not described itself, so the plan leaves it out")
    state: State = "ok"
    if reading is None:
        state = "silent"
    elif reading.mode == "fallback" and coordinator.settings.control.strategy != "self-consumption":
        state = "fallback"
    elif warnings:
        state = "warning"
    elif reading.mode == "shadow":
        state = "shadow"
    return SiteState(site.id, site.description, state, reading, site.heard_s, warnings)
