"""Mehrotra's interior-point method for the laid-out model, in which every variable has two bounds.

Each distance to a bound, times its dual price, is led to zero in proportion to the variable's weight. With
weights that follow the variables' sizes, the number of steps hardly grows with the community.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from airobe_coordinator.planning.compiled import compiled
from airobe_coordinator.planning.network import Network
from airobe_coordinator.planning.newton import Columns, NewtonSystem
from airobe_coordinator.planning.problem import Indices
from airobe_coordinator.planning.stencil import Layout
from airobe_core.timetable import Floats

MOST_STEPS = 120  # 10 to 25 are usual
TO_BOUNDARY = 0.995
FIRST_PRODUCT = 0.25  # of the price scale; 0.1 to 1 take about as many steps
# In units of the price scale. It caps the scaling, which rounding would else wreck near the optimum.
REGULARISATION = 1e-9
SMALLEST_WEIGHT = 2.0  # times the median width: lighter variables block the steps, and double their number

Products = tuple[float, float, float, float]


class _Point(NamedTuple):
    """Arrays by column."""

    cost: Floats
    weight: Floats
    above: Floats  # the distance from the lower bound
    below: Floats  # and to the upper one
    lower_dual: Floats
    upper_dual: Floats
    reduced_cost: Floats
    scaling: Floats
    step: Floats
    lower_push: Floats  # before `_step`, the duals aimed for if the variable stays; after it, their step
    upper_push: Floats


class InteriorPoint:
    """One approach to the optimum of a linear program."""

    def __init__(self, layout: Layout, network: Network, duals: Floats, scale: float) -> None:
        """`duals` are a first guess, and `scale` is about the highest cost of a kW for a slot."""
        program = self._program = layout.program
        self._system = system = NewtonSystem(layout, network)
        self._scale = scale
        # Each inequality gets a slack variable, which the others' bounds bound.
        loose = np.flatnonzero(~program.equality)
        self._columns, rhs, room = _by_columns(
            program.row, program.column, program.value, system.place, loose, program.lower, program.upper
        )
        rhs, room = program.rhs - rhs, program.rhs - room
        self._rhs, self._duals, self._work = np.zeros((3, system.size))
        self._rhs[system.place], self._duals[system.place] = rhs, duals / scale
        count = len(program.cost)
        self._point = point = _Point(*np.zeros((len(_Point._fields), count + len(loose))))
        point.cost[:count] = program.cost / scale
        point.above[:count], point.above[count:] = program.upper - program.lower, room[loose].clip(1e-9)
        point.weight[:] = np.maximum(point.above, SMALLEST_WEIGHT * np.median(point.above[:count]))
        _centre(point, self._columns, self._duals)
        self._total_weight = 2 * float(point.weight.sum())

    @property
    def x(self) -> Floats:
        """The program's variables. They keep their bounds, and near the optimum its rows too."""
        return self._program.lower + self._point.above[: len(self._program.lower)]

    @property
    def duals(self) -> Floats:
        """Of the program's rows."""
        return self._duals[self._system.place] * self._scale

    def approach(self) -> Iterator[tuple[float, float]]:
        """After each step, about how far the cost is from the optimum, and the share that is left of the
        rows' first residual."""
        point, columns, system, work = self._point, self._columns, self._system, self._work
        left = 1.0
        for _ in range(MOST_STEPS):
            _scale(point, columns, self._duals)
            if not system.factor(columns, point.scaling):
                return
            primal, dual, products = self._direction()
            # The further a step straight at the optimum gets, the less the real one needs to keep central.
            reached = products[0] + primal * products[1] + dual * products[2] + primal * dual * products[3]
            aim = min(max(reached, 0) / products[0], 1) ** 3 * products[0] / self._total_weight
            _push(point, aim, primal * dual if min(primal, dual) < 0.1 else 1.0)
            primal, dual, products = self._direction()
            if not math.isfinite(sum(products)):
                return
            primal, dual = (min(share * TO_BOUNDARY, 1.0) for share in (primal, dual))
            distance = _advance(point, primal, dual)
            self._duals += dual * work
            left *= 1 - primal
            yield distance * self._scale, left

    def _direction(self) -> tuple[float, float, Products]:
        self._work[:] = self._rhs
        _right_hand_side(self._point, self._columns, self._work)
        self._system.solve(self._work)
        return _step(self._point, self._columns, self._work)


@compiled
def _by_columns(
    row: Indices, column: Indices, value: Floats, place: Indices, loose: Indices, lower: Floats, upper: Floats
) -> tuple[Columns, Floats, Floats]:
    """With renumbered rows and slack variables. Also each row's sum at the lower bounds, and its least."""
    count = len(lower)
    first = np.zeros(count + len(loose) + 2, np.uint32)  # unsigned indices need no check for a sign
    at_lower, least = np.zeros(len(place)), np.zeros(len(place))
    for i in range(len(row)):
        first[column[i] + 2] += 1
        at_lower[row[i]] += value[i] * lower[column[i]]
        least[row[i]] += value[i] * (lower[column[i]] if value[i] > 0 else upper[column[i]])
    first[count + 2 :] = 1
    for j in range(2, len(first)):
        first[j] += first[j - 1]
    rows, values = np.empty(first[-1], np.uint32), np.empty(first[-1])
    for i in range(len(row)):
        at = first[column[i] + 1]
        rows[at], values[at] = place[row[i]], value[i]
        first[column[i] + 1] += 1
    for i in range(len(loose)):
        at = first[count + i + 1]
        rows[at], values[at] = place[loose[i]], 1.0
        first[count + i + 1] += 1
    return Columns(first[:-1], rows, values), at_lower, least


@compiled
def _less_rows(columns: Columns, duals: Floats, start: Floats, result: Floats) -> None:
    """result = start - A' duals."""
    first, row, value = columns
    for j in range(len(result)):
        total = start[j]
        for i in range(first[j], first[j + 1]):
            total -= value[i] * duals[row[i]]
        result[j] = total


@compiled
def _centre(p: _Point, columns: Columns, duals: Floats) -> None:
    """From the widths in `above`, the point on the central path of each variable taken alone."""
    _less_rows(columns, duals, p.cost, p.reduced_cost)
    for j in range(len(p.cost)):
        width = p.above[j]
        product = FIRST_PRODUCT * p.weight[j]
        pull = abs(p.reduced_cost[j]) * width / product
        near = width * 2 / (pull + 2 + np.sqrt(pull * pull + 4))
        p.above[j], p.below[j] = (near, width - near) if p.reduced_cost[j] > 0 else (width - near, near)
        p.lower_dual[j], p.upper_dual[j] = product / p.above[j], product / p.below[j]


@compiled
def _scale(p: _Point, columns: Columns, duals: Floats) -> None:
    _less_rows(columns, duals, p.cost, p.reduced_cost)
    for j in range(len(p.cost)):
        area = p.above[j] * p.below[j]
        stiffness = p.lower_dual[j] * p.below[j] + p.upper_dual[j] * p.above[j]
        p.scaling[j] = area / (stiffness + REGULARISATION * area / p.weight[j])
    p.lower_push[:], p.upper_push[:] = 0.0, 0.0


@compiled
def _right_hand_side(p: _Point, columns: Columns, rhs: Floats) -> None:
    """Also leaves, in `step`, the force on each variable at unchanged duals of the rows."""
    first, row, value = columns
    for j in range(len(p.cost)):
        force = p.step[j] = p.lower_push[j] - p.upper_push[j] - p.reduced_cost[j]
        reached = p.above[j] + p.scaling[j] * force
        for i in range(first[j], first[j + 1]):
            rhs[row[i]] -= value[i] * reached


@compiled
def _step(p: _Point, columns: Columns, dual_step: Floats) -> tuple[float, float, Products]:
    """The longest shares of the step for the variables and the duals, and the sum of the products after
    shares a and b of it, as the coefficients of 1, a, b and ab."""
    first, row, value = columns
    for j in range(len(p.cost)):
        force = p.step[j]
        for i in range(first[j], first[j + 1]):
            force += value[i] * dual_step[row[i]]
        p.step[j] = p.scaling[j] * force
    primal = dual = TO_BOUNDARY
    now = by_primal = by_dual = by_both = 0.0
    for j in range(len(p.cost)):
        step, lower, upper = p.step[j], p.lower_dual[j], p.upper_dual[j]
        rise, fall = step / p.above[j], step / p.below[j]
        lower_step = p.lower_push[j] - lower * (1 + rise)
        upper_step = p.upper_push[j] - upper * (1 - fall)
        p.lower_push[j], p.upper_push[j] = lower_step, upper_step
        if -rise > primal or fall > primal:
            primal = max(-rise, fall)
        if -lower_step > dual * lower or -upper_step > dual * upper:
            dual = max(-lower_step / lower, -upper_step / upper)
        now += p.above[j] * lower + p.below[j] * upper
        by_primal += step * (lower - upper)
        by_dual += p.above[j] * lower_step + p.below[j] * upper_step
        by_both += step * (lower_step - upper_step)
    return 1 / primal, 1 / dual, (now, by_primal, by_dual, by_both)


@compiled
def _push(p: _Point, aim: float, curvature_share: float) -> None:
    """Toward products of `aim`, less the curvature that the trial step showed."""
    for j in range(len(p.cost)):
        product, step = aim * p.weight[j], curvature_share * p.step[j]
        p.lower_push[j] = (product - step * p.lower_push[j]) / p.above[j]
        p.upper_push[j] = (product + step * p.upper_push[j]) / p.below[j]


@compiled
def _advance(p: _Point, primal: float, dual: float) -> float:
    distance = 0.0
    for j in range(len(p.cost)):
        p.above[j] += primal * p.step[j]
        p.below[j] -= primal * p.step[j]
        p.lower_dual[j] += dual * p.lower_push[j]
        p.upper_dual[j] += dual * p.upper_push[j]
        distance += p.above[j] * p.lower_dual[j] + p.below[j] * p.upper_dual[j]
    return distance
