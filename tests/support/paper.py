"""The paper's models written out in full, with every binary. They share no code with the planner."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

from airobe_coordinator.planning.cbc import find_cbc


def worst_deviation(bad, good, gamma, theta):
    """(A.17)-(A.22), for one slot."""
    sites = len(bad)
    ones, zeros, each = np.ones(sites), np.zeros(sites), np.eye(sites)
    rows = np.vstack([np.r_[ones, zeros], np.r_[zeros, -ones], np.hstack([each, each])])
    return -linprog(np.r_[-bad, good], rows, np.r_[gamma, -theta, ones], bounds=(0, 1)).fun


def paper_cost(problem, community=None, solver="cbc"):
    """The optimum, or None if the limits cannot be kept.

    With a community, the reserve comes from the dual variables of (18)-(26); they are tight only while
    energy has a positive price. Without one, it is already part of the problem's net demand.
    """
    m = pyo.ConcreteModel()
    m.C, m.T = pyo.RangeSet(0, len(problem.fleet) - 1), pyo.RangeSet(0, len(problem.net_kw) - 1)
    m.rules = pyo.ConstraintList()
    cost = _batteries(m, problem) + _exchange(m, problem)
    demand = _robust_demand(m, community) if community else problem.net_kw
    m.curtailed = pyo.Var(m.T, bounds=lambda m, t: (0, problem.curtailable_kw[:, t].sum()))
    for t in m.T:
        batteries = sum(m.charge[j, t] - m.discharge[j, t] for j in m.C)
        m.rules.add(m.imported[t] - m.exported[t] == batteries + m.curtailed[t] + demand[t])  # (9), (18)
    m.cost = pyo.Objective(expr=cost)
    if solver == "cbc":
        result = pyo.SolverFactory("cbc", executable=find_cbc().path).solve(m, load_solutions=False)
    else:
        result = pyo.SolverFactory("appsi_highs").solve(m, load_solutions=False, options={"mip_rel_gap": 0})
    if result.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return None
    assert pyo.check_optimal_termination(result)
    m.solutions.load_from(result)
    return pyo.value(m.cost)


def _batteries(m, problem):
    fleet, hours = problem.fleet, problem.slot_hours
    m.charge, m.discharge = (pyo.Var(m.C, m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.charging, m.discharging = (pyo.Var(m.C, m.T, within=pyo.Binary) for _ in range(2))
    m.energy = pyo.Var(m.C, m.T, bounds=lambda m, j, t: (fleet.min_kwh[j], fleet.capacity_kwh[j]))  # (8)
    cost = 0
    for j in m.C:
        before = problem.energy_kwh[j]
        for t in m.T:
            m.rules.add(m.charge[j, t] <= fleet.max_charge_kw[j] * m.charging[j, t])  # (1)
            m.rules.add(m.discharge[j, t] <= fleet.max_discharge_kw[j] * m.discharging[j, t])  # (2)
            m.rules.add(m.charging[j, t] + m.discharging[j, t] <= 1)  # (3)
            stored = (
                m.charge[j, t] * fleet.charge_efficiency[j]
                - m.discharge[j, t] / fleet.discharge_efficiency[j]
            )
            m.rules.add(m.energy[j, t] == stored * hours + before)  # (7)
            before = m.energy[j, t]
            cost += m.discharge[j, t] * (fleet.wear_cost[j] * hours)
        m.rules.add(before >= problem.final_kwh[j])
        cost -= before * problem.end_value
    return cost


def _exchange(m, problem):
    fleet, hours = problem.fleet, problem.slot_hours
    most = np.abs(problem.net_kw) + problem.curtailable_kw.sum(axis=0)
    most += (fleet.max_charge_kw + fleet.max_discharge_kw).sum()
    m.imported, m.exported = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.importing, m.exporting = (pyo.Var(m.T, within=pyo.Binary) for _ in range(2))
    m.extra = pyo.VarList(within=pyo.NonNegativeReals)

    def positive_part(*amounts):
        part = m.extra.add()
        for amount in amounts:
            m.rules.add(part >= amount)
        return part

    cost = 0
    for t in m.T:
        grid = m.imported[t] - m.exported[t]
        m.rules.add(m.imported[t] <= most[t] * m.importing[t])  # (4)
        m.rules.add(m.exported[t] <= most[t] * m.exporting[t])  # (5)
        m.rules.add(m.importing[t] + m.exporting[t] <= 1)  # (6)
        for sign, limit in ((1, problem.import_limit_kw), (-1, problem.export_limit_kw)):
            if limit is not None and np.isfinite(limit[t]):
                m.rules.add(sign * grid <= limit[t])
        cost += (
            m.imported[t] * problem.import_price[t] - m.exported[t] * problem.export_price[t]
        ) * hours  # (10)
        for extra in problem.surcharges:
            cost += positive_part(grid - extra.breakpoint_kw[t]) * (extra.above_price[t] * hours)
            cost += positive_part(-grid + extra.breakpoint_kw[t]) * (extra.below_price[t] * hours)
    for peak in problem.peak_charges:
        above = (m.imported[t] - peak.free_kw for t in m.T if peak.period[t] >= 0)
        cost += positive_part(*above) * peak.price_per_kw
    return cost


def _robust_demand(m, community):
    load, pv, budgets = community.load, community.pv, community.budgets
    deviations = {
        "pv": (pv.mid - pv.low, pv.high - pv.mid, budgets.gamma_pv, budgets.theta_pv),
        "load": (load.high - load.mid, load.mid - load.low, budgets.gamma_load, budgets.theta_load),
    }
    m.v_bad, m.v_good = (pyo.Var(list(deviations), m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.w = pyo.Var(list(deviations), m.C, m.T, within=pyo.NonNegativeReals)
    demand = (load.mid - pv.mid).sum(axis=0).tolist()
    for q, (bad, good, gamma, theta) in deviations.items():
        for t in m.T:
            demand[t] += gamma * m.v_bad[q, t] - theta * m.v_good[q, t] + sum(m.w[q, j, t] for j in m.C)
            for j in m.C:
                m.rules.add(m.v_bad[q, t] + m.w[q, j, t] >= bad[j, t])  # (19), (21)
                m.rules.add(m.w[q, j, t] - m.v_good[q, t] >= -good[j, t])  # (20), (22)
    return demand
