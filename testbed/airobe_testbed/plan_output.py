"""What `airobe plan` prints."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
from pydantic_core import to_json

from airobe_coordinator.planning.prepared import PreparedProblem
from airobe_coordinator.planning.problem import Plan, Violation
from airobe_coordinator.planning.problem_file import ProblemFile
from airobe_coordinator.planning.stated import StatedProblem
from airobe_core.timetable import Floats

MOST_VIOLATIONS_SHOWN = 10
FORMAT_VERSION = 1


def plan_as_json(stated: StatedProblem, plan: Plan) -> str:
    """Every site's and store's schedule."""

    def listed(values: Floats) -> Any:
        return (values.round(9) + 0.0).tolist()  # adding 0 turns -0.0 into 0.0

    file, zeros = stated.file, [0.0] * stated.problem.slots
    sites: dict[str, Any] = {
        site.id: {"battery_kw": zeros, "curtailed_kw": curtailed_kw, "energy_kwh": zeros, "stores": {}}
        for site, curtailed_kw in zip(file.sites, listed(plan.curtailed_kw[stated.site_nodes]), strict=True)
    }
    schedules = zip(stated.store_ids, listed(plan.power_kw), listed(plan.energy_kwh), strict=True)
    for (site, store), power_kw, energy_kwh in schedules:
        if store is None:
            sites[site] |= {"battery_kw": power_kw, "energy_kwh": energy_kwh}
        else:
            sites[site]["stores"][store] = {"power_kw": power_kw, "energy_kwh": energy_kwh}
    feeders = zip(file.feeders_downwards, listed(plan.exchange_kw[1 : stated.site_nodes[0]]), strict=True)
    # Several times faster than the json module on millions of numbers.
    return to_json(
        {
            "version": FORMAT_VERSION,
            "status": plan.status,
            "cost": plan.cost,
            "gap": plan.gap,
            "method": plan.method,
            "failure": plan.failure,
            "violations": [_named(stated, violation) for violation in plan.violations],
            "reserve_kw": listed(stated.reserve_kw),
            "grid_kw": listed(plan.grid_kw),
            "feeders": {feeder.id: {"exchange_kw": exchange_kw} for feeder, exchange_kw in feeders},
            "sites": sites,
        },
        ensure_ascii=True,
    ).decode()


def print_plan(stated: StatedProblem, plan: Plan) -> None:
    """The community's totals. Plain columns, so that no terminal's width cuts a number short."""
    file, problem = stated.file, stated.problem
    battery = np.array([store is None for _, store in stated.store_ids], bool)
    others = {} if battery.all() else {("Stores", "kW"): _figures(plan.power_kw[~battery].sum(axis=0))}
    columns = {
        ("Slot", "") if file.start is None else ("Start", "UTC"): _slot_names(file),
        ("Import", "price"): _figures(np.array(file.import_price), 3),
        ("Export", "price"): _figures(problem.export_price, 3),
        ("Load-PV", "kW"): _figures(problem.tree.net_kw[stated.site_nodes].sum(axis=0)),
        ("Reserve", "kW"): _figures(stated.reserve_kw),
        ("Battery", "kW"): _figures(plan.power_kw[battery].sum(axis=0)),
        **others,
        ("Curtail", "kW"): _figures(plan.curtailed_kw.sum(axis=0)),
        ("Grid", "kW"): _figures(plan.grid_kw),
        ("Stored", "kWh"): _figures(plan.energy_kwh[battery].sum(axis=0)),
    }
    cells = [[*heading, *values] for heading, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    print("\nBattery > 0 charges and Grid > 0 imports. For each site's schedule, add --json.")
    proof = f"at most {plan.gap:.4g} above the optimum" if plan.gap else "the least possible"
    idle = "idle batteries" if battery.all() else "stores that only hold their level"
    print(f"Status: {plan.status} ({plan.method}, {plan.solve_s:.2f} s)")
    print(f"Cost: {plan.cost:z,.2f}, {proof}; {PreparedProblem(problem).idle.cost:z,.2f} with {idle}")
    for violation in sorted(plan.violations, key=lambda v: -v.amount)[:MOST_VIOLATIONS_SHOWN]:
        print(_sentence(stated, violation))
    if len(plan.violations) > MOST_VIOLATIONS_SHOWN:
        print(f"{len(plan.violations) - MOST_VIOLATIONS_SHOWN} more bounds give way; --json lists them all.")


def _named(stated: StatedProblem, violation: Violation) -> dict[str, Any]:
    """A violation in the file's own words."""
    bound: str = violation.bound
    if bound.endswith("limit_kw"):
        place = stated.node_name(violation.row) or "grid"
    else:
        site, store = stated.store_ids[violation.row]
        place = f"site {site}, battery" if store is None else f"site {site}, store {store}"
        bound = "final_kwh" if store is None and bound == "min_kwh" else bound
    when = {"slots": violation.slots, "worst_slot": violation.worst_slot}
    return {"place": place, "bound": bound, **when, "amount": round(violation.amount, 9)}


def _sentence(stated: StatedProblem, violation: Violation) -> str:
    named = _named(stated, violation)
    place, bound = named["place"], named["bound"]
    amount = f"by {violation.amount:.4g} {'kW' if bound.endswith('_kw') else 'kWh'}"
    if bound == "final_kwh":
        return f"There is not the time to charge to final_kwh at {place}; it is missed {amount}."
    what = {
        "import_limit_kw": "The import limit is passed",
        "export_limit_kw": "The export limit is passed",
        "min_kwh": "The energy is below min_kwh",
        "max_kwh": "The energy is above max_kwh",
        "drain_kw": "The drain is not met",
    }[bound]
    where = "" if place == "grid" else f" at {place}"
    worst = _slot_names(stated.file)[violation.worst_slot]
    worst = f"in slot {worst}" if stated.file.start is None else f"at {worst}"
    return (
        f"{what}{where} in {violation.slots} of {stated.problem.slots} slots, most of all {worst}, {amount}."
    )


def _slot_names(file: ProblemFile) -> list[str]:
    slots = range(len(file.import_price))
    if file.start is None:
        return [str(slot) for slot in slots]
    times_s = (file.start + slot * file.slot_minutes * 60 for slot in slots)
    return [f"{datetime.fromtimestamp(time_s, UTC):%m-%d %H:%M}" for time_s in times_s]


def _figures(values: Floats, decimals: int = 2) -> list[str]:
    return [f"{value:z.{decimals}f}" for value in values]
