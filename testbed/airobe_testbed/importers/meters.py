"""Meter exports, turned into a site's history."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from airobe_coordinator.feeds.records import document_sheet, is_json, is_xml, load_json
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables.across import VALUE
from airobe_core.tables.finding import find_table, first_fit
from airobe_core.tables.formats import Column, Format, Options, UnsettledError, exactly, key
from airobe_core.tables.matching import dated_columns, lacking, value_indexes
from airobe_core.tables.reader import Imported, read_sheet
from airobe_core.tables.rows import rows_where
from airobe_core.tables.sheet import MAX_BYTES, NoHeaderError, Sheet, listed
from airobe_core.tables.standard import HISTORY, complete_history
from airobe_core.tables.units import POWER
from airobe_core.textfiles import read_bytes
from airobe_testbed.importers.directions import counts_export_as_positive, feeds_in_at_night
from airobe_testbed.importers.green_button import GREEN_BUTTON, green_button_sheet
from airobe_testbed.importers.nem12 import NEM12, is_nem12, nem12_sheet
from airobe_testbed.importers.plain_words import ANY_WORD, has_unit, plain_roles
from airobe_testbed.importers.roles import (
    FLAGS,
    KINDS_MEND,
    contents,
    located,
    named_columns,
    with_unit_column,
)
from airobe_testbed.importers.roles import Roles as Roles
from airobe_testbed.importers.several import combined

HOME_ASSISTANT = Format(
    "Home Assistant history",
    (Column("load_kw", "state", POWER, readings="counter"),),
    time="lastchanged|lastupdated",
    series="entityid",
    series_flag=FLAGS,
    on_change=True,
)
FLUVIUS = Format(
    "Fluvius",
    tuple(
        Column(name, "volume", POWER, required=name == "import_kw", readings="interval", where=where)
        for name, where in (
            ("import_kw", ("register", "(offtake|afname)(?!.*(capa|indu|react)).*")),
            ("export_kw", ("register", "(injection|injectie)(?!.*(capa|indu|react)).*")),
        )
    ),
    time="fromdate|vandatum",
    clock="fromtime|vantijdstip",
    timezone="Europe/Brussels",
    date_order="dmy",
    unit_column="unit|eenheid",
    zero_where=("validationstatus|validatiestatus", "noconsumption|geenverbruik"),
)
HOMEWIZARD = Format(
    "HomeWizard",
    (
        Column("import_kw", r"importt\d", POWER, summed=True, readings="counter"),
        Column("export_kw", r"exportt\d", POWER, summed=True, readings="counter", required=False),
    ),
)
SHELLY = Format(
    "Shelly",
    (
        Column(
            "import_kw",
            "activeenergy[abc123]?|[abc]?totalactenergy",
            POWER,
            "Wh",
            summed=True,
            readings="interval",
        ),
        Column(
            "export_kw",
            "returnedenergy[abc123]?|[abc]?totalactretenergy",
            POWER,
            "Wh",
            summed=True,
            readings="interval",
        ),
    ),
)
REGISTERS = Format(
    "import and export registers",
    (
        Column("import_kw", "(grid)?import", POWER, either_sign=True),
        Column("export_kw", "(grid)?export", POWER, either_sign=True),
    ),
    marks=None,
)
# Under other headers than our own, times may be ends and PV may be negative.
ANY_HISTORY = replace(
    HISTORY, columns=tuple(replace(c, either_sign=c.name == "pv_kw") for c in HISTORY.columns), marks=None
)
FORMATS = (ANY_HISTORY, HOME_ASSISTANT, FLUVIUS, HOMEWIZARD, SHELLY, REGISTERS)
DAY_ROWS = Format("one series", (Column("load_kw", VALUE, POWER),), marks=None)
_MEND = f"Name the columns with --time and with {FLAGS}"


def read_meter(
    path: Path | Sequence[Path],
    options: Options,
    roles: Roles,
    time: Sequence[str] = (),
    units: Sequence[str] = (),
    value: str | None = None,
) -> Imported:
    """The file, or the files of one site, as `load_kw` and `pv_kw`.

    `time` names the time column, or the date and time columns. Each of `units` is UNIT or COLUMN=UNIT.
    `value` names the column of numbers, where `roles` names kinds of rows.
    """
    by_column = {key(name): unit for name, _, unit in (text.rpartition("=") for text in units)}
    if stray := set(by_column) - {"", *(key(name) for _, name in roles.named())}:
        raise InputError(f"--unit names {min(stray)!r}, which is not among the columns that the flags name")
    if set(by_column) == {""}:
        options = replace(options, unit=by_column[""])
    if len(time) > 2:
        raise InputError("give --time once, or twice for a date column and a time column")
    formats = _described(named_columns(roles, by_column)) if roles.named() else FORMATS
    paths = [path] if isinstance(path, Path) else list(path)
    parts = [_read(each, formats, options, roles, time, value) for each in paths]
    if len({part.table.step_s for part in parts}) > 1:
        options = replace(options, slot_minutes=max(part.table.step_s for part in parts) // 60)
        parts = [_read(each, formats, options, roles, time, value) for each in paths]
    imported = combined(paths, parts) if parts[1:] else parts[0]
    if imported.format.name == SHELLY.name and not parts[1:] and _is_one_phase(imported):
        imported.notes.doubt("this is one phase or channel; to add up several, give all their files at once")
    imported = complete_history(paths[0], _as_load_and_pv(imported, named=bool(roles.named())))
    if options.timezone and feeds_in_at_night(imported.table, options.timezone):
        imported.notes.doubt(
            "the site feeds in nearly every night, which PV cannot; check the time zone, and whether the "
            "roles are swapped. A column in which export is positive takes --export in place of --net"
        )
    return imported


def _is_one_phase(imported: Imported) -> bool:
    return sum(text.startswith("import_kw") for text in imported.notes.understood) == 1


def _read(
    path: Path,
    formats: Sequence[Format],
    options: Options,
    roles: Roles,
    time: Sequence[str],
    value: str | None,
) -> Imported:
    sheet, standard = _open(path, [_timed(format, time) for format in formats])
    sheet = rows_where(sheet, options.where)
    if roles.named() and not first_fit(sheet, [_timed(formats[0], time)]):
        formats = [located(sheet, formats[1], roles, value)]
    elif standard:
        formats = [standard]
    elif sheet.across:
        formats = [DAY_ROWS]
    elif sheet.header[:2] == ["time", "load_kw"]:
        formats = [HISTORY]
    format = first_fit(sheet, [_timed(format, time) for format in formats])
    assumed: list[str] = []
    if not roles.named() and not standard and (plain := _plain(sheet, format)):
        columns, assumed = named_columns(plain[0], {}), plain[1]
        formats = [Format("columns by their headers", columns, marks=format.marks if format else None)]
        format = first_fit(sheet, [_timed(formats[0], time)])
    if format is None:
        timeless = not dated_columns(sheet) and all("the time" in lacking(sheet.header, f) for f in formats)
        problem = "no column is known as a meter's values" if not roles.named() else "no column holds times"
        if absent := [name for name in time if key(name) not in map(key, sheet.header)]:
            problem = f"--time {listed(absent)} is no column"
        elif timeless:
            problem = "no column holds times"
        raise InputError(f"{path}: {problem}; {contents(sheet)}. {_MEND}")
    format = replace(with_unit_column(sheet, format), kinds_mend=KINDS_MEND)
    imported = read_sheet(sheet, format, replace(options, where=()))
    for notice in assumed:
        imported.notes.doubt(notice)
    if not roles.named() and format.name in (HOME_ASSISTANT.name, DAY_ROWS.name):
        only, mend = ("series", f"--pv {VALUE} or --export {VALUE}") if sheet.across else ("entity", FLAGS)
        imported.notes.doubt(f"the only {only} is taken as load; {mend} gives it another role")
    # A column of words, such as a status, is no PV that was missed.
    unused = (name for name in imported.unused if not _are_words(sheet.columns[sheet.header.index(name)]))
    return replace(imported, unused=tuple(unused))


def _are_words(cells: list[str]) -> bool:
    return any(cells) and not any(cell.strip(" -+.,")[:1].isdigit() for cell in set(cells))


def _plain(sheet: Sheet, known: Format | None) -> tuple[Roles, list[str]] | None:
    """Plain words count where no format fits, or where a general one would miss the PV."""
    if known is None:
        return plain_roles(sheet)
    if known.name not in (HISTORY.name, REGISTERS.name) or any(
        column.name in ("pv_kw", "wind_kw") and value_indexes(sheet.header, column)
        for column in known.columns
    ):
        return None
    with suppress(UnsettledError):
        plain = plain_roles(sheet)
        if plain and any(has_unit(sheet, name) for name in plain[0].pv_kw):
            return plain
    return None


def _open(path: Path, formats: Sequence[Format]) -> tuple[Sheet, Format | None]:
    """The file's table, and its format if it follows a standard."""
    content = read_bytes(path, MAX_BYTES)
    if is_xml(content):
        return green_button_sheet(path, content), GREEN_BUTTON
    if is_nem12(content):
        return nem12_sheet(path, content), NEM12
    if is_json(content):
        return document_sheet(path, load_json(path, content)), None
    try:
        return find_table(path, content, formats), None
    except NoHeaderError as error:
        # Only now, as a title may have such words too. It finds times that are Excel's day numbers.
        with suppress(NoHeaderError):
            return find_table(path, content, [replace(ANY_WORD, time=formats[0].time)]), None
        raise InputError(f"{error}. {_MEND}") from None


def _timed(format: Format, time: Sequence[str]) -> Format:
    if not time:
        return format
    return replace(format, time=exactly(time[0]), clock=exactly(time[1]) if time[1:] else None)


def fill_gaps(imported: Imported, longest_hours: float) -> Imported:
    """Gaps up to that length get the values of the day before, or else a straight line."""
    table, columns = imported.table, {}
    day = DAY_S // table.step_s
    for name, values in table.columns.items():
        known = np.flatnonzero(~np.isnan(values))
        columns[name] = filled = values.copy()
        for gap in np.flatnonzero(np.diff(known) > 1).tolist():
            before, after = known[gap : gap + 2]
            if (after - before - 1) * table.step_s <= longest_hours * HOUR_S:
                for row in range(before + 1, after):
                    known_before = row >= day and not np.isnan(filled[row - day])
                    filled[row] = (
                        filled[row - day]
                        if known_before
                        else np.interp(row, [before, after], values[[before, after]])
                    )
        made_up = np.isnan(values) & ~np.isnan(filled)
        imported.notes.doubt_at(table.times_s[made_up], f"{name}: an empty slot is filled with an estimate")
    return replace(imported, table=replace(table, columns=columns))


def _described(columns: tuple[Column, ...]) -> tuple[Format, ...]:
    """The names as Home Assistant's entities, and as anything else."""
    entities = [
        replace(column, header="state", readings="counter", where=("entityid", f"(sensor)?{column.header}"))
        for column in columns
    ]
    home_assistant = replace(HOME_ASSISTANT, columns=tuple(entities), series=None)
    return home_assistant, Format("columns as named", columns, marks=None)


def _as_load_and_pv(imported: Imported, named: bool) -> Imported:
    columns, notes = dict(imported.table.columns), imported.notes
    if "load_kw" in columns or set(columns) == {"pv_kw"}:
        for name in {"load_kw", "pv_kw"} - set(columns):
            why = f"no --{name.removesuffix('_kw')} is given" if named else "not in the file"
            notes.understood.append(f"{name}: {why}, so 0")
        return imported
    net_kw = columns.get("net_kw", 0.0) + columns.get("import_kw", 0.0) - columns.get("export_kw", 0.0)
    if "pv_kw" in columns and ("import_kw" in columns) != ("export_kw" in columns):
        raise InputError("with --pv, the load needs both --import and --export, or --net, or --load")
    if {"net_kw", "pv_kw"} <= set(columns) and counts_export_as_positive(columns["net_kw"], columns["pv_kw"]):
        notes.doubt("the net column is negative when there is no PV, so its sign is turned")
        net_kw = -net_kw
    if "pv_kw" in columns:
        notes.understood.append("load_kw: import less export, plus PV")
        history = {"load_kw": net_kw + columns["pv_kw"], "pv_kw": columns["pv_kw"]}
    else:
        notes.doubt(
            "the meter shows only the exchange with the grid, so load_kw is import and pv_kw is export; "
            "PV that was used on site is in neither"
        )
        if "net_kw" in columns:
            columns = {"import_kw": np.maximum(net_kw, 0), "export_kw": np.maximum(-net_kw, 0)}
        history = {{"import_kw": "load_kw", "export_kw": "pv_kw"}[name]: kw for name, kw in columns.items()}
    return replace(imported, table=replace(imported.table, columns=history))
