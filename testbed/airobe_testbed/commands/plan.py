"""`airobe plan`."""

import gc
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from airobe_core.errors import InputError

TIME_LIMIT_S = 30
EXACT_TIME_LIMIT_S = 600
MOST_EXACT_CELLS = 250_000  # stores times slots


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
            help=f"Then give the best plan so far.  [default: {TIME_LIMIT_S}; exact: {EXACT_TIME_LIMIT_S}]",
        ),
    ] = None,
) -> None:
    """Find the cheapest schedule for one problem."""
    from airobe_coordinator.planning.planner import Planner
    from airobe_coordinator.planning.problem_file import ProblemFile
    from airobe_coordinator.planning.stated import StatedProblem
    from airobe_core.documents import load_json
    from airobe_testbed.plan_output import plan_as_json, print_plan

    gc.disable()  # it would walk a large file's millions of numbers again and again
    try:
        file = load_json(path, ProblemFile)
    finally:
        gc.enable()
    stated = StatedProblem.of(file)
    stores, slots = len(stated.problem.stores), stated.problem.slots
    if exact and stores * slots > MOST_EXACT_CELLS:
        raise InputError(
            f"{path}: {stores:,} stores times {slots} slots is more than the {MOST_EXACT_CELLS:,} "
            "that --exact takes; leave it out for a plan with a proven gap"
        )
    time_limit_s = time_limit or (EXACT_TIME_LIMIT_S if exact else TIME_LIMIT_S)
    with closing(Planner(solver, exact, time_limit_s, tolerance=0)) as planner:
        result = planner.plan(stated.problem)
    if result.failure:
        print(
            f"warning: {result.failure}; the plan is feasible, but may not be the cheapest", file=sys.stderr
        )
    if as_json:
        print(plan_as_json(stated, result))
    else:
        print_plan(stated, result)
