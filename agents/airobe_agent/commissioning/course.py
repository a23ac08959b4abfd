"""What the signals did while the battery was moved, as gains and delays."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from airobe_agent.devices.driver import Signal

STEADY_READINGS = 4
TOLERANCE = 0.3  # of a step: covers an inverter's losses, and a house's load drifting meanwhile
WRONG_SCALES = (1000, 100, 10, 0.1, 0.01, 0.001)

Weights = Mapping[Signal, float]  # a weighted sum of signals


class Step(NamedTuple):
    """One commanded power, and the readings under it by the seconds since the command."""

    told_kw: float
    readings: list[tuple[float, dict[Signal, float]]]

    def series(self, weights: Weights) -> list[tuple[float, float]]:
        """The sum at each reading that has all of its signals."""
        return [
            (elapsed_s, sum(weight * values[signal] for signal, weight in weights.items()))
            for elapsed_s, values in self.readings
            if weights.keys() <= values.keys()
        ]

    def level(self, weights: Weights) -> float | None:
        """Where the sum ended."""
        last = self.series(weights)[-STEADY_READINGS:]
        return median(number for _, number in last) if last else None

    def steady(self, weights: Weights, within: float) -> bool:
        """Whether the last readings lie so close together."""
        last = [number for _, number in self.series(weights)[-STEADY_READINGS:]]
        return len(last) == STEADY_READINGS and max(last) - min(last) <= within


def gains(steps: Sequence[Step], weights: Weights) -> list[float]:
    """For each change of the command, how far the sum moved for each kW of it."""
    levels = [(step.told_kw, kw) for step in steps if (kw := step.level(weights)) is not None]
    return [(new - old) / (told - was) for (was, old), (told, new) in pairwise(levels) if told != was]


def factor(steps: Sequence[Step], weights: Weights) -> float | None:
    """The gain, if it is 1, -1, or one of those times a power of ten.

    A load that switches spoils one change, so two that agree prove a sign. A wrong scale needs them all.
    """
    found = gains(steps, weights)
    for size in (1, *WRONG_SCALES):
        for candidate in (size, -size):
            agreeing = sum(abs(gain / candidate - 1) <= TOLERANCE for gain in found)
            if agreeing >= (2 if size == 1 else max(len(found), 2)):
                return candidate
    return None


def delay_s(steps: Sequence[Step], weights: Weights) -> float:
    """The median time from a command until the sum had come half of its way."""
    delays_s = []
    for before, step in pairwise(steps):
        old, new = before.level(weights), step.level(weights)
        if old is not None and new is not None:
            nearer = (at_s for at_s, kw in step.series(weights) if abs(kw - new) <= abs(kw - old))
            delays_s.append(next(nearer, 0.0))
    return median(delays_s or [0.0])
