"""Meter exports, turned into a site's history."""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from airobe_core.errors import InputError
from airobe_core.tables.formats import Column, Format, Options, key
from airobe_core.tables.reader import Imported, read_table
from airobe_core.tables.sheet import NoHeaderError
from airobe_core.tables.standard import HISTORY, complete_history
from airobe_core.tables.units import POWER

HOME_ASSISTANT = Format(
    "Home Assistant history",
    (Column("load_kw", "state", POWER),),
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
            ("import_kw", ("register|registre", "(offtake|afname|prelevement)(?!.*(capa|indu|react)).*")),
            ("export_kw", ("register|registre", "(injection|injectie)(?!.*(capa|indu|react)).*")),
        )
    ),
    time="fromdate|vandatum|dudate",
    clock="fromtime|vantijdstip|deheure",
    timezone="Europe/Brussels",
    date_order="dmy",
    unit_column="unit|eenheid|unite",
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
        Column("import_kw", "activeenergy[abc]?", POWER, summed=True, readings="interval"),
        Column("export_kw", "returnedenergy[abc]?", POWER, summed=True, readings="interval"),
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


def read_meter(path: Path, options: Options, roles: Roles, time: tuple[str, ...] = ()) -> Imported:
    """The file as `load_kw` and `pv_kw`. `time` names its time column, or its date and time columns."""
    formats = _described(roles) if roles.named() else FORMATS
    if len(time) > 2:
        raise InputError("give --time once, or twice for a date column and a time column")
    if time:
        clock = re.escape(key(time[1])) if time[1:] else None
        formats = tuple(replace(format, time=re.escape(key(time[0])), clock=clock) for format in formats)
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


def _described(roles: Roles) -> tuple[Format, ...]:
    if sum(map(bool, (roles.load_kw, roles.import_kw or roles.export_kw, roles.net_kw))) > 1:
        raise InputError("--load, --net and --import with --export each give the load; use only one of them")
    named = [(role, re.escape(key(name))) for role, name in roles.named()]
    if len({name for _, name in named}) < len(named):
        raise InputError("a column is named twice; give each one role, once")
    entities = tuple(
        Column(role, "state", POWER, where=("entityid", rf"(sensor)?{name}")) for role, name in named
    )
    return (
        replace(HOME_ASSISTANT, columns=entities, series=None),
        Format("columns as named", tuple(Column(role, name, POWER) for role, name in named)),
    )


def _as_load_and_pv(imported: Imported) -> Imported:
    columns, notes = dict(imported.table.columns), imported.notes
    if "load_kw" in columns or set(columns) == {"pv_kw"}:
        for name in {"load_kw", "pv_kw"} - set(columns):
            notes.understood.append(f"{name}: not in the file, so 0")
        return imported
    net_kw = columns.get("net_kw", 0.0) + columns.get("import_kw", 0.0) - columns.get("export_kw", 0.0)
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
