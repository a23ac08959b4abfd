"""One plan from Python."""

import gc
from collections.abc import Mapping
from contextlib import closing
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import Plan, SolverName
from airobe_coordinator.planning.problem_file import ProblemFile
from airobe_coordinator.planning.stated import StatedProblem
from airobe_core.documents import load_json, load_mapping
from airobe_core.errors import InputError
from airobe_core.timetable import Floats
from airobe_testbed.arguments import as_path

if TYPE_CHECKING:  # tables import it late, as `airobe plan` needs none
    import pandas as pd

TIME_LIMIT_S = 30
EXACT_TIME_LIMIT_S = 600
LONGEST_TIME_LIMIT_S = 86_400
MOST_EXACT_CELLS = 250_000  # stores times slots


class PlanResult:
    """The cheapest schedule. Its tables are indexed by UTC time, or by slot if the problem has no `start`."""

    def __init__(self, stated: StatedProblem, found: Plan) -> None:
        self._stated, self._plan = stated, found
        self.status: str = found.status  # optimal, feasible or limits-exceeded
        self.cost: float = found.cost
        self.gap: float = found.gap  # a proven bound on cost less the optimum

    def __repr__(self) -> str:
        return f"<PlanResult {self.status}: cost {self.cost:,.2f}>"

    @property
    def community(self) -> "pd.DataFrame":
        """`grid_kw` and `reserve_kw`."""
        import pandas as pd

        return pd.DataFrame(
            {"grid_kw": self._plan.grid_kw, "reserve_kw": self._stated.reserve_kw}, self._index
        )

    @property
    def sites(self) -> "pd.DataFrame":
        """`site`, `battery_kw`, `curtailed_kw` and `energy_kwh`: a row for each slot and site."""
        stated, found = self._stated, self._plan
        row_of = {site.id: row for row, site in enumerate(stated.file.sites)}
        stores = [number for number, (_, store) in enumerate(stated.store_ids) if store is None]
        tables = np.zeros((2, len(row_of), stated.problem.slots))
        rows = [row_of[stated.store_ids[number][0]] for number in stores]
        tables[:, rows] = found.power_kw[stores], found.energy_kwh[stores]
        curtailed_kw = found.curtailed_kw[stated.site_nodes]
        return self._long(
            {"site": list(row_of)}, battery_kw=tables[0], curtailed_kw=curtailed_kw, energy_kwh=tables[1]
        )

    @property
    def stores(self) -> "pd.DataFrame":
        """`site`, `store`, `power_kw` and `energy_kwh`, for the stores that are no batteries."""
        ids, found = self._stated.store_ids, self._plan
        rows = [number for number, (_, store) in enumerate(ids) if store is not None]
        keys: dict[str, list[Any]] = {
            "site": [ids[row][0] for row in rows],
            "store": [ids[row][1] for row in rows],
        }
        return self._long(keys, power_kw=found.power_kw[rows], energy_kwh=found.energy_kwh[rows])

    @property
    def _index(self) -> "pd.Index[Any]":
        import pandas as pd

        file, slots = self._stated.file, np.arange(self._stated.problem.slots)
        if file.start is None:
            return pd.Index(slots, name="slot")
        return pd.to_datetime(file.start + slots * file.slot_minutes * 60, unit="s", utc=True).rename("time")

    def _long(self, keys: Mapping[str, list[Any]], **tables: Floats) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {name: ids * self._stated.problem.slots for name, ids in keys.items()}
        columns |= {name: table.T.ravel() for name, table in tables.items()}
        return pd.DataFrame(columns, self._index.repeat(len(keys["site"])))


def plan(
    problem: Mapping[str, Any] | Path | str,
    *,
    solver: SolverName = "cbc",
    exact: bool = False,
    time_limit: float | None = None,
) -> PlanResult:
    """Solve a problem: a JSON file, or a dict with its keys, in which a series may be any array.

    After `time_limit` seconds, the best plan so far is given.
    """
    if solver not in get_args(SolverName):
        raise InputError("solver: use cbc or highs")
    if time_limit is None:
        time_limit = EXACT_TIME_LIMIT_S if exact else TIME_LIMIT_S
    if not (isinstance(time_limit, Real) and time_limit > 0):
        raise InputError("time_limit: give a number of seconds above 0")
    if isinstance(problem, Mapping):
        name, file = "problem", load_mapping("problem", problem, ProblemFile)
    else:
        path = as_path("problem", problem, "a dict, or a JSON file's path")
        gc.disable()  # it would walk a large file's millions of numbers again and again
        try:
            name, file = str(problem), load_json(path, ProblemFile)
        finally:
            gc.enable()
    stated = StatedProblem.of(file)
    stores, slots = len(stated.problem.stores), stated.problem.slots
    if exact and stores * slots > MOST_EXACT_CELLS:
        raise InputError(
            f"{name}: {stores:,} stores times {slots} slots is more than the {MOST_EXACT_CELLS:,} "
            "that --exact takes; leave it out for a plan with a proven gap"
        )
    time_limit_s = float(min(time_limit, LONGEST_TIME_LIMIT_S))
    with closing(Planner(solver, exact, time_limit_s, tolerance=0)) as planner:
        return PlanResult(stated, planner.plan(stated.problem))
