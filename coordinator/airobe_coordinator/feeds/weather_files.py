"""Weather from Open-Meteo's JSON and CSV, or from any table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from airobe_coordinator.feeds.records import (
    choose_format,
    find_records,
    is_json,
    load_json,
    sheet_of,
)
from airobe_core.errors import InputError
from airobe_core.messages import WEATHER_COLUMNS
from airobe_core.slots import HOUR_S, Slots
from airobe_core.tables.formats import ANY_TIME, Column, Format, Options, exactly, key
from airobe_core.tables.reader import Imported, read_sheet
from airobe_core.tables.sheet import MAX_BYTES, Sheet, listed, quoted
from airobe_core.tables.standard import WEATHER
from airobe_core.textfiles import read_bytes
from airobe_core.timetable import TimeTable

_OPEN_METEO = "Open-Meteo"
DAY_BEFORE = "_previous_day1"  # what the model said 24 hours earlier
_WIND_HEIGHTS_M = (100, 80, 120, 180, 10)  # of several in a file, the first of these is read


def open_meteo_names(wind_height_m: int) -> list[str]:
    """Open-Meteo's names for our weather columns, in their order."""
    return ["temperature_2m", "relative_humidity_2m", "shortwave_radiation", f"wind_speed_{wind_height_m}m"]


def _open_meteo_format(wind_height_m: int) -> Format:
    """Its radiation is the mean of the hour before its time; the others are values at that time."""
    names = [name + run for run in ("", DAY_BEFORE) for name in open_meteo_names(wind_height_m)]
    columns = (
        replace(ours, header=key(theirs), marks="end" if "radiation" in theirs else None)
        for ours, theirs in zip(WEATHER.columns, names, strict=True)
    )
    return Format(_OPEN_METEO, tuple(columns))


_OTHER_HEADERS = {
    "temperature_c": r"(air|outdoor|outside|ambient)?(drybulb)?temp(erature?|air)?|lufttemperatur",
    "humidity_pct": r"(outdoor)?(rel(ative)?)?humidity|rh",
    "irradiance_w_m2": r"(global|solar)(horizontal)?(irradiance|radiation)|ghi",
    "wind_m_s": r"windspeed",
    "wind_m_s_forecast": r"windspeedforecast",
}
_MEND = "Name them with --time, --temperature, --humidity, --irradiance and --wind"


@dataclass(frozen=True)
class WeatherChoices:
    time: str | None = None
    headers: Mapping[str, str] = field(default_factory=dict)  # by our column's name
    units: tuple[str, ...] = ()  # for columns that state none
    options: Options = field(default_factory=Options)


def read_weather_file(path: Path, choices: WeatherChoices) -> Imported:
    return parse_weather(read_bytes(path, MAX_BYTES), path, choices)


def parse_weather(content: bytes, name: Path | str, choices: WeatherChoices) -> Imported:
    """Hourly, with those of our columns that the source has."""
    path = Path(name)
    source = _json_sheet(path, load_json(path, content)) if is_json(content) else content
    sheet, format = choose_format(path, source, _formats(choices, _wind_height_m(content)), _MEND)
    imported = read_sheet(_with_stated_offset(sheet), format, choices.options)
    table = imported.table
    if table.step_s != HOUR_S:
        table = hourly(table, Slots(60, choices.options.timezone or "UTC"))
    others = [values for name, values in table.columns.items() if not name.startswith("irradiance")]
    if format.name == _OPEN_METEO and others and len(table) > 1 and np.isnan(others)[:, 0].all():
        table = table.between(table.start_s + HOUR_S, table.end_s)  # only its radiation reaches back so far
    lacking = [name for name in WEATHER_COLUMNS if not {name, f"{name}_forecast"} & set(table.columns)]
    if lacking:
        unread = f"; not read: {listed(imported.unused)}" if imported.unused else ""
        imported.notes.doubt(f"found no column for {', '.join(lacking)}{unread}")
    return replace(imported, table=table)


def hourly(table: TimeTable, slots: Slots) -> TimeTable:
    """On the community's hours, which in some zones do not start with those of UTC."""
    return table.resampled(HOUR_S, Slots(60, slots.timezone).floor(0))


def _wind_height_m(content: bytes) -> int:
    stated = (height for height in _WIND_HEIGHTS_M if b"wind_speed_%dm" % height in content)
    return next(stated, _WIND_HEIGHTS_M[0])


def _formats(choices: WeatherChoices, wind_height_m: int) -> list[Format]:
    for unit in choices.units:
        if not any(column.quantity.split(unit)[1] for column in WEATHER.columns):
            raise InputError(f"--unit {quoted(unit)} is not known here; use C, F, K, W/m2, m/s or km/h")

    def as_chosen(column: Column, other_headers: Mapping[str, str]) -> Column:
        unit = next((unit for unit in choices.units if column.quantity.split(unit)[1]), column.unit)
        if column.name in choices.headers:
            return replace(column, header=exactly(choices.headers[column.name]), required=True, unit=unit)
        return replace(column, header=f"{column.header}|{other_headers.get(column.name, '(?!)')}", unit=unit)

    time = exactly(choices.time) if choices.time else ANY_TIME
    plain = Format("weather table", tuple(as_chosen(c, _OTHER_HEADERS) for c in WEATHER.columns), time)
    named = _open_meteo_format(wind_height_m)
    named = replace(named, columns=tuple(as_chosen(c, {}) for c in named.columns), time=time)
    return [plain] if choices.headers else [named, plain]


def _json_sheet(path: Path, document: Any) -> Sheet:
    match document:
        case {"error": True, "reason": str(reason)}:
            raise InputError(f"{path}: this is Open-Meteo's refusal, {quoted(reason)}; mend the request")
        case [{"hourly": _}, *_]:
            raise InputError(f"{path}: holds several places; ask Open-Meteo for one")
        case {"hourly": dict(columns)}:
            sheet = sheet_of(path, "JSON", find_records(path, columns))
            units = stated if isinstance(stated := document.get("hourly_units"), dict) else {}
            header = [
                f"{name} ({units[name]})" if name in units and name != "time" else name
                for name in sheet.header
            ]
            titles = [["utc_offset_seconds"], [str(document.get("utc_offset_seconds", ""))]]
            return replace(sheet, header=header, titles=titles)
    return sheet_of(path, "JSON", find_records(path, document))


def _with_stated_offset(sheet: Sheet) -> Sheet:
    """Open-Meteo keeps one offset for a whole reply, even across a clock change: the zone misleads."""
    titles = [row for row in sheet.titles if any(row)]
    for names, values in pairwise(titles):
        stated = dict(zip(map(key, names), values, strict=False)).get("utcoffsetseconds", "")
        stated = stated.removesuffix(".0")
        if re.fullmatch(r"-?[0-9]{1,5}", stated) and abs(int(stated)) <= 14 * HOUR_S:
            hours, minutes = divmod(abs(int(stated)) // 60, 60)
            zone = f"UTC{'-' if int(stated) < 0 else '+'}{hours:02}:{minutes:02}"
            return replace(sheet, header=[f"time ({zone})" if key(h) == "time" else h for h in sheet.header])
    return sheet
