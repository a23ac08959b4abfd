"""What is fixed at local midnight for the day to come, and how it is kept across restarts."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.control.protection import FixedBudgets, Levels, Protection
from airobe_core.database import Database, putting
from airobe_core.fields import Model
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class DayAhead:
    """It covers the rest of the day only, if no coordinator ran at midnight."""

    outlook: Outlook
    protection: Protection
    protected_kw: Floats
    committed_kw: Floats  # NaN where there is no commitment

    @property
    def end_s(self) -> int:
        return self.outlook.start_s + len(self.outlook) * self.outlook.step_s


class _Stored(Model):
    start_s: int
    step_s: int
    sites: list[str]
    levels: tuple[float, float] | None
    budgets: dict[str, float]
    protected_kw: list[float]
    committed_kw: list[float | None]


def save_day(database: Database, day: DayAhead) -> None:
    outlook, protection = day.outlook, day.protection
    stored = _Stored(
        start_s=outlook.start_s,
        step_s=outlook.step_s,
        sites=outlook.sites,
        levels=(protection.pv, protection.load) if isinstance(protection, Levels) else None,
        budgets=protection.reported(outlook),
        protected_kw=day.protected_kw.tolist(),
        committed_kw=[None if np.isnan(kw) else kw for kw in day.committed_kw.tolist()],
    )
    database.write(
        putting("day-ahead", stored.model_dump_json().encode()),
        putting("day-ahead-bands", np.ascontiguousarray(outlook.bands, "<f8").data),
    )


def load_day(database: Database, step_s: int) -> DayAhead | None:
    stored = database.load("day-ahead", _Stored)
    if stored is None or stored.step_s != step_s:
        return None
    try:
        bands = np.frombuffer(database.get("day-ahead-bands") or b"", "<f8")
        bands = bands.reshape(len(stored.sites), 2, 3, len(stored.protected_kw))
    except ValueError:
        database.set_aside("day-ahead")
        return None
    return DayAhead(
        Outlook(stored.start_s, step_s, stored.sites, bands),
        Levels(*stored.levels) if stored.levels else FixedBudgets(stored.budgets),
        np.array(stored.protected_kw),
        np.array(stored.committed_kw, dtype=float),
    )
