"""A run's folder: what happened in a backtest or a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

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
# Columns that a run has only where they are not all zero.
MORE_SITE_COLUMNS = ("wind_kw", "steered_kw", "unsteered_kw", "crossed_kw")
MORE_COMMUNITY_COLUMNS = ("crossed_kw", "shared_kw")
COMMUNITY_COLUMNS = (
    "grid_kw",
    "committed_kw",
    "protected_kw",
    "net_kw",
    "import_price",
    "export_price",
    "forecast_net_kw",
)
QUANTITIES = ("load", "pv", "wind")
BAND_COLUMNS = ("low_kw", "mid_kw", "high_kw")
DECIMALS = 6


class RunSite(Model):
    """A site as a run's summary describes it."""

    id: Name
    name: Text | None = None
    pv_peak_kw: Amount | None = None
    curtailable: bool = False
    battery: ChargedBattery | None = None


class RunLoad(Model):
    """A steered load, and how well it was served. `needs` are sessions or windows."""

    site: Name
    id: Name
    kind: Name
    wanted_kwh: float
    missed_kwh: float
    needs: int
    needs_short: int


class FaultCost(Model):
    """What one fault of a schedule costs."""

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
    controller_failures: int = 0  # of a user's own, as is the next; the built-in one stood in
    forecaster_failures: int = 0


class Summary(Model):
    """`summary.json`."""

    format: Literal[1] = 1
    name: Name
    currency: Name
    timezone: Timezone
    slot_minutes: SlotMinutes
    start: Time
    slots: int
    step_seconds: int | None = None  # without it, the controller knew each running slot's mean
    imperfect: bool = False  # whether any device was
    control: ControlSettings
    cost: float  # the energy bill, the sharing fee and penalties
    sharing_cost: float = 0.0
    penalties: float
    peak_cost: float  # apart from `cost`, as is wear
    wear_cost: float
    baselines: dict[Literal["idle", "self-consumption"], float]  # their cost and peak charge
    violation_rate: float | None  # the share of slots with net demand above protected_kw
    peak_import_kw: float
    idle_peak_import_kw: float | None = None
    overrun_slots: int  # beyond any limit
    overrun_kwh: float
    idle_overrun_kwh: float = 0.0
    tally: Tally
    faults: list[FaultCost] = []
    grid: Grid
    market: Market | None
    sites: list[RunSite]
    loads: list[RunLoad] = []
    budgets: dict[str, dict[str, float]]  # by local day

    @property
    def total_cost(self) -> float:
        """What the community pays."""
        return self.cost + self.peak_cost


@dataclass(frozen=True)
class Run:
    """What happened, as arrays."""

    summary: Summary
    sites: dict[str, Floats]  # SITE_COLUMNS, each as (site, slot)
    community: dict[str, Floats]  # COMMUNITY_COLUMNS; NaN where there was no plan
    forecasts: dict[str, Bands]  # by quantity, as (site, slot); NaN where an agent made none; or empty
    loads_kw: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (load, slot)
    steps: dict[str, Floats] = field(
        default_factory=dict
    )  # each as (site, step); not read back from a folder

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


def run_tables(run: Run) -> dict[str, pd.DataFrame]:
    """The run's files by their names, with the time in seconds since the epoch."""
    times, ids, summary = run.times_s, run.site_ids, run.summary

    def frame(columns: Mapping[str, Floats], **keys: Any) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
        return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index).reset_index()

    def shown(
        tables: Mapping[str, Floats], always: tuple[str, ...], more: tuple[str, ...]
    ) -> dict[str, Floats]:
        return {
            name: tables[name] for name in (*always, *more) if name in always or np.any(tables.get(name, 0))
        }

    tables = {
        "sites": frame(shown(run.sites, SITE_COLUMNS, MORE_SITE_COLUMNS), time=times, site=ids),
        "community": frame(shown(run.community, COMMUNITY_COLUMNS, MORE_COMMUNITY_COLUMNS), time=times),
    }
    if run.forecasts:
        bands = np.array([[each.low, each.mid, each.high] for each in run.forecasts.values()]).swapaxes(0, 1)
        table = frame(
            dict(zip(BAND_COLUMNS, bands, strict=True)), time=times, site=ids, quantity=list(run.forecasts)
        )
        windy = run.sites["wind_kw"].any(axis=1)
        if "wind" in run.forecasts:
            windy |= (run.forecasts["wind"].high > 0).any(axis=1)
        windless = [ids[row] for row in np.flatnonzero(~windy)]
        tables["forecasts"] = table[~((table["quantity"] == "wind") & table["site"].isin(windless))].dropna()
    if summary.loads:
        table = frame({"power_kw": run.loads_kw}, time=times, load=range(len(summary.loads)))
        table.insert(1, "site", [summary.loads[number].site for number in table["load"]])
        tables["loads"] = table.assign(load=[summary.loads[number].id for number in table["load"]])
    if run.steps:
        steps = run.steps["battery_kw"].shape[1]
        tables["steps"] = frame(
            run.steps,
            time=times[0] + np.arange(steps) * (summary.slots * run.slots.seconds // steps),
            site=ids,
        )
    return tables


def write_run(folder: Path, run: Run) -> None:
    """Into a folder, in the place of any earlier run."""
    prepare_folder(folder)
    # What an earlier run left must not pass for this one's. The summary comes last and marks a whole run.
    for name in ("summary.json", "forecasts.csv", "loads.csv", "steps.csv", "report.html", "bills.csv"):
        (folder / name).unlink(missing_ok=True)
    for name, table in run_tables(run).items():
        _write(folder / f"{name}.csv", table)
    (folder / "summary.json").write_text(run.summary.model_dump_json(indent=1) + "\n", encoding="utf-8")


def load_run(folder: Path) -> Run:
    """From a run's folder, of this release or an earlier one."""
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder}: has no summary.json; give the --out folder of a finished run")
    summary = load_json(folder / "summary.json", Summary)
    run = Run(summary, {}, {}, {})
    times, shape = [to_iso(time_s) for time_s in run.times_s], (summary.slots, len(summary.sites))
    columns = (*SITE_COLUMNS, *MORE_SITE_COLUMNS)
    sites = _read(folder / "sites.csv", columns, columns, time=times, site=run.site_ids)
    run.sites.update({name: sites[:, n].reshape(shape).T for n, name in enumerate(columns)})
    columns, complete = (
        (*COMMUNITY_COLUMNS, *MORE_COMMUNITY_COLUMNS),
        ("grid_kw", "net_kw", "import_price", "export_price"),
    )
    run.community.update(
        zip(columns, _read(folder / "community.csv", columns, complete, time=times).T, strict=True)
    )
    if (path := folder / "forecasts.csv").exists():
        rows = _read(path, BAND_COLUMNS, (), time=times, site=run.site_ids, quantity=list(QUANTITIES))
        bands = rows.reshape(*shape, len(QUANTITIES), 3).transpose(2, 3, 1, 0)
        run.forecasts.update({quantity: Bands(*bands[n]) for n, quantity in enumerate(QUANTITIES)})
        if np.isnan(run.forecasts["wind"].mid).all():
            del run.forecasts["wind"]
    if not summary.loads:
        return run
    keys = {
        "site": sorted({load.site for load in summary.loads}),
        "load": sorted({load.id for load in summary.loads}),
    }
    rows = _read(folder / "loads.csv", ("power_kw",), (), time=times, **keys).reshape(
        len(times), len(keys["site"]), -1
    )
    loads_kw = [rows[:, keys["site"].index(load.site), keys["load"].index(load.id)] for load in summary.loads]
    return replace(run, loads_kw=np.array(loads_kw))


def _write(path: Path, table: pd.DataFrame) -> None:
    times_s, row = np.unique(table["time"], return_inverse=True)
    stamps = np.datetime_as_string(times_s.astype("datetime64[s]"), timezone="UTC").astype(object)
    numbers = table.select_dtypes(float).round(DECIMALS) + 0.0
    shown = table.assign(time=stamps[row], **{str(name): values for name, values in numbers.items()})
    shown.to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def _read(path: Path, columns: tuple[str, ...], complete: tuple[str, ...], **keys: list[str]) -> Floats:
    """One row for each combination of the keys, in their order."""
    mend = "use the file as the run wrote it, or run again"
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
        table = table.assign(
            **{name: "0" for name in (*MORE_SITE_COLUMNS, *MORE_COMMUNITY_COLUMNS) if name not in table}
        )
        wanted = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
        table.index = pd.MultiIndex.from_frame(table[list(keys)])
        numbers = table[list(columns)].replace("", "nan").astype(float).reindex(wanted)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: cannot be read ({error}); {mend}") from None
    for column in complete:
        if len(gaps := wanted[~np.isfinite(numbers[column].to_numpy())]):
            raise InputError(f"{path}: {column} is missing at {' '.join(map(str, gaps[0]))}; {mend}")
    return numbers.to_numpy(dtype=float)
