"""`airobe report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a finished run.")],
) -> None:
    """Write a run's report.html, and bills.csv with each site's share of the cost."""
    from airobe_testbed.report import write_report

    print(f"Report: {write_report(folder)}\nBills: {folder / 'bills.csv'}")
