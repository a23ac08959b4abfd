"""A site's load from a grid meter, whose values may be seconds older than the inverter's.

load = grid + supply, where supply = PV - battery. A late meter belongs with an earlier supply. Added to the
present one, each move of the battery would pass for load, and each command would feed the next.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise

from airobe_agent.devices.plausibility import DISTRUST_S
from airobe_agent.devices.worker import Observation

LONGEST_LAG_S = 20.5  # P1 dongles and cloud relays are up to 15 s late, and a reading adds its own wait
JITTER_S = 0.5
MOVE_KW = 0.3  # of the supply: enough to tell one lag from another
MATCH_SHARE = 0.15  # of a move: meters disagree by a few percent, and the load drifts meanwhile
MOVES_KEPT = 24
MOVES_NEEDED = 6
COINCIDENCES = 2  # among the moves kept: a load that happens to change by just as much
FLIPPED_MOVES = 3  # in a row
CALM_S = 120.0  # without a cloud's edge or a steered load's step, which may make a load negative for a moment
NO_LOAD_KW = 0.1


class LoadEstimate:
    """Of all the loads that some possible lag would give, the one nearest to the last.

    The true load is among them, so the estimate only ever moves toward it. The supply's own moves show the
    lag, and narrow the choice, until a prompt meter is followed at once.
    """

    def __init__(self) -> None:
        self._supplies: deque[tuple[float, float]] = deque()  # (time, kW), oldest first
        self._moves: deque[tuple[float, float]] = deque(maxlen=MOVES_KEPT)  # the lags that explained each
        self._unshown: deque[bool] = deque(maxlen=MOVES_KEPT)  # only a command explained it
        self._lags_s = (-math.inf, LONGEST_LAG_S)
        self._battery_is_late = True
        self._grid = Observation()
        self._load_kw: float | None = None
        self._flipped_moves = 0
        self._flipped_s = -math.inf
        self._dips_s: deque[float] = deque(maxlen=FLIPPED_MOVES)
        self._uncontrolled = Observation(0.0)  # the last step of the supply that was not the battery's

    def flipped(self, now_s: float) -> bool:
        """Whether the meter was seen to count export as positive."""
        return now_s - self._flipped_s < DISTRUST_S

    def forget(self) -> None:
        """A signal is missing, so the last load is no guide to the next."""
        self._load_kw = None

    def note_uncontrolled(self, power_kw: float, time_s: float) -> None:
        """Take the supply without the battery's part."""
        if abs(power_kw - self._uncontrolled.number) > MOVE_KW:
            self._uncontrolled = Observation(power_kw, time_s if self._supplies else -math.inf)

    def update(
        self,
        grid: Observation,
        supply: Observation,
        told_kw: Sequence[float],
        exogenous: bool,
        doubt_kw: tuple[float, float] = (0.0, 0.0),
    ) -> float:
        """The load in kW; below zero only if no lag allows more.

        `told_kw` are the supplies that recent commands would give, which the battery may not report yet.
        `exogenous` is False while the inverter moves its battery with the load.
        The steered loads may draw `doubt_kw` less, or more, than the supply allows for.
        """
        supplies = self._supplies
        supplies.append((supply.time_s, supply.number))
        while len(supplies) > 1 and supplies[0][0] < max(grid.time_s, supply.time_s - 60) - LONGEST_LAG_S:
            supplies.popleft()
        last_kw = self._load_kw
        repeated = grid.number == self._grid.number and grid.time_s <= self._grid.time_s + JITTER_S
        if last_kw is not None and repeated:
            return last_kw
        powers_kw = [kw for _, kw in supplies]
        spread_kw = max([*powers_kw, *told_kw]) - min([*powers_kw, *told_kw])
        if last_kw is not None and spread_kw > MOVE_KW:
            self._learn_lag(grid, last_kw - grid.number, told_kw, MATCH_SHARE * spread_kw)
            if exogenous and not any(doubt_kw):
                self._watch_sign(grid, powers_kw)
        shortest_s, longest_s = self._lags_s
        possible_kw = [
            kw
            for time_s, kw in supplies
            if shortest_s - JITTER_S <= grid.time_s - time_s <= longest_s + JITTER_S
        ] or powers_kw
        if self._battery_is_late:
            possible_kw = [*possible_kw, *told_kw]
        wanted_kw = max(grid.number + supply.number if last_kw is None else last_kw, 0.0)
        least_kw, most_kw = min(possible_kw) - doubt_kw[1], max(possible_kw) + doubt_kw[0]
        self._load_kw = min(max(wanted_kw, grid.number + least_kw), grid.number + most_kw)
        if told_kw and last_kw is not None and abs(last_kw) < NO_LOAD_KW and self._load_kw < -MOVE_KW:
            self._watch_dips(grid.time_s)
        self._grid = grid
        return self._load_kw

    def _learn_lag(
        self, grid: Observation, needed_kw: float, told_kw: Sequence[float], match_kw: float
    ) -> None:
        """`needed_kw` is the supply with which the load would not have changed."""
        lags_s = [grid.time_s - time_s for time_s, kw in self._supplies if abs(kw - needed_kw) <= match_kw]
        if lags_s:
            self._moves.append((lags_s[-1], lags_s[0]))
        elif not any(abs(kw - needed_kw) <= match_kw for kw in told_kw):
            return
        self._unshown.append(not lags_s)
        if len(self._moves) >= MOVES_NEEDED:
            skip = COINCIDENCES * len(self._moves) // MOVES_KEPT
            longest_s = sorted([shortest for shortest, _ in self._moves])[-1 - skip]
            shortest_s = sorted([longest for _, longest in self._moves])[skip]
            self._lags_s = (min(shortest_s, longest_s), longest_s)
            self._battery_is_late = sum(self._unshown) > COINCIDENCES

    def _watch_dips(self, time_s: float) -> None:
        """Following a flipped meter drives the load to zero and through it, again after every hand-back."""
        if time_s - self._uncontrolled.time_s > CALM_S:
            self._dips_s.append(time_s)
            if len(self._dips_s) == FLIPPED_MOVES and time_s - self._dips_s[0] < DISTRUST_S:
                self._flipped_s = time_s

    def _watch_sign(self, grid: Observation, powers_kw: Sequence[float]) -> None:
        """More supply must mean less import."""
        change_kw = grid.number - self._grid.number
        if abs(change_kw) < MOVE_KW:
            return
        match_kw = MATCH_SHARE * abs(change_kw)
        moves_kw = [after - before for before, after in pairwise(powers_kw)]
        if any(abs(change_kw + move_kw) <= match_kw for move_kw in moves_kw):
            self._flipped_moves = 0
        elif any(abs(change_kw - move_kw) <= match_kw for move_kw in moves_kw):
            self._flipped_moves += 1
            if self._flipped_moves >= FLIPPED_MOVES:
                self._flipped_s = grid.time_s
