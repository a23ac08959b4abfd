"""What `airobe plan` prints."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import numpy as np
from pydantic_core import to_json

from airobe_coordinator.planning.problem import Plan, Problem
from airobe_coordinator.planning.problem_file import ProblemFile
from airobe_coordinator.planning.task import NOISE_KW, Task
from airobe_core.timetable import Floats

FORMAT_VERSION = 1


def plan_as_json(file: ProblemFile, reserve_kw: Floats, plan: Plan) -> str:
    def listed(values: Floats) -> Any:
        return (values.round(9) + 0.0).tolist()  # adding 0 turns -0.0 into 0.0

    series = zip(*map(listed, (plan.battery_kw, plan.curtailed_kw, plan.energy_kwh)), strict=True)
    sites = {
        site.id: {"battery_kw": battery_kw, "curtailed_kw": curtailed_kw, "energy_kwh": energy_kwh}
        for site, (battery_kw, curtailed_kw, energy_kwh) in zip(file.sites, series, strict=True)
    }
    # Several times faster than the json module on millions of numbers.
    return to_json(
        {
            "version": FORMAT_VERSION,
            "status": plan.status,
            "cost": plan.cost,
            "gap": plan.gap,
            "method": plan.method,
            "failure": plan.failure,
            "reserve_kw": listed(reserve_kw),
            "grid_kw": listed(plan.grid_kw),
            "sites": sites,
        },
        ensure_ascii=True,
    ).decode()


def print_plan(file: ProblemFile, problem: Problem, reserve_kw: Floats, plan: Plan) -> None:
    """The community's totals. Plain columns, so that no terminal's width cuts a number short."""
    columns = {
        ("Slot", "") if file.start is None else ("Start", "UTC"): _slot_names(file),
        ("Import", "price"): _figures(problem.import_price, 3),
        ("Export", "price"): _figures(problem.export_price, 3),
        ("Load-PV", "kW"): _figures(problem.net_kw - reserve_kw),
        ("Reserve", "kW"): _figures(reserve_kw),
        ("Battery", "kW"): _figures(plan.battery_kw.sum(axis=0)),
        ("Curtail", "kW"): _figures(plan.curtailed_kw.sum(axis=0)),
        ("Grid", "kW"): _figures(plan.grid_kw),
        ("Stored", "kWh"): _figures(plan.energy_kwh.sum(axis=0)),
    }
    cells = [[*heading, *values] for heading, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    print("\nBattery > 0 charges and Grid > 0 imports. For each site's schedule, add --json.")
    task = Task(problem)
    proof = f"at most {plan.gap:.4g} above the optimum" if plan.gap else "the least possible"
    print(f"Status: {plan.status} ({plan.method}, {plan.solve_s:.2f} s)")
    print(f"Cost: {plan.cost:z,.2f}, {proof}; {task.idle.cost:z,.2f} with idle batteries")
    for shortcoming in _shortcomings(file, task, plan):
        print(shortcoming)


def _shortcomings(file: ProblemFile, task: Task, plan: Plan) -> Iterator[str]:
    excesses = {"import": plan.grid_kw - task.import_limit_kw, "export": -plan.grid_kw - task.export_limit_kw}
    for direction, excess_kw in excesses.items():
        if count := np.count_nonzero(excess_kw > NOISE_KW):
            yield (
                f"The {direction} limit is passed in {count} of {task.slots} slots, "
                f"most of all at {_slot_names(file)[excess_kw.argmax()]}, by {excess_kw.max():.4g} kW."
            )
    if len(short := task.ending_short(plan.energy_kwh[:, -1])):
        others = f" and {len(short) - 1} more" if len(short) > 1 else ""
        yield f"There is not the time to charge to final_kwh at {file.sites[short[0]].id}{others}."


def _slot_names(file: ProblemFile) -> list[str]:
    slots = range(len(file.import_price))
    if file.start is None:
        return [str(slot) for slot in slots]
    times_s = (file.start + slot * file.slot_minutes * 60 for slot in slots)
    return [f"{datetime.fromtimestamp(time_s, UTC):%m-%d %H:%M}" for time_s in times_s]


def _figures(values: Floats, decimals: int = 2) -> list[str]:
    return [f"{value:z.{decimals}f}" for value in values]
