"""What to commit to a day ahead, given that the batteries will defend it.

A two-stage stochastic program: one commitment for each slot, and for each scenario of net demand a
schedule of the pooled batteries. It commits more where they will be empty, and less where they can help.
"""

import numpy as np
import scipy.sparse as sparse

from airobe_coordinator.planning.problem import Problem
from airobe_coordinator.planning.program import Effort, Program, Solver
from airobe_core.terms import Market
from airobe_core.timetable import Floats

OVERRUN_IN_PRICES = 20  # what a kWh beyond a grid limit costs, in units of the dearest price and penalty


def best_commitment_kw(
    problem: Problem, net_kw: Floats, count: int, market: Market, solver: Solver, time_limit_s: float
) -> Floats:
    """For the first `count` slots; the others only give stored energy its value.

    `net_kw` is (scenario, slot). Raises SolverError or OSError when the solver fails.
    """
    program = _program(problem, net_kw, count, market)
    answer = solver.solve(program, Effort(time_limit_s, 0, 0.0))
    program.check(answer)
    return answer.x[-net_kw.shape[1] :][:count]


def _program(problem: Problem, net_kw: Floats, count: int, market: Market) -> Program:
    fleet, (scenarios, slots) = problem.fleet, net_kw.shape
    weights = fleet.capacity_kwh + 1e-9
    stored, drawn, wear = (
        float(np.average(values, weights=weights))
        for values in (fleet.charge_efficiency, 1 / fleet.discharge_efficiency, fleet.wear_cost)
    )
    charge_kw, discharge_kw = fleet.max_charge_kw.sum(), fleet.max_discharge_kw.sum()
    curtailable_kw = problem.curtailable_kw.sum(axis=0)[:slots]
    any_kw = np.abs(net_kw).max() + charge_kw + discharge_kw + curtailable_kw.max()
    import_kw, export_kw = (
        any_kw if limit_kw is None else limit_kw[:slots]
        for limit_kw in (problem.import_limit_kw, problem.export_limit_kw)
    )
    import_price = problem.import_price[:slots]
    export_price = np.minimum(problem.export_price[:slots], import_price)  # or it would do both at once
    dearest = max(
        np.abs([import_price, export_price]).max() + market.shortfall_penalty + market.surplus_penalty, 1e-9
    )
    committed = np.arange(slots) < count
    left = np.where(np.arange(slots) == slots - 1, -problem.end_value / problem.slot_hours, 0)

    one, hours = sparse.eye(scenarios * slots), problem.slot_hours
    carry = sparse.kron(sparse.eye(scenarios), sparse.eye(slots) - sparse.eye(slots, k=-1))
    # Each variable's price and upper bound, and its part in the energy, the balance and the commitment.
    variables = [
        (0, charge_kw, -stored * hours * one, one, None),
        (wear, discharge_kw, drawn * hours * one, -one, None),
        (left, (fleet.capacity_kwh - fleet.min_kwh).sum(), carry, None, None),
        (0, curtailable_kw, None, one, None),
        (import_price, import_kw, None, -one, one),
        (-export_price, export_kw, None, one, -one),
        (OVERRUN_IN_PRICES * dearest, any_kw, None, -one, one),
        (OVERRUN_IN_PRICES * dearest, any_kw, None, one, -one),
        (market.shortfall_penalty * committed, 2 * any_kw, None, None, -one),
        (market.surplus_penalty * committed, 2 * any_kw, None, None, one),
    ]
    prices, uppers, *rows = zip(*variables, strict=True)
    commitment = (None, None, -sparse.kron(np.ones((scenarios, 1)), sparse.eye(slots)))
    matrix = sparse.bmat([[*row, part] for row, part in zip(rows, commitment, strict=True)]).tocsc().tocoo()

    def each(values: tuple[object, ...]) -> Floats:
        return np.concatenate([np.tile(np.zeros(slots) + np.asarray(value), scenarios) for value in values])

    opening_kwh = np.zeros_like(net_kw)
    opening_kwh[:, 0] = np.clip(
        problem.energy_kwh - fleet.min_kwh, 0, fleet.capacity_kwh - fleet.min_kwh
    ).sum()
    cost = np.append(each(prices) / dearest, np.zeros(slots))
    return Program(
        cost=cost,
        lower=np.append(np.zeros(len(cost) - slots), -export_kw * committed),
        upper=np.append(each(uppers), import_kw * committed),
        integer=np.zeros(len(cost), bool),
        rhs=np.concatenate([opening_kwh.ravel(), -net_kw.ravel(), np.zeros(net_kw.size)]),
        equality=np.ones(matrix.shape[0], bool),
        row=matrix.row.astype(np.intp),
        column=matrix.col.astype(np.intp),
        value=matrix.data,
    )
