"""The `airobe-coordinator` command."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from airobe_core import cli

app = cli.new_app("The community's coordinator: gathers forecasts, plans and sends setpoints.")
ConfigFile = Annotated[Path, typer.Argument(help="The coordinator's TOML file.")]
Month = Annotated[str, typer.Option(metavar="YYYY-MM", help="A month in the community's time zone.")]
DAY = ["%Y-%m-%d"]


@app.command()
def run(
    config: ConfigFile,
    standby: Annotated[
        bool, typer.Option("--standby", help="Lead only while the main coordinator is away.")
    ] = False,
) -> None:
    """Run until stopped."""
    from airobe_coordinator.config import CoordinatorConfig
    from airobe_coordinator.daemon.runner import run_coordinator
    from airobe_core.documents import load_toml

    cli.log_to_stderr()
    with suppress(KeyboardInterrupt):
        run_coordinator(load_toml(config, CoordinatorConfig), standby)


@app.command()
def check(config: ConfigFile) -> None:
    """Try every connection, show live values and say what to mend. Sends no setpoint."""
    from airobe_coordinator.config import CoordinatorConfig
    from airobe_coordinator.daemon.check import check_coordinator
    from airobe_core.documents import load_toml

    if not check_coordinator(load_toml(config, CoordinatorConfig)):
        raise typer.Exit(1)


@app.command()
def statement(
    config: ConfigFile,
    month: Month,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole working instead of CSV.")] = False,
    site: Annotated[
        str | None, typer.Option(metavar="ID", help="Print this member's statement, as HTML.")
    ] = None,
) -> None:
    """Print each site's bill for a month. The coordinator may be running."""
    from airobe_coordinator.treasury.commands import print_statement

    print_statement(config, month, as_json, site)


@app.command()
def close(config: ConfigFile, month: Month) -> None:
    """Close a month and those before it: their statements never change again."""
    from airobe_coordinator.treasury.commands import close_month

    close_month(config, month)


@app.command()
def correct(
    config: ConfigFile,
    first: Annotated[
        datetime, typer.Option("--from", formats=DAY, metavar="YYYY-MM-DD", help="The first day.")
    ],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Shown on the statements that it corrects.")],
    last: Annotated[
        datetime | None, typer.Option("--until", formats=DAY, metavar="YYYY-MM-DD", help="The last day.")
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="ID", help="Correct this site's battery instead.")
    ] = None,
) -> None:
    """Bill past days by the prices and fees that the configuration has now, as after a mistyped tariff."""
    from airobe_coordinator.treasury import commands

    commands.correct(config, first.date(), last.date() if last else None, reason, site)


def main() -> None:
    cli.run(app)
