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
def check(config: ConfigFile) -> None:
    """Try every connection, show live values and say what to mend. Writes to no device."""
    from airobe_agent.check import check_agent
    from airobe_agent.config import AgentConfig
    from airobe_core.documents import load_toml

    if not check_agent(load_toml(config, AgentConfig)):
        raise typer.Exit(1)


def main() -> None:
    cli.run(app)
