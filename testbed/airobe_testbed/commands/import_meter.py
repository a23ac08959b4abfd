"""`airobe import meter`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from airobe_testbed.commands import import_flags as flags


def meter(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="A CSV, xlsx, JSON or XML export; or one for each phase or period."
        ),
    ],
    out: flags.Out,
    timezone: flags.Timezone = None,
    slot_minutes: flags.SlotMinutes = None,
    time: flags.TimeColumns = None,
    load: flags.LoadColumns = None,
    pv: flags.PvColumns = None,
    taken: flags.ImportColumns = None,
    given: flags.ExportColumns = None,
    net: flags.NetColumns = None,
    unit: flags.MeterUnits = None,
    readings: flags.Readings = None,
    time_marks: flags.TimeMarks = None,
    where: flags.Where = None,
    value: flags.ValueColumn = None,
    fill_hours: Annotated[
        float,
        typer.Option("--fill-gaps", metavar="HOURS", min=0, help="Fill gaps up to this long with estimates."),
    ] = 0,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
) -> None:
    """Turn a meter export into a site's history.

    Home Assistant, Fluvius, HomeWizard, Shelly, NEM12 and Green Button files are recognised, and so are
    headers such as Consumption or Erzeugung. For any other table, name its columns, or the kinds of its rows.
    Repeat a flag to add up tariffs or phases.
    """
    import numpy as np

    from airobe_core.tables.formats import Options
    from airobe_core.tables.standard import write_table
    from airobe_testbed.importers.meters import Roles, fill_gaps, read_meter

    for file in files:
        flags.refuse_overwrite(file, out)
    options = Options(
        timezone,
        slot_minutes,
        None,
        None,
        date_order,
        decimal,
        readings,
        time_marks,
        where=tuple(where or ()),
    )
    roles = Roles(*(tuple(names or ()) for names in (load, pv, taken, given, net)))
    imported = fill_gaps(read_meter(files, options, roles, time or (), unit or (), value), fill_hours)
    print(f"{', '.join(map(str, files))}:", *imported.notices, sep="\n  ", file=sys.stderr)
    table = imported.table
    write_table(out, table)
    load_kwh, pv_kwh = (np.nansum(kw) * table.step_s / 3600 for kw in table.columns.values())
    print(f"Wrote {out}: {load_kwh:,.1f} kWh of load and {pv_kwh:,.1f} kWh of PV")
