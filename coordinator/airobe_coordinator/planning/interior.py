"""The model's linear program for thousands of batteries, by an interior-point method (Mehrotra's).

Batteries meet only in the power balance. So each block of variables eliminates its own unknowns from
Newton's equations, which leaves one small system for the prices, and the work grows in step with the
number of batteries. A general solver cannot know this.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from airobe_core.timetable import Floats

MOST_STEPS = 80  # about 10 are usual
TO_BOUNDARY = 0.95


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
    room: Floats  # (2, member): the share of the step that keeps the slacks, and the duals, positive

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

    def prepare_step(self, price_step: Floats, push: Floats | None) -> None:
        self.slack_step = self.expand(price_step)
        growth = self.slack_step / self.slack
        dual_growth = -1 - growth
        if push is not None:
            dual_growth += push / self.dual
        self.dual_step = dual_growth * self.dual
        shrinking = [-part.reshape(-1, part.shape[-1]).min(axis=0) for part in (growth, dual_growth)]
        self.room = TO_BOUNDARY / np.maximum(shrinking, TO_BOUNDARY)

    def after(self, primal: float, dual: float) -> tuple[Floats, Floats]:
        """The slacks and duals after these shares of the step, or as much of it as each member can take."""
        return (
            self.slack + np.minimum(primal, self.room[0]) * self.slack_step,
            self.dual + np.minimum(dual, self.room[1]) * self.dual_step,
        )

    def push(self, aim: float, primal: float, dual: float) -> Floats:
        """Toward products of `aim`, less the curvature that the trial step showed, as far as it was taken."""
        taken = np.minimum(self.room[0] / primal, 1) * np.minimum(self.room[1] / dual, 1)
        return np.asarray((aim * self.weight - taken * self.slack_step * self.dual_step) / self.slack)

    def advance(self, primal: float, dual: float) -> float:
        """Take the step. Returns the block's part of the distance from the optimum."""
        self.slack, self.dual = self.after(primal, dual)
        return float(np.vdot(self.slack, self.dual))


def centred(width: Floats, reduced_cost: Floats, product: Floats) -> Floats:
    """The slacks to two bounds so far apart at which duals of `product` / slack balance the cost."""
    pull = np.abs(reduced_cost) * width / product
    near = width * 2 / (pull + 2 + np.hypot(pull, 2))
    return np.where(reduced_cost > 0, [near, width - near], [width - near, near])


def approach(
    blocks: Sequence[Block], rhs: Floats, prices: Floats, laggards: float
) -> Iterator[tuple[Floats, float]]:
    """Move the blocks, the grid's first, toward the optimum. After each step, yield the shared rows' duals
    and about how far the cost still is from it.

    The share `laggards` of the batteries may take a shorter step than the rest.
    """
    weight = sum(np.broadcast_to(block.weight, block.slack.shape).sum() for block in blocks)
    distance = float(sum(np.vdot(block.slack, block.dual) for block in blocks))
    for _ in range(MOST_STEPS):
        matrix = sum(block.factor(prices) for block in blocks)
        try:
            _, primal, dual = _direction(blocks, matrix, rhs, [None] * len(blocks), laggards)
        except np.linalg.LinAlgError:
            return  # rounding has caught up with us
        # The further a step straight at the optimum gets, the less the real one needs to keep central.
        reached = sum(float(np.vdot(*block.after(primal, dual))) for block in blocks)
        aim = min(reached / distance, 1) ** 3 * distance / weight
        pushes = [block.push(aim, primal, dual) for block in blocks]
        price_step, primal, dual = _direction(blocks, matrix, rhs, pushes, laggards)
        if not np.isfinite(price_step).all():
            return
        distance = sum(block.advance(primal, dual) for block in blocks)
        prices = prices + dual * price_step
        yield prices, distance


def _direction(
    blocks: Sequence[Block], matrix: Any, rhs: Floats, pushes: Sequence[Floats | None], laggards: float
) -> tuple[Floats, float, float]:
    """Newton's step, and how much of it the slacks and the duals take."""
    shortfall = rhs - sum(block.reduce(push) for block, push in zip(blocks, pushes, strict=True))
    price_step = np.linalg.solve(matrix, shortfall)
    for block, push in zip(blocks, pushes, strict=True):
        block.prepare_step(price_step, push)
    grid, *batteries = blocks
    room = np.quantile(np.hstack([block.room for block in batteries]), laggards, axis=1, method="lower")
    primal, dual = np.minimum(room, grid.room.min(axis=1))
    return price_step, primal, dual
