"""The model's linear program for thousands of batteries, by an interior-point method (Mehrotra's).

Batteries meet only in the power balance. So each block of variables eliminates its own unknowns from
Newton's equations, which leaves one small system for the prices, and the work grows in step with the
number of batteries. A general solver cannot know this.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from airobe_core.timetable import Floats

MOST_STEPS = 80  # 10 to 20 are usual
TO_BOUNDARY = 0.98


class Block(ABC):
    """Variables that are kept inside their bounds, and that add to the shared rows.

    `slack` holds the distances to the bounds and `dual` their multipliers. Their product is led to zero in
    proportion to `weight`, a variable's size in kW, so that the number of steps does not grow with the fleet.
    """

    slack: Floats
    dual: Floats
    weight: Floats
    slack_step: Floats
    dual_step: Floats

    @abstractmethod
    def factor(self, prices: Floats) -> Floats:
        """Prepare for a step, and return this block's part of the matrix for the prices."""

    @abstractmethod
    def reduce(self, push: Floats | None) -> Floats:
        """What the block would add to the shared rows after a full step at unchanged prices.

        `push` is the force that keeps each slack from zero; without it the step aims at the optimum.
        """

    @abstractmethod
    def expand(self, price_step: Floats) -> Floats:
        """The step of the slacks that goes with this step of the prices."""

    def advance(self, primal: float, dual: float) -> None:
        self.slack += primal * self.slack_step
        self.dual += dual * self.dual_step


def centred(width: Floats, reduced_cost: Floats, product: Floats) -> Floats:
    """The slacks to two bounds so far apart at which duals of `product` / slack balance the cost."""
    pull = np.abs(reduced_cost) * width / product
    near = width * 2 / (pull + 2 + np.hypot(pull, 2))
    return np.where(reduced_cost > 0, [near, width - near], [width - near, near])


def approach(blocks: Sequence[Block], rhs: Floats, prices: Floats) -> Iterator[tuple[Floats, float]]:
    """Move the blocks toward the optimum. After each step, yield the shared rows' duals and about how far
    the cost still is from it."""
    weight = sum(np.broadcast_to(block.weight, block.slack.shape).sum() for block in blocks)
    distance = _distance(blocks)
    for _ in range(MOST_STEPS):
        matrix = np.sum([block.factor(prices) for block in blocks], axis=0)
        try:
            _, primal, dual = _direction(blocks, matrix, rhs, [None] * len(blocks))
        except np.linalg.LinAlgError:
            return  # rounding has caught up with us
        # The further a step straight at the optimum gets, the less the real one needs to keep central.
        reached = sum(np.vdot(b.slack + primal * b.slack_step, b.dual + dual * b.dual_step) for b in blocks)
        aim = min(reached / distance, 1) ** 3 * distance / weight
        pushes = [(aim * b.weight - b.slack_step * b.dual_step) / b.slack for b in blocks]
        price_step, primal, dual = _direction(blocks, matrix, rhs, pushes)
        if not np.isfinite(price_step).all():
            return
        for block in blocks:
            block.advance(primal, dual)
        prices, distance = prices + dual * price_step, _distance(blocks)
        yield prices, distance


def _direction(
    blocks: Sequence[Block], matrix: Floats, rhs: Floats, pushes: Sequence[Floats | None]
) -> tuple[Floats, float, float]:
    """Newton's step, and how much of it the slacks and the duals can take."""
    shortfall = rhs - sum(block.reduce(push) for block, push in zip(blocks, pushes, strict=True))
    price_step = np.linalg.solve(matrix, shortfall)
    primal = dual = TO_BOUNDARY
    for block, push in zip(blocks, pushes, strict=True):
        block.slack_step = block.expand(price_step)
        growth = block.slack_step / block.slack
        primal = max(primal, -growth.min())
        dual_growth = np.subtract(-1, growth, out=growth)
        if push is not None:
            dual_growth += push / block.dual
        dual = max(dual, -dual_growth.min())
        block.dual_step = np.multiply(dual_growth, block.dual, out=dual_growth)
    return price_step, TO_BOUNDARY / primal, TO_BOUNDARY / dual


def _distance(blocks: Sequence[Block]) -> float:
    return float(sum(np.vdot(block.slack, block.dual) for block in blocks))
