"""The coordinator's books: each site's energy in each slot, and the prices and promises that held."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from airobe_core.database import Database
from airobe_core.messages import Sample
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import Floats, TimeTable

# `metered_s` is how much of the slot the site's load and PV were known for; `pv_kwh` is before curtailment.
SCHEMA = """
CREATE TABLE IF NOT EXISTS site_slots (
    time INTEGER, site TEXT, metered_s REAL, load_kwh REAL, pv_kwh REAL, curtailed_kwh REAL,
    battery_kwh REAL, energy_kwh REAL, PRIMARY KEY (time, site)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS slots (
    time INTEGER PRIMARY KEY, grid_kwh REAL, import_price REAL, export_price REAL, estimated REAL,
    committed_kw REAL, protected_kw REAL, forecast_kw REAL
);
CREATE TABLE IF NOT EXISTS marks (site TEXT PRIMARY KEY, time REAL NOT NULL);
"""
SLOT_COLUMNS = (
    "grid_kwh",
    "import_price",
    "export_price",
    "estimated",
    "committed_kw",
    "protected_kw",
    "forecast_kw",
)
_ADD_TO_SITE = """
INSERT INTO site_slots VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT (time, site) DO UPDATE SET
    metered_s = metered_s + ?3, load_kwh = load_kwh + ?4, pv_kwh = pv_kwh + ?5,
    curtailed_kwh = curtailed_kwh + ?6, battery_kwh = battery_kwh + ?7, energy_kwh = coalesce(?8, energy_kwh)
"""
_ADD_TO_GRID = """
INSERT INTO slots (time, grid_kwh) VALUES (?1, ?2)
ON CONFLICT (time) DO UPDATE SET grid_kwh = coalesce(grid_kwh, 0) + ?2
"""


class Ledger:
    def __init__(self, database: Database, slots: Slots) -> None:
        self.database = database
        self.slots = slots
        self._marks: dict[str, float] = dict(database.read("SELECT site, time FROM marks"))

    def add(self, samples: Mapping[str, Sequence[Sample]]) -> bool:
        """Book each sample once: a site sends its oldest first, so one mark tells old from new."""
        rows, marks = [], {}
        grid_kwh: defaultdict[int, float] = defaultdict(float)
        for site, batch in samples.items():
            mark_s = self._marks.get(site, -1.0)
            for sample in batch:
                if sample.time > mark_s:
                    mark_s = marks[site] = sample.time
                    slot_s = self.slots.floor(sample.time)
                    metered_s, load, pv, curtailed, battery = _energies(sample)
                    rows.append((slot_s, site, metered_s, load, pv, curtailed, battery, sample.energy_kwh))
                    grid_kwh[slot_s] += load - pv + curtailed + battery
        saved = self.database.write(
            (_ADD_TO_SITE, rows),
            (_ADD_TO_GRID, grid_kwh.items()),
            ("INSERT OR REPLACE INTO marks VALUES (?, ?)", marks.items()),
        )
        if saved:
            self._marks.update(marks)
        return saved

    def note(self, table: TimeTable) -> None:
        """Set some of `SLOT_COLUMNS`, in the slots where the table's first column has a value."""
        names = [name for name in table.columns if name in SLOT_COLUMNS]
        known = ~np.isnan(table.columns[names[0]])
        columns = [table.times_s[known].tolist(), *(table.columns[name][known].tolist() for name in names)]
        sql = (
            f"INSERT INTO slots (time, {', '.join(names)}) VALUES (?{', ?' * len(names)}) ON CONFLICT (time) "
            f"DO UPDATE SET {', '.join(f'{name} = excluded.{name}' for name in names)}"
        )
        self.database.write((sql, zip(*columns, strict=True)))

    def noted(self, start_s: int, count: int) -> TimeTable:
        """All of `SLOT_COLUMNS`."""
        found = np.full((len(SLOT_COLUMNS), count), np.nan)
        sql = "SELECT * FROM slots WHERE time >= ? AND time < ?"
        for time_s, *values in self.database.read(sql, [start_s, start_s + count * self.slots.seconds]):
            found[:, self.slots.count(start_s, time_s)] = values
        return TimeTable(start_s, self.slots.seconds, dict(zip(SLOT_COLUMNS, found, strict=True)))

    def net_kw(self, sites: Sequence[str], start_s: int, count: int) -> Floats:
        """Load less PV as (site, slot); NaN where less than half a slot was metered."""
        found = np.full((len(sites), count), np.nan)
        index = {site: number for number, site in enumerate(sites)}
        rows = self.database.read(
            "SELECT site, time, (load_kwh - pv_kwh) * 3600 / metered_s FROM site_slots "
            "WHERE time >= ? AND time < ? AND metered_s >= ?",
            [start_s, start_s + count * self.slots.seconds, self.slots.seconds / 2],
        )
        for site, time_s, net_kw in rows:
            if site in index:
                found[index[site], self.slots.count(start_s, time_s)] = net_kw
        return found

    def month_peak_kw(self, now_s: float) -> float:
        """The highest import among the local month's slots that have ended."""
        first_s = self.slots.midnight(self.slots.local(now_s).date().replace(day=1))
        sql = "SELECT max(grid_kwh) FROM slots WHERE time >= ? AND time < ?"
        rows = self.database.read(sql, [first_s, self.slots.floor(now_s)])
        return max([0.0, *(kwh / self.slots.hours for (kwh,) in rows if kwh)])


def _energies(sample: Sample) -> tuple[float, float, float, float, float]:
    """Metered seconds, then load, PV, curtailed and battery energy in kWh."""
    hours = sample.seconds / HOUR_S
    battery_kwh = (sample.battery_kw or 0.0) * hours
    if sample.suspect or sample.load_kw is None or sample.pv_kw is None:
        return 0.0, 0.0, 0.0, 0.0, battery_kwh
    return (
        sample.seconds,
        sample.load_kw * hours,
        sample.pv_kw * hours,
        sample.curtailed_kw * hours,
        battery_kwh,
    )
