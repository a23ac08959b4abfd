"""The product's own three tables: a site's history, prices and weather."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import Slots
from airobe_core.tables.formats import Column, Format, Options, UnsettledError
from airobe_core.tables.notices import Notes
from airobe_core.tables.reader import Imported, read_table
from airobe_core.tables.sheet import NoHeaderError, listed
from airobe_core.tables.units import HUMIDITY, IRRADIANCE, POWER, PRICE, SPEED, TEMPERATURE
from airobe_core.textfiles import write_text
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)

HISTORY = Format(
    "airobe history",
    (
        Column("load_kw", "load", POWER),
        Column("pv_kw", "pv", POWER, required=False),
        Column("wind_kw", "wind", POWER, required=False),
    ),
)
HEAT = Format("airobe heat demand", (Column("heat_kw", "heat", POWER),))
PRICES = Format(
    "airobe prices",
    (
        Column("import_price", "importprice", PRICE, "/kWh"),
        Column("export_price", "exportprice", PRICE, "/kWh"),
    ),
)
WEATHER = Format(
    "airobe weather",
    tuple(
        Column(name + suffix, name.partition("_")[0] + suffix[1:], quantity, unit, required=False)
        for suffix in ("", "_forecast")
        for name, quantity, unit in (
            ("temperature_c", TEMPERATURE, None),
            ("humidity_pct", HUMIDITY, "%"),
            ("irradiance_w_m2", IRRADIANCE, None),
            ("wind_m_s", SPEED, None),
        )
    ),
)


def read_history(path: Path, slots: Slots) -> TimeTable:
    """`load_kw` and `pv_kw` on the slots, and `wind_kw` if the file has it; none below zero."""
    imported = _read(path, HISTORY, slots, "meter")
    table = complete_history(path, imported).table
    _warn(path, imported.notes)
    return table


def read_detail(path: Path, slots: Slots, step_s: int) -> TimeTable:
    """A history's columns in steps that are shorter than a slot."""
    imported = _read(path, HISTORY, slots, "meter", step_s)
    table = complete_history(path, imported).table
    _warn(path, imported.notes)
    return table


def read_heat(path: Path, slots: Slots) -> TimeTable:
    """`heat_kw` on the slots."""
    imported = _read(path, HEAT, slots, "meter")
    if (imported.table.columns["heat_kw"] < 0).any():
        raise InputError(f"{path}: heat_kw is below zero; give the heat that is used as a positive number")
    _warn(path, imported.notes)
    return imported.table


def read_prices(path: Path, slots: Slots) -> TimeTable:
    """`import_price` and `export_price` on the slots."""
    imported = _read(path, PRICES, slots, "prices")
    _warn(path, imported.notes)
    return imported.table


def read_weather(path: Path, timezone: str) -> TimeTable:
    """Hourly, with those of the weather columns that the file has."""
    imported = _read(path, WEATHER, Slots(60, timezone), "weather")
    columns = imported.table.columns
    without_wind = [column for column in WEATHER.columns if column.quantity is not SPEED]
    needed = without_wind if imported.unused else without_wind[:3]
    if lacking := [column.name for column in needed if column.name not in columns]:
        unread = f"; not read: {listed(imported.unused)}" if imported.unused else ""
        imported.notes.doubt(f"has no {', '.join(lacking)}{unread}")
    for name, values in columns.items():
        if name.startswith("humidity") and (values > 0).any() and not (values > 1).any():
            raise InputError(f"{path}: {name} is never above 1; give it in percent, from 0 to 100")
    _warn(path, imported.notes)
    return imported.table


def _read(path: Path, format: Format, slots: Slots, command: str, step_s: int | None = None) -> Imported:
    try:
        imported = read_table(path, [format], Options(slots.timezone, slots.minutes, step_seconds=step_s))
    except NoHeaderError as error:
        header = ",".join(["time", *(c.name for c in format.columns[:3] if c.name != "wind_kw")])
        raise InputError(
            f"{error}. Use the header {header}, or convert with `airobe import {command}`"
        ) from None
    except UnsettledError as error:
        raise InputError(f"{error}, converting the file with `airobe import {command}`") from None
    if imported.local_times:
        imported.notes.doubt(f"the times have no zone and are read as local time in {slots.timezone}")
    return imported


def _warn(path: Path, notes: Notes) -> None:
    for doubt in notes.doubts:
        log.warning("%s: %s", path, doubt)


def complete_history(path: Path, imported: Imported) -> Imported:
    """With both columns, and negative values moved to the other one, which keeps the net demand."""
    table = imported.table
    if "pv_kw" not in table.columns and imported.format.name == HISTORY.name and imported.unused:
        raise InputError(
            f"{path}: has no pv_kw, but has {listed(imported.unused)}; rename the PV column to pv_kw, "
            "or for a site without PV keep only time and load_kw"
        )
    zeros = np.where(np.isnan(list(table.columns.values())).all(axis=0), np.nan, 0.0)
    load_kw, pv_kw = table.columns.get("load_kw", zeros), table.columns.get("pv_kw", zeros)
    for name, other, values in (("load_kw", "pv_kw", load_kw), ("pv_kw", "load_kw", pv_kw)):
        if (values < -0.1).any() and -values[values < 0].sum() > 10 * values[values > 0].sum():
            raise InputError(
                f"{path}: {name} is mostly below zero; give load and PV as positive numbers, "
                "or name a column that holds both with `airobe import meter --net`"
            )
        imported.notes.doubt_at(table.times_s[values < 0], f"negative {name} is counted as {other}")
    columns = {
        "load_kw": np.maximum(load_kw, 0) - np.fmin(pv_kw, 0),
        "pv_kw": np.maximum(pv_kw, 0) - np.fmin(load_kw, 0),
    }
    if (wind_kw := table.columns.get("wind_kw")) is not None:  # an idle turbine draws a little
        columns |= {"load_kw": columns["load_kw"] - np.fmin(wind_kw, 0), "wind_kw": np.maximum(wind_kw, 0)}
    return replace(imported, table=replace(table, columns=columns))


def write_table(path: Path, table: TimeTable) -> None:
    """As CSV with UTC times, oldest first. A gap is an empty cell."""
    times = np.datetime_as_string(table.times_s.astype("datetime64[s]"), timezone="UTC").tolist()
    columns = [
        ["" if value != value else f"{value:.10g}" for value in (np.round(values, 9) + 0.0).tolist()]
        for values in table.columns.values()
    ]
    rows = map(",".join, zip(times, *columns, strict=True))
    write_text(path, "\n".join([",".join(["time", *table.columns]), *rows, ""]))
