"""The cost of the exchange with the grid: one piecewise-linear function of grid_kw for each slot."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.planning.problem import Surcharge
from airobe_coordinator.planning.program import Flags
from airobe_core.timetable import Floats


def hinge_cost(hinges: list[Surcharge], grid_kw: Floats) -> Floats:
    """Per hour, in each slot."""
    cost = np.zeros_like(grid_kw)
    for hinge in hinges:
        over_kw = grid_kw - hinge.knee_kw
        cost += over_kw * np.where(over_kw > 0, hinge.above_price, -hinge.below_price)
    return cost


@dataclass(frozen=True)
class Exchange:
    """Convex on either side of zero, and across it unless export pays more than import costs."""

    corner_kw: Floats  # (slot, piece + 1), ascending from the lowest possible exchange to the highest
    price: Floats  # (slot, piece), per kWh

    @classmethod
    def of(cls, hinges: list[Surcharge], lowest_kw: Floats, highest_kw: Floats) -> "Exchange":
        """The first hinge is the energy bill, with its knee at zero."""
        knee_kw, above, below = np.empty((3, len(lowest_kw), len(hinges)))
        for i, hinge in enumerate(hinges):
            knee_kw[:, i], above[:, i], below[:, i] = hinge.knee_kw, hinge.above_price, hinge.below_price
        bend = above + below
        knee_kw[:, 1:][bend[:, 1:] == 0] = -np.inf  # no piece need end there
        order = np.argsort(knee_kw, axis=1, kind="stable")
        knee_kw = np.clip(np.take_along_axis(knee_kw, order, axis=1), lowest_kw[:, None], highest_kw[:, None])
        price = np.column_stack([-below.sum(axis=1), np.take_along_axis(bend, order, axis=1)]).cumsum(axis=1)
        return cls(np.column_stack([lowest_kw, knee_kw, highest_kw]), price)

    @property
    def anchor_kw(self) -> Floats:
        """The possible exchange that is nearest to zero."""
        return np.clip(np.zeros(len(self.price)), self.corner_kw[:, 0], self.corner_kw[:, -1])

    def widths_kw(self) -> tuple[Floats, Floats]:
        """Of the pieces on the side of import, and of those on the side of export."""
        return np.diff(np.maximum(self.corner_kw, 0)), np.diff(np.minimum(self.corner_kw, 0))

    def concave(self) -> Flags:
        """The slots in which importing and exporting at once would earn money."""
        import_kw, export_kw = self.widths_kw()
        cheapest_import = self.price.min(axis=1, where=import_kw > 0, initial=np.inf)
        best_export = self.price.max(axis=1, where=export_kw > 0, initial=-np.inf)
        return np.asarray(best_export > cheapest_import + 1e-12)

    def rewards_waste(self) -> Flags:
        """The slots in which using more energy may earn money."""
        return np.asarray(((self.price < 0) & (np.diff(self.corner_kw) > 0)).any(axis=1))

    def one_way(self, exporting: Flags) -> "Exchange":
        """With the direction fixed in the concave slots, which makes it convex."""
        fixed = self.concave()
        lowest_kw = np.where(fixed & ~exporting, 0, -np.inf)[:, None]
        highest_kw = np.where(fixed & exporting, 0, np.inf)[:, None]
        return Exchange(np.clip(self.corner_kw, lowest_kw, highest_kw), self.price)
