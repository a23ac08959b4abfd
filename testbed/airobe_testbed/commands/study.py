"""`airobe study`."""

import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer


def study(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario's TOML file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for tables, figures and page.")],
    day: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"],
            metavar="YYYY-MM-DD",
            help="The test day of the one-day figures. Default: the sunniest.",
        ),
    ] = None,
) -> None:
    """Repeat the AIROBE paper's evaluation: its tables, figures and claims."""
    from airobe_testbed.scenario import load_scenario
    from airobe_testbed.study.results import check_study, evaluate, forecast_test_period, prepare_folder

    loaded, chosen = load_scenario(scenario), day.date() if day else None
    dates = check_study(loaded, chosen)
    prepare_folder(out)
    results = evaluate(forecast_test_period(loaded, dates), chosen)

    # Slow to load, so bad input is refused before them.
    from airobe_testbed.study.claims import judge_claims
    from airobe_testbed.study.page import cautions, write_study

    claims = judge_claims(results)
    page = write_study(out, results, claims)
    for caution in cautions(results):
        print(f"note: {caution}", file=sys.stderr)
    for claim in claims:
        print(f"{claim.verdict:<15} {claim.paper.replace('Γ', 'Gamma').replace('Θ', 'Theta')}")
    print(f"Wrote {page}")
