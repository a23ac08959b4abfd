"""The `airobe-coordinator` command."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from airobe_core import cli

app = cli.new_app("The community's coordinator: gathers forecasts, plans and sends setpoints.")
ConfigFile = Annotated[Path, typer.Argument(help="The coordinator's TOML file.")]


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
    month: Annotated[str, typer.Option(metavar="YYYY-MM", help="A month in the community's time zone.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole working instead of CSV.")] = False,
) -> None:
    """Print each site's bill for a month. The coordinator may be running."""
    from airobe_coordinator.books.commands import print_statement

    print_statement(config, month, as_json)


def main() -> None:
    cli.run(app)
