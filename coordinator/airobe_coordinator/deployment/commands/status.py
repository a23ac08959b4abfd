"""`airobe status`."""

import json
import time
from pathlib import Path
from typing import Annotated

import typer


def status(
    path: Annotated[
        Path, typer.Argument(help="A deployment's folder, its status.toml, or a coordinator's configuration.")
    ] = Path(),
    wait: Annotated[float, typer.Option(min=0, max=3600, help="Most seconds to wait for readings.")] = 10,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """List the sites of a running community, how fresh they are, and their setpoints."""
    from airobe_coordinator.deployment.status import Survey, load_config, show

    config = load_config(path)
    survey = Survey(config.community)
    survey.gather(config.broker, wait)
    report = survey.report(time.time())
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        show(report)
