"""The flags that the `import` commands share. The table reader's refusals name them."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from airobe_core.errors import InputError


def refuse_overwrite(file: Path, out: Path) -> None:
    if out.resolve() == file.resolve():
        raise InputError(f"{out}: --out would overwrite the export; choose another file")


def _check_slot_minutes(minutes: int | None) -> int | None:
    if minutes not in (None, 15, 30, 60):
        raise typer.BadParameter("use 15, 30 or 60")
    return minutes


Out = Annotated[Path, typer.Option("--out", metavar="CSV", help="The file to write.")]
Timezone = Annotated[
    str | None,
    typer.Option("--timezone", metavar="ZONE", help="Of times that state none, such as Europe/Stockholm."),
]
SlotMinutes = Annotated[
    int | None,
    typer.Option(
        "--slot-minutes",
        metavar="N",
        callback=_check_slot_minutes,
        help="15, 30 or 60. Default: as the file.",
    ),
]
Unit = Annotated[str | None, typer.Option("--unit", metavar="UNIT", help="Of columns that state none.")]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, typer.Option("--date-order", help="Of dates such as 01/02/2025.")
]
TimeMarks = Annotated[
    Literal["start", "end"] | None,
    typer.Option("--time-marks", help="Which end of its interval a row's time is."),
]
Where = Annotated[
    list[str] | None, typer.Option("--where", metavar="COLUMN=TEXT", help="Read only such rows. Repeatable.")
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    typer.Option("--decimal", help="The decimal mark, for numbers like 1,234."),
]


def _columns(flag: str, meaning: str) -> Any:
    return typer.Option(flag, metavar="COLUMN", help=meaning)


# A meter's, which `airobe new` takes too.
TimeColumns = Annotated[list[str] | None, _columns("--time", "The time; twice for a date and a time.")]
LoadColumns = Annotated[list[str] | None, _columns("--load", "What the site used.")]
PvColumns = Annotated[list[str] | None, _columns("--pv", "What its PV made.")]
ImportColumns = Annotated[list[str] | None, _columns("--import", "What it took from the grid.")]
ExportColumns = Annotated[list[str] | None, _columns("--export", "What it gave to the grid.")]
NetColumns = Annotated[list[str] | None, _columns("--net", "Import less export, in one column.")]
ValueColumn = Annotated[str | None, _columns("--value", "The numbers, where flags name kinds of rows.")]
MeterUnits = Annotated[
    list[str] | None,
    typer.Option("--unit", metavar="[COLUMN=]UNIT", help="kW, W, kWh or Wh, for columns that state none."),
]
Readings = Annotated[
    Literal["counter", "interval"] | None,
    typer.Option(help="Whether energies are running totals, or each row's own."),
]
