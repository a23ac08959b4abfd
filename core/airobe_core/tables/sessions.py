"""A table of a car's charging sessions."""

import logging
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.fields import LARGEST
from airobe_core.tables.formats import Column, Format, Options, UnsettledError
from airobe_core.tables.matching import find_sources, fits
from airobe_core.tables.notices import Notes
from airobe_core.tables.sheet import NoHeaderError, Sheet, open_sheet
from airobe_core.tables.timing import Timing
from airobe_core.tables.units import POWER
from airobe_core.tables.values import read_values
from airobe_core.timetable import Floats

log = logging.getLogger(__name__)

_PLUG_IN, _PLUG_OUT = (
    Format("sessions", (Column("energy_kwh", "energy", POWER),), time) for time in ("plugin", "plugout")
)


def read_session_table(path: Path, timezone: str | None) -> list[tuple[float, float, float]]:
    """Each session's start, end and kWh, oldest first. Sessions do not overlap."""
    try:
        sheet = open_sheet(path, lambda row: fits(row, _PLUG_IN) and fits(row, _PLUG_OUT)).with_unit_rows()
    except NoHeaderError as error:
        raise InputError(f"{error}. Use the header plug_in,plug_out,energy_kwh") from None
    if not sheet.lines:
        return []
    notes = Notes()
    try:
        rows, (starts_s, ends_s, energies_kwh) = _columns(sheet, Options(timezone), notes)
    except UnsettledError as error:
        problem = str(error).rpartition(";")[0]
        raise InputError(f"{problem}; write a session as 2026-03-02T17:30Z,2026-03-03T06:00Z,12.5") from None
    for bad in np.flatnonzero(~(starts_s < ends_s))[:1]:
        raise InputError(f"{sheet.place(rows[bad])}: plug_out must be after plug_in; correct the times")
    for bad in np.flatnonzero(~((energies_kwh >= 0) & (energies_kwh <= LARGEST)))[:1]:
        raise InputError(f"{sheet.place(rows[bad])}: energy_kwh is empty or out of range; give it from 0 up")
    order = np.argsort(starts_s, kind="stable")
    for bad in order[1:][starts_s[order[1:]] < ends_s[order[:-1]]][:1]:
        raise InputError(
            f"{sheet.place(rows[bad])}: begins before an earlier session ends; give each charger a file"
        )
    for doubt in notes.doubts:
        log.warning("%s: %s", path, doubt)
    return list(zip(*(each[order].tolist() for each in (starts_s, ends_s, energies_kwh)), strict=True))


def _columns(sheet: Sheet, options: Options, notes: Notes) -> tuple[list[int], list[Floats]]:
    starts, ends = (Timing(sheet, format, options, notes) for format in (_PLUG_IN, _PLUG_OUT))
    for row in sorted({*starts.rows} ^ {*ends.rows})[:1]:
        raise InputError(f"{sheet.place(row)}: a session needs both plug_in and plug_out; add the time")
    if starts.in_given_zone or ends.in_given_zone:
        notes.doubt(f"the times have no zone and are read as local time in {options.timezone}")
    sources = find_sources(sheet, _PLUG_IN, starts.rows, notes)
    (source,), (values,) = read_values(sheet, _PLUG_IN, options, sources, notes)
    if source.unit is None or not source.unit.per_interval:
        raise InputError(f"{sheet.path}: {source.label} states no unit of energy; name it energy_kwh")
    rows = np.array(source.rows, dtype=np.intp)
    times_s = [timing.moments_s(rows, np.ones(len(rows)), False) for timing in (starts, ends)]
    return list(source.rows), [*times_s, values * source.unit.scale]
