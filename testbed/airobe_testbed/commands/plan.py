"""`airobe plan`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer


def plan(
    path: Annotated[
        Path, typer.Argument(metavar="PROBLEM.json", help="Prices, forecast bands, stores and limits.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print every site's schedule as JSON.")] = False,
    solver: Annotated[Literal["cbc", "highs"], typer.Option(help="The solver.")] = "cbc",
    exact: Annotated[
        bool, typer.Option("--exact", help="Prove the optimum, even for a large problem.")
    ] = False,
    time_limit: Annotated[
        int | None,
        typer.Option(
            metavar="SECONDS",
            min=1,
            max=86_400,
            help="Then give the best plan so far.  [default: 30; exact: 600]",
        ),
    ] = None,
) -> None:
    """Find the cheapest schedule for one problem."""
    from airobe_testbed.api import planning
    from airobe_testbed.plan_output import plan_as_json, print_plan

    found = planning.plan(path, solver=solver, exact=exact, time_limit=time_limit)
    stated, result = found._stated, found._plan
    if result.failure:
        print(
            f"warning: {result.failure}; the plan is feasible, but may not be the cheapest", file=sys.stderr
        )
    if as_json:
        print(plan_as_json(stated, result))
    else:
        print_plan(stated, result)
