"""The flags that the `import` commands share. The table reader's refusals name them."""

from pathlib import Path
from typing import Annotated, Literal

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
