"""What is fixed at local midnight for the day to come, and how it is kept across restarts."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.control.protection import FixedBudgets, Levels, Protection
from airobe_core.database import Database, Statement, putting
from airobe_core.fields import Model
from airobe_core.timetable import Floats

SITES_A_WRITE = 1_000
_BANDS = "day-ahead-bands"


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


def saving_day(day: DayAhead) -> list[list[Statement]]:
    """Writes, to be made in turn. A large community takes several, so that none holds up balancing."""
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
    bands = np.ascontiguousarray(outlook.bands, "<f8")
    first, *later = (
        putting(key, bands[row : row + SITES_A_WRITE].data) for row, key in _band_keys(len(bands)).items()
    )
    clearing: Statement = ("DELETE FROM documents WHERE key LIKE ?", [[f"{_BANDS}/%"]])
    return [
        [clearing, putting("day-ahead", stored.model_dump_json().encode()), first],
        *([each] for each in later),
    ]


def _band_keys(sites: int) -> dict[int, str]:
    """By the first site of each."""
    return {0: _BANDS} | {row: f"{_BANDS}/{row}" for row in range(SITES_A_WRITE, sites, SITES_A_WRITE)}


def load_day(database: Database, step_s: int) -> DayAhead | None:
    stored = database.load("day-ahead", _Stored)
    if stored is None or stored.step_s != step_s:
        return None
    try:
        parts = (database.get(key) or b"" for key in _band_keys(len(stored.sites)).values())
        bands = np.frombuffer(b"".join(parts), "<f8")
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
