"""The `airobe-coordinator` command."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from airobe_core import cli
from airobe_core.errors import InputError

app = cli.new_app("The community's coordinator: gathers forecasts, plans and sends setpoints.")
order_app = cli.new_app("Give the running coordinator a limit or a pause.")
app.add_typer(order_app, name="order")
ConfigFile = Annotated[Path, typer.Argument(help="The coordinator's TOML file.")]
Month = Annotated[str, typer.Option(metavar="YYYY-MM", help="A month in the community's time zone.")]
OneSite = Annotated[str | None, typer.Option(metavar="ID", help="Only this site.")]
Start = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="17:00 or 2025-06-02T17:00, local.  [default: now]"),
]
End = Annotated[str | None, typer.Option("--until", metavar="TIME", help="[default: until it is cancelled]")]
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


@app.command()
def alert(config: ConfigFile) -> None:
    """Send a trial alert, each way that the configuration has."""
    from airobe_coordinator.alerts.delivery import senders
    from airobe_coordinator.alerts.watch import Alert
    from airobe_coordinator.config import CoordinatorConfig
    from airobe_core.documents import load_toml

    settings = load_toml(config, CoordinatorConfig)
    if settings.alerts is None:
        raise InputError(f"{config}: there is no [alerts.webhook] or [alerts.email]; add one")
    for name, send in senders(settings.alerts, settings.community).items():
        send(Alert(["This is a trial, and nothing is wrong"], []))
        print(f"{name}: sent")


@order_app.command()
def limit(
    config: ConfigFile,
    import_kw: Annotated[float | None, typer.Option(metavar="KW", help="The most import.")] = None,
    export_kw: Annotated[float | None, typer.Option(metavar="KW", help="The most export.")] = None,
    feeder: Annotated[str | None, typer.Option(metavar="ID", help="Only this feeder.")] = None,
    site: OneSite = None,
    start: Start = None,
    end: End = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="Only say whether it can be met, and at what cost.")
    ] = False,
) -> None:
    """Limit the exchange of the community, a feeder or a site."""
    from airobe_coordinator.daemon.order_client import OrderClient

    if import_kw is None and export_kw is None:
        raise InputError("give --import-kw or --export-kw")
    order = {"kind": "limit", "feeder": feeder, "site": site}
    limits = {"import_limit_kw": import_kw, "export_limit_kw": export_kw}
    print(OrderClient(config).place({**order, **limits}, start, end, preview))


@order_app.command()
def pause(config: ConfigFile, site: OneSite = None, start: Start = None, end: End = None) -> None:
    """Stop steering the community or a site."""
    from airobe_coordinator.daemon.order_client import OrderClient

    print(OrderClient(config).place({"kind": "pause", "site": site}, start, end))


@order_app.command()
def cancel(config: ConfigFile, order: Annotated[int, typer.Argument(min=1, help="Its number.")]) -> None:
    """End an order."""
    from airobe_coordinator.daemon.order_client import OrderClient

    print(OrderClient(config).cancel(order))


@order_app.command("list")
def list_orders(config: ConfigFile) -> None:
    """Show the orders, and whether each limit was met."""
    from airobe_coordinator.daemon.order_client import OrderClient

    print(OrderClient(config).listing())


def main() -> None:
    cli.run(app)
