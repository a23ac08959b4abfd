"""From the best candidate to the plan that is reported, and from faulty input to numbers."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from airobe_coordinator.planning.network import sum_rows, sum_up
from airobe_coordinator.planning.prepared import NOISE_KW, Outcome, PreparedProblem
from airobe_coordinator.planning.problem import Plan, PlanStatus, Problem, Violation
from airobe_core.timetable import Floats

_MAY_BE_INFINITE = ("import_limit_kw", "export_limit_kw", "shortfall_price")


def with_numbers_only(problem: Problem) -> tuple[Problem, str | None]:
    """Also what was wrong. NaN counts as 0, or as no limit. A store whose level is unknown rests."""
    faulty: list[str] = []

    def cleaned(record: Any) -> Any:
        changes = {}
        for field in fields(record):
            value = getattr(record, field.name)
            if isinstance(value, float | np.ndarray):
                unlimited = field.name in _MAY_BE_INFINITE
                unknown = np.isnan(value) if unlimited else ~np.isfinite(value)
                if unknown.any():
                    neutral = 1.0 if field.name.endswith(("efficiency", "slot_hours")) else 0.0
                    changes[field.name] = np.where(unknown, np.inf if unlimited else neutral, value)
        faulty.extend(changes)
        return replace(record, **changes) if changes else record

    clean, tree, stores = cleaned(problem), cleaned(problem.tree), cleaned(problem.stores)
    surcharges, peaks = (tuple(map(cleaned, part)) for part in (problem.surcharges, problem.peak_charges))
    if not faulty:
        return problem, None
    known = np.isfinite(problem.stores.energy_kwh)[:, None]
    resting = ("max_charge_kw", "max_discharge_kw", "min_kwh", "drain_kw")
    stores = replace(stores, **{name: getattr(stores, name) * known for name in resting})
    clean = replace(clean, tree=tree, stores=stores, surcharges=surcharges, peak_charges=peaks)
    return clean, f"not a number in {', '.join(faulty)}"


def to_plan(prepared: PreparedProblem, outcome: Outcome, solve_s: float, failure: str | None) -> Plan:
    """Everything in it comes from the stores' equations and the tree's sums, and nothing from a solver."""
    candidate, tree, stores = outcome.candidate, prepared.problem.tree, prepared.problem.stores
    network, _, generating, source = prepared.reduction
    curtailed_kw = np.zeros(tree.net_kw.shape)
    share = candidate.curtailed_kw / np.maximum(network.curtailable_kw, 1e-300)
    curtailed_kw[generating] = share[source]
    curtailed_kw *= tree.curtailable_kw
    own_kw = sum_rows(candidate.power_kw, stores.node, len(tree)) + tree.net_kw + curtailed_kw
    exchange_kw = sum_up(own_kw, tree.parent)
    unserved_kw = np.maximum(stores.drain_kw - prepared.storage.drain_kwh / prepared.hours, 0)
    violations = tuple(_violations(prepared.problem, exchange_kw, candidate.energy_kwh, unserved_kw))

    gap = candidate.objective - outcome.bound
    gap = (
        0.0 if gap <= prepared.precision and prepared.exact_ties else max(gap, 0) + prepared.most_tie_breaks()
    )
    status: PlanStatus = "limits-exceeded" if violations else "feasible" if gap else "optimal"
    return Plan(
        status=status,
        cost=candidate.cost,
        gap=gap,
        exchange_kw=exchange_kw,
        curtailed_kw=curtailed_kw,
        power_kw=candidate.power_kw,
        energy_kwh=candidate.energy_kwh,
        unmet_kw=unserved_kw + candidate.unmet_kwh / prepared.hours,
        violations=violations,
        method=outcome.method,
        solve_s=solve_s,
        failure=failure,
        prices=outcome.prices,
    )


def _violations(
    problem: Problem, exchange_kw: Floats, energy_kwh: Floats, unserved_kw: Floats
) -> Iterator[Violation]:
    tree, stores = problem.tree, problem.stores
    excesses: dict[Any, Floats] = {
        "import_limit_kw": exchange_kw - tree.import_limit_kw,
        "export_limit_kw": -exchange_kw - tree.export_limit_kw,
        "min_kwh": (stores.min_kwh - energy_kwh) * np.isinf(stores.shortfall_price),
        "max_kwh": energy_kwh - stores.max_kwh,
        "drain_kw": unserved_kw,
    }
    for bound, excess in excesses.items():
        counts = np.count_nonzero(excess > NOISE_KW, axis=1)
        for row in np.flatnonzero(counts).tolist():
            slot = int(excess[row].argmax())
            yield Violation(bound, row, int(counts[row]), slot, float(excess[row, slot]))
