"""The `airobe` command."""

from airobe_core.cli import new_app, run
from airobe_testbed.commands import init, status

app = new_app("Simulate, study and deploy an energy community.")
app.command()(init.init)
app.command()(status.status)


def main() -> None:
    run(app)
