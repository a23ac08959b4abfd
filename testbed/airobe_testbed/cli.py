"""The `airobe` command."""

from airobe_core.cli import new_app, run

app = new_app("Simulate, study and deploy an energy community.")


def main() -> None:
    run(app)
