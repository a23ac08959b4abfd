"""What was forecast for each of the last days. Blending and calibration learn from nothing else."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from airobe_agent.forecasting.features import WINDOW_DAYS
from airobe_core.database import Database
from airobe_core.fields import Model
from airobe_core.timetable import Floats
from airobe_core.weather_log import with_nulls

JOURNAL_DAYS = WINDOW_DAYS
NOMINAL_MISSES = (0.1, 0.1)


@dataclass(frozen=True)
class Entry:
    """One day's bands, each as (quantile, slot), with NaN where there were none."""

    day: int
    profile_kw: Floats
    trees_kw: Floats
    issued_kw: Floats | None = None  # None for a held-out forecast, which nobody was given
    misses: tuple[float, float] = NOMINAL_MISSES  # the shares below and above that calibration aimed at


class _Stored(Model):
    format: Literal[1] = 1
    day: int
    bands_kw: list[float | None]
    misses: tuple[float, float]


class Journal:
    def __init__(self, database: Database, key: str, per_day: int) -> None:
        self._database = database
        self._key = key
        self._per_day = per_day
        self._entries: dict[int, Entry] = {}
        for place in range(JOURNAL_DAYS + 1):
            stored = database.load(f"{key}/{place}", _Stored)
            if stored and len(stored.bands_kw) in (6 * per_day, 9 * per_day):
                self._keep(stored)
            elif stored:
                database.set_aside(f"{key}/{place}")

    def get(self, day: int) -> Entry | None:
        entry = self._entries.get(_place(day))
        return entry if entry and entry.day == day else None

    def before(self, day: int) -> list[Entry]:
        """Oldest first."""
        return [entry for earlier in range(day - JOURNAL_DAYS, day) if (entry := self.get(earlier))]

    def write(self, entry: Entry) -> None:
        bands_kw = [
            bands for bands in (entry.profile_kw, entry.trees_kw, entry.issued_kw) if bands is not None
        ]
        stored = _Stored(day=entry.day, bands_kw=with_nulls(np.ravel(bands_kw).round(4)), misses=entry.misses)
        self._database.save(f"{self._key}/{_place(entry.day)}", stored)
        self._keep(stored)

    def _keep(self, stored: _Stored) -> None:
        profile_kw, trees_kw, *issued_kw = np.array(stored.bands_kw, float).reshape(-1, 3, self._per_day)
        entry = Entry(stored.day, profile_kw, trees_kw, issued_kw[0] if issued_kw else None, stored.misses)
        self._entries[_place(stored.day)] = entry


def _place(day: int) -> int:
    return day % (JOURNAL_DAYS + 1)
