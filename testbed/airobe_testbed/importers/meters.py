"""Meter exports, turned into a site's history."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.tables.formats import Column, Format, Options, key
from airobe_core.tables.reader import Imported, read_table
from airobe_core.tables.sheet import NoHeaderError
from airobe_core.tables.standard import HISTORY, complete_history
from airobe_core.tables.units import POWER

HOME_ASSISTANT = Format(
    "Home Assistant history",
    (Column("load_kw", "state", POWER, readings="counter"),),
    time="lastchanged|lastupdated",
    series="entityid",
    series_flag="--load, --pv, --import, --export or --net",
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
    (Column("import_kw", "(grid)?import", POWER), Column("export_kw", "(grid)?export", POWER)),
)
FORMATS = (HISTORY, HOME_ASSISTANT, FLUVIUS, HOMEWIZARD, SHELLY, REGISTERS)


@dataclass(frozen=True)
class Roles:
    """The columns, or Home Assistant entities, that the user named for each role. Several are added up."""

    load_kw: tuple[str, ...] = ()
    pv_kw: tuple[str, ...] = ()
    import_kw: tuple[str, ...] = ()
    export_kw: tuple[str, ...] = ()
    net_kw: tuple[str, ...] = ()

    def named(self) -> list[tuple[str, str]]:
        return [(role.name, name) for role in fields(self) for name in getattr(self, role.name)]


def read_meter(
    path: Path, options: Options, roles: Roles, time: Sequence[str] = (), units: Sequence[str] = ()
) -> Imported:
    """The file as `load_kw` and `pv_kw`.

    `time` names its time column, or its date and time columns. Each of `units` is UNIT or COLUMN=UNIT.
    """
    by_column = {key(name): unit for name, _, unit in (text.rpartition("=") for text in units)}
    if stray := set(by_column) - {"", *(key(name) for _, name in roles.named())}:
        raise InputError(f"--unit names {min(stray)!r}, which is not among the columns that the flags name")
    if set(by_column) == {""}:
        options = replace(options, unit=by_column[""])
    formats = _described(roles, by_column) if roles.named() else FORMATS
    if len(time) > 2:
        raise InputError("give --time once, or twice for a date column and a time column")
    if time:
        clock = key(time[1]) if time[1:] else None
        formats = tuple(replace(format, time=key(time[0]), clock=clock) for format in formats)
    try:
        imported = read_table(path, formats, options)
    except NoHeaderError as error:
        raise InputError(
            f"{error}. Name the columns with --time and with --load, --pv, --import, --export or --net"
        ) from None
    if imported.format.series and not roles.named():
        imported.notes.doubt(
            "the only entity is taken as load; --pv, --import or --export gives it another role"
        )
    return complete_history(path, _as_load_and_pv(imported))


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


def _described(roles: Roles, units: dict[str, str]) -> tuple[Format, ...]:
    if sum(map(bool, (roles.load_kw, roles.import_kw or roles.export_kw, roles.net_kw))) > 1:
        raise InputError("--load, --net and --import with --export each give the load; use only one of them")
    named = [(role, key(name)) for role, name in roles.named()]
    if len({name for _, name in named}) < len(named):
        raise InputError("a column is named twice; give each one role, once")
    columns = [Column(role, name, POWER, units.get(name, units.get(""))) for role, name in named]
    entities = [
        replace(column, header="state", readings="counter", where=("entityid", f"(sensor)?{column.header}"))
        for column in columns
    ]
    return replace(HOME_ASSISTANT, columns=tuple(entities), series=None), Format(
        "columns as named", tuple(columns)
    )


def _as_load_and_pv(imported: Imported) -> Imported:
    columns, notes = dict(imported.table.columns), imported.notes
    if "load_kw" in columns or set(columns) == {"pv_kw"}:
        for name in {"load_kw", "pv_kw"} - set(columns):
            notes.understood.append(f"{name}: not in the file, so 0")
        return imported
    net_kw = columns.get("net_kw", 0.0) + columns.get("import_kw", 0.0) - columns.get("export_kw", 0.0)
    if "pv_kw" in columns and ("import_kw" in columns) != ("export_kw" in columns):
        raise InputError("with --pv, the load needs both --import and --export, or --net, or --load")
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
