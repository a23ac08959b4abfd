"""The `airobe` command."""

from airobe_core.cli import new_app, run
from airobe_testbed.commands import importing, init, status

app = new_app("Simulate, study and deploy an energy community.")
app.add_typer(importing.app, name="import")
app.command()(init.init)
app.command()(status.status)


def main() -> None:
    run(app)
