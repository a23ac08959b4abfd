"""A run's folder: what happened in a backtest or a simulation."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from airobe_coordinator.config import ControlSettings
from airobe_core.bands import Bands
from airobe_core.battery import ChargedBattery, Fleet
from airobe_core.documents import load_json
from airobe_core.errors import InputError
from airobe_core.fields import Amount, Model, Name, SlotMinutes, Time, Timezone
from airobe_core.messages import Text
from airobe_core.slots import Slots, to_iso
from airobe_core.terms import Grid, Market
from airobe_core.timetable import Floats

SITE_COLUMNS = ("battery_kw", "curtailed_kw", "energy_kwh", "load_kw", "pv_kw")
COMMUNITY_COLUMNS = (
    "grid_kw",
    "committed_kw",
    "protected_kw",
    "net_kw",
    "import_price",
    "export_price",
    "forecast_net_kw",
)
QUANTITIES = ("load", "pv")
BAND_COLUMNS = ("low_kw", "mid_kw", "high_kw")
DECIMALS = 6


class RunSite(Model):
    id: Name
    name: Text | None = None
    pv_peak_kw: Amount | None = None
    curtailable: bool = False
    battery: ChargedBattery | None = None


class FaultCost(Model):
    kind: str
    site: str | None
    at_hour: float
    hours: float
    cost: float | None  # of a backtest with this fault alone, less that of one with none


class Tally(Model):
    """Counts that should be zero, but for the samples."""

    samples_recorded: int = 0
    samples_undelivered: int = 0  # still with an agent at the end, or dropped by it
    influx_points_undelivered: int = 0
    commands_past_limits: int = 0
    solver_failures: int = 0
    messages_refused: int = 0


class Summary(Model):
    format: Literal[1] = 1
    name: Name
    currency: Name
    timezone: Timezone
    slot_minutes: SlotMinutes
    start: Time
    slots: int
    control: ControlSettings
    cost: float  # the energy bill and penalties
    penalties: float
    peak_cost: float  # apart from `cost`, as is wear
    wear_cost: float
    baselines: dict[Literal["idle", "self-consumption"], float]  # their cost and peak charge
    violation_rate: float | None  # the share of slots with net demand above protected_kw
    peak_import_kw: float
    overrun_slots: int  # beyond a grid limit
    overrun_kwh: float
    tally: Tally
    faults: list[FaultCost] = []
    grid: Grid
    market: Market | None
    sites: list[RunSite]
    budgets: dict[str, dict[str, float]]  # by local day

    @property
    def total_cost(self) -> float:
        """What the community pays."""
        return self.cost + self.peak_cost


@dataclass(frozen=True)
class Run:
    summary: Summary
    sites: dict[str, Floats]  # SITE_COLUMNS, each as (site, slot)
    community: dict[str, Floats]  # COMMUNITY_COLUMNS; NaN where there was no plan
    forecasts: dict[str, Bands]  # by quantity, as (site, slot); NaN where an agent made none; or empty

    @property
    def slots(self) -> Slots:
        return Slots(self.summary.slot_minutes, self.summary.timezone)

    @property
    def times_s(self) -> list[int]:
        return list(self.slots.times(int(self.summary.start), self.summary.slots).tolist())

    @property
    def site_ids(self) -> list[str]:
        return [site.id for site in self.summary.sites]

    @property
    def fleet(self) -> Fleet:
        return Fleet.of([site.battery for site in self.summary.sites])

    @property
    def start_kwh(self) -> Floats:
        return np.array([site.battery.start_kwh if site.battery else 0.0 for site in self.summary.sites])


def prepare_folder(folder: Path) -> None:
    """Fail before a long run, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (probe := folder / ".writable").touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; give --out a folder that can be written") from None


def write_run(folder: Path, run: Run) -> None:
    prepare_folder(folder)
    # What an earlier run left must not pass for this one's. The summary comes last and marks a whole run.
    for name in ("summary.json", "forecasts.csv", "report.html", "bills.csv"):
        (folder / name).unlink(missing_ok=True)
    times = [to_iso(time_s) for time_s in run.times_s]
    by_site = pd.MultiIndex.from_product([times, run.site_ids], names=["time", "site"])
    _write(folder / "sites.csv", pd.DataFrame({k: run.sites[k].T.ravel() for k in SITE_COLUMNS}, by_site))
    community = pd.DataFrame({k: run.community[k] for k in COMMUNITY_COLUMNS}, pd.Index(times, name="time"))
    _write(folder / "community.csv", community)
    if run.forecasts:
        index = pd.MultiIndex.from_product(
            [times, run.site_ids, QUANTITIES], names=["time", "site", "quantity"]
        )
        bands = np.array([[b.low, b.mid, b.high] for b in (run.forecasts[q] for q in QUANTITIES)])
        rows = bands.transpose(3, 2, 0, 1).reshape(-1, 3)
        _write(folder / "forecasts.csv", pd.DataFrame(rows, index, list(BAND_COLUMNS)).dropna())
    (folder / "summary.json").write_text(run.summary.model_dump_json(indent=1) + "\n", encoding="utf-8")


def load_run(folder: Path) -> Run:
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder}: has no summary.json; give the --out folder of a finished run")
    summary = load_json(folder / "summary.json", Summary)
    run = Run(summary, {}, {}, {})
    times, shape = [to_iso(time_s) for time_s in run.times_s], (summary.slots, len(summary.sites))
    sites = _read(folder / "sites.csv", SITE_COLUMNS, SITE_COLUMNS, time=times, site=run.site_ids)
    run.sites.update({name: sites[:, n].reshape(shape).T for n, name in enumerate(SITE_COLUMNS)})
    complete = ("grid_kw", "net_kw", "import_price", "export_price")
    community = _read(folder / "community.csv", COMMUNITY_COLUMNS, complete, time=times)
    run.community.update(zip(COMMUNITY_COLUMNS, community.T, strict=True))
    if (path := folder / "forecasts.csv").exists():
        rows = _read(path, BAND_COLUMNS, (), time=times, site=run.site_ids, quantity=list(QUANTITIES))
        bands = rows.reshape(*shape, 2, 3).transpose(2, 3, 1, 0)
        run.forecasts.update({quantity: Bands(*bands[n]) for n, quantity in enumerate(QUANTITIES)})
    return run


def _write(path: Path, table: pd.DataFrame) -> None:
    (table.round(DECIMALS) + 0.0).to_csv(path, encoding="utf-8", lineterminator="\n")


def _read(path: Path, columns: tuple[str, ...], complete: tuple[str, ...], **keys: list[str]) -> Floats:
    """One row for each combination of the keys, in their order."""
    mend = "use the file as the run wrote it, or run again"
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
        wanted = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
        table.index = pd.MultiIndex.from_frame(table[list(keys)])
        numbers = table[list(columns)].replace("", "nan").astype(float).reindex(wanted)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: cannot be read ({error}); {mend}") from None
    for column in complete:
        if len(gaps := wanted[~np.isfinite(numbers[column].to_numpy())]):
            raise InputError(f"{path}: {column} is missing at {' '.join(map(str, gaps[0]))}; {mend}")
    return numbers.to_numpy(dtype=float)
