"""The batteries' power and the curtailment in one moment, and moving them to keep nodes within bounds."""

from typing import NamedTuple

import numpy as np

from airobe_coordinator.control.layout import Layout
from airobe_coordinator.planning.network import sum_up
from airobe_coordinator.planning.problem import Flags
from airobe_coordinator.planning.steering import keep_limits
from airobe_core.timetable import Floats

NodesKw = tuple[Floats, Floats, Floats]  # each node's own net demand, and its least and most exchange


class Range(NamedTuple):
    """Of each battery's power."""

    lowest_kw: Floats
    highest_kw: Floats

    def nearest(self, power_kw: Floats) -> Floats:
        """The power within the range."""
        return np.minimum(np.maximum(power_kw, self.lowest_kw), self.highest_kw)

    def pinned(self, where: Flags, power_kw: Floats) -> "Range":
        """With some batteries held at this power."""
        return Range(np.where(where, power_kw, self.lowest_kw), np.where(where, power_kw, self.highest_kw))


class Units:
    """`battery_kw` and `curtailed_kw`, by site, are changed in place."""

    def __init__(
        self, layout: Layout, battery_kw: Floats, curtailed_kw: Floats, generation_kw: Floats
    ) -> None:
        self.layout, self.generation_kw = layout, generation_kw
        self._node = np.concatenate((layout.inverter, layout.inverter))
        self._kw = np.concatenate((battery_kw, curtailed_kw))
        self.battery_kw, self.curtailed_kw = self._kw[: len(battery_kw)], self._kw[len(battery_kw) :]

    @property
    def total_kw(self) -> float:
        """What they add to the community's exchange."""
        return float(self._kw.sum())

    def exchange_kw(self, own_kw: Floats) -> Floats:
        """Of each node."""
        own_kw = own_kw + np.bincount(self._node, self._kw, len(own_kw))
        return sum_up(own_kw[:, None], self.layout.parent)[:, 0]

    def hold(self, nodes_kw: NodesKw, ranges: list[Range], first_kw: Floats, last_kw: Floats | None) -> bool:
        """Move curtailment within `first_kw`, then the batteries within each range, and then curtailment
        within `last_kw`. Returns whether any bound would have been passed."""
        if not self._move(nodes_kw, None, first_kw):
            return False
        if all(self._move(nodes_kw, each, None) for each in ranges) and last_kw is not None:
            self._move(nodes_kw, None, last_kw)
        return True

    def release(self, power_kw: float) -> None:
        """Curtail up to so much less, at each site in proportion."""
        if power_kw > 0 and (curtailed_kw := self.curtailed_kw.sum()) > 0:
            self.curtailed_kw *= max(1 - power_kw / curtailed_kw, 0)

    def curtailment_for(self, nodes_kw: NodesKw, spare_kw: Floats) -> Floats:
        """How much of this further generation would have to be curtailed."""
        own_kw, lowest_kw, _ = nodes_kw
        own_kw, cut_kw = own_kw + np.bincount(self._node, self._kw, len(own_kw)), np.zeros(len(spare_kw))
        bounds_kw = own_kw, lowest_kw, np.full(len(own_kw), np.inf)
        keep_limits(self.layout.parent, bounds_kw, self.layout.inverter, cut_kw, cut_kw.copy(), spare_kw, 0)
        return cut_kw

    def _move(self, nodes_kw: NodesKw, batteries: Range | None, curtailable_kw: Floats | None) -> bool:
        least_kw, most_kw, count = self._kw.copy(), self._kw.copy(), len(self.battery_kw)
        if batteries:
            np.minimum(batteries.lowest_kw, self.battery_kw, out=least_kw[:count])
            np.maximum(batteries.highest_kw, self.battery_kw, out=most_kw[:count])
        if curtailable_kw is not None:
            least_kw[count:] = 0
            np.maximum(curtailable_kw, self.curtailed_kw, out=most_kw[count:])
        return keep_limits(self.layout.parent, nodes_kw, self._node, self._kw, least_kw, most_kw, 0)
