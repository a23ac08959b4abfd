"""The `airobe-agent` command."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from airobe_core import cli

app = cli.new_app("The agent at one site: measures, forecasts and follows setpoints.")
ConfigFile = Annotated[Path, typer.Argument(help="The agent's TOML file.")]


@app.command()
def run(config: ConfigFile) -> None:
    """Run until stopped, then hand the devices back to their own control."""
    from airobe_agent.config import AgentConfig
    from airobe_agent.runner import run_agent
    from airobe_core.documents import load_toml

    cli.log_to_stderr()
    with suppress(KeyboardInterrupt):
        run_agent(load_toml(config, AgentConfig))


@app.command()
def check(
    config: ConfigFile,
    move: Annotated[
        bool,
        typer.Option(
            "--move", help="Also move the battery and the loads, to prove signs, delays and the revert timer."
        ),
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before moving anything.")] = False,
) -> None:
    """Try every connection, show live values and say what to mend. Only --move writes to a device."""
    from airobe_agent.check import check_agent, check_by_moving
    from airobe_agent.config import AgentConfig
    from airobe_core.documents import load_toml

    def ask(question: str) -> bool:
        return yes or typer.confirm(question, err=True)

    loaded = load_toml(config, AgentConfig)
    if not (check_by_moving(loaded, ask) if move else check_agent(loaded)):
        raise typer.Exit(1)


@app.command()
def release(config: ConfigFile) -> None:
    """Hand every device back to its own control and restore the owner's settings, as after a crash."""
    from airobe_agent.commissioning.release import release_devices
    from airobe_agent.config import AgentConfig
    from airobe_core.documents import load_toml

    if not release_devices(load_toml(config, AgentConfig)):
        raise typer.Exit(1)


def main() -> None:
    """The command's entry point."""
    cli.run(app)
