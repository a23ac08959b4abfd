"""A peak charge as a table of the periods that it averages."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.planning.problem import Indices, PeakCharge
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class PeakPeriods:
    """The planned periods and then the month's highest finished ones. A period's import is its `known_kw`
    plus the weighted exchange of its slots."""

    charge: PeakCharge
    node: int
    slot: Indices  # the slots that count
    period: Indices  # of each of those
    weight: Floats  # of each of those, in its period's mean
    known_kw: Floats  # (period,)
    repeats: Indices  # (period,): for how many of the tariff's periods it stands

    @classmethod
    def of(cls, charge: PeakCharge, node: int, hours: Floats) -> "PeakPeriods":
        """`hours` has each slot's length."""
        slot = np.flatnonzero(charge.period >= 0)
        labels, period = np.unique(charge.period[slot], return_inverse=True)
        running = labels == charge.period[0]
        length_hours = np.bincount(period, hours[slot], len(labels)) + running * charge.elapsed_hours
        repeats = np.rint(length_hours / (charge.period_hours or np.inf)).clip(1, charge.count)
        finished_kw = sorted(charge.highest_kw)[-charge.count :]
        return cls(
            charge,
            node,
            slot,
            period,
            weight=hours[slot] / length_hours[period],
            known_kw=np.append(running * charge.elapsed_kwh / length_hours, finished_kw),
            repeats=np.append(repeats, np.ones(len(finished_kw))).astype(np.intp),
        )

    def import_kw(self, exchange_kw: Floats) -> Floats:
        """Of each period. `exchange_kw` is (node, slot)."""
        planned_kw = self.weight * exchange_kw[self.node, self.slot]
        return self.known_kw + np.bincount(self.period, planned_kw, len(self.known_kw))

    def cost(self, exchange_kw: Floats) -> float:
        """What the plan adds to the month's charge."""
        return self._charge(np.repeat(self.import_kw(exchange_kw), self.repeats)) - self.already_due

    @property
    def already_due(self) -> float:
        """The month's charge for the finished periods alone."""
        return self._charge(np.array(self.charge.highest_kw, float))

    def _charge(self, periods_kw: Floats) -> float:
        charge = self.charge
        mean_kw = np.sort(np.maximum(periods_kw, 0))[-charge.count :].sum() / charge.count
        return charge.price_per_kw * max(float(mean_kw) - charge.free_kw, 0.0)
