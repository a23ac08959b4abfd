"""A plan together with what it was made from."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.planning.problem import Plan, Problem
from airobe_core.timetable import Floats, TimeTable


@dataclass(frozen=True)
class Schedule:
    made_s: float
    outlook: Outlook
    prices: TimeTable  # import_price, export_price, estimated
    reserve_kw: Floats
    problem: Problem
    plan: Plan
    steered: frozenset[str]  # the sites whose devices it counts on
    knees_kw: tuple[float, ...]  # the exchanges at which the running slot's marginal price jumps

    def pv_limit_kw(self, slots: slice) -> Floats:
        """As (site, slot); NaN where PV runs free."""
        pv_kw = np.asarray(self.problem.tree.curtailable_kw)
        return limit_kw(pv_kw[1:, slots], self.plan.curtailed_kw[1:, slots])


def limit_kw(pv_kw: Floats, curtailed_kw: Floats) -> Floats:
    return np.where(curtailed_kw > 1e-6, np.maximum(pv_kw - curtailed_kw, 0), np.nan)
