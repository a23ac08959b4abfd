"""The method for large fleets: approach the optimum until the gap is proven small.

The binaries are relaxed, which gives the bound. Where the relaxed schedule cheats, each direction is then
fixed and the problem is solved again.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from airobe_coordinator.planning.blocks import BatteryBlock, GridBlock
from airobe_coordinator.planning.bound import battery_bound, grid_bound
from airobe_coordinator.planning.directions import fix_directions
from airobe_coordinator.planning.exchange import Exchange
from airobe_coordinator.planning.interior import approach
from airobe_coordinator.planning.program import Flags
from airobe_coordinator.planning.safe import steer
from airobe_coordinator.planning.session import Question, Session, model_numbers
from airobe_coordinator.planning.stencil import lay_out
from airobe_coordinator.planning.task import Outcome, Schedule, Task, best
from airobe_core.timetable import Floats

SHARE_OF_SAVING = 0.005  # half of the 1% that is promised
BLOCK_CELLS = 24_000  # batteries times slots: so many stay in the processor's cache
METHOD = "interior point"
FIRST_PRODUCT = 0.1  # of the highest price; 0.03 to 1 take about as many steps
LIKELY_SAVING = 0.1  # of the highest price times all the energy that could be moved
# If the slowest battery set the pace, 10,000 would need 22 steps where 1,000 need 13. Leaving it behind can
# stall the method, which then starts again without.
LAGGARDS = 0.02
MOST_RESTARTS = 4
DIRECTION_NODES = 200


@dataclass(frozen=True)
class _Relaxed:
    """Where one approach ended."""

    outcome: Outcome
    energy_kwh: Floats
    wasting: Flags


def solve_large(session: Session) -> Outcome:
    task, storage = session.task, session.task.storage
    exchange, direction = task.exchange, np.zeros_like(storage.floor_kwh)
    laggards = LAGGARDS
    relaxed = _approach(
        session, _Point(task, exchange, direction), laggards, Outcome(task.idle, -np.inf, METHOD)
    )
    for _ in range(MOST_RESTARTS):
        outcome = relaxed.outcome
        if task.near_enough(outcome.schedule, outcome.bound, SHARE_OF_SAVING) or session.out_of_time():
            break
        if exchange.concave().any():
            exchange = exchange.one_way(_exporting(session, outcome.schedule))
        elif relaxed.wasting.any():
            direction = fix_directions(storage, relaxed.energy_kwh, relaxed.wasting, direction)
        elif laggards:
            laggards = 0
        else:
            break
        relaxed = _approach(session, _Point(task, exchange, direction), laggards, outcome)
    return relaxed.outcome


def _exporting(session: Session, so_far: Schedule) -> Flags:
    """The slots in which the community should export, judged with all batteries as one."""
    task = session.task
    merged = task.storage.merge(np.zeros(len(task.storage), np.intp))
    wasteful = task.exchange.rewards_waste()[:, None]
    reply = session.ask(
        Question(merged, task.exchange, wasteful, binaries=["exporting"], nodes=DIRECTION_NODES)
    )
    return np.asarray(reply.values("exporting") > 0.5 if reply else so_far.grid_kw < 0)


def _approach(session: Session, point: "_Point", laggards: float, outcome: Outcome) -> _Relaxed:
    task = session.task
    saving = task.saving(outcome.schedule) or LIKELY_SAVING * task.price_scale * task.span_kwh
    gap = np.inf
    for distance in point.steps(laggards):
        if session.out_of_time():
            break
        # Judging a point costs half a step, and its gap is about a quarter of its distance.
        if distance > 4 * SHARE_OF_SAVING * saving + task.precision:
            continue
        latest = point.judge()
        outcome, saving = outcome.with_other(latest), task.saving(latest.schedule)
        if task.near_enough(outcome.schedule, outcome.bound, SHARE_OF_SAVING):
            return _Relaxed(outcome, point.energy_kwh(), point.wasting())
        # A gap that stays while the distance goes comes from the binaries, and more steps do not help.
        gap, last_gap = latest.schedule.merit - latest.bound, gap
        stays = 0 if latest.schedule.excess_kwh else gap
        if gap > 0.9 * last_gap and distance < max(stays, SHARE_OF_SAVING * saving, task.precision) / 10:
            break
    return _Relaxed(outcome.with_other(point.judge()), point.energy_kwh(), point.wasting())


class _Point:
    """The state of one approach."""

    def __init__(self, task: Task, exchange: Exchange, direction: Floats) -> None:
        self._task, storage, problem = task, task.storage, task.problem
        self._layout = lay_out(*model_numbers(task, Question(storage.take(np.s_[:0]), exchange)), integers=())
        rows = self._layout.rows["power_balances"]
        self._duals = np.zeros(len(self._layout.program.rhs))
        self._duals[rows] = (problem.import_price + problem.export_price) / 2 * task.hours
        product = FIRST_PRODUCT * task.price_scale * task.hours
        self._grid = GridBlock(self._layout.program, self._duals, product)
        size = max(BLOCK_CELLS // task.slots, 100)
        self._batteries = [
            BatteryBlock(
                storage.take(part), direction[:, part], problem.end_value, rows, self._duals, product
            )
            for part in (np.s_[first : first + size] for first in range(0, len(storage), size))
        ]

    def steps(self, laggards: float) -> Iterator[float]:
        for duals, distance in approach(
            [self._grid, *self._batteries], self._layout.program.rhs, self._duals, laggards
        ):
            self._duals = duals
            yield distance

    def energy_kwh(self) -> Floats:
        return np.hstack([block.energy_kwh for block in self._batteries])

    def judge(self) -> Outcome:
        """A point short of the optimum is a little off its equations, which must not break a limit."""
        task, price = self._task, self._price()
        curtailed_kw = self._layout.values("curtailed_kw", self._grid.x)
        lowest_kw, highest_kw = (
            task.least_grid_kw - task.curtailable_kw,
            task.import_limit_kw - curtailed_kw,
        )
        schedule = task.schedule(steer(task, lowest_kw, highest_kw, self.energy_kwh()), curtailed_kw)
        if schedule.excess_kwh:  # steering for a limit that is out of reach can do harm
            schedule = best(schedule, task.schedule(task.storage.follow(self.energy_kwh()), curtailed_kw))
        worth = np.hstack([block.worth for block in self._batteries])
        bound = battery_bound(task.storage, price, worth, task.problem.end_value)
        bound += grid_bound(task, price, -self._layout.duals("peak_covers_import", self._duals))
        return Outcome(schedule, bound, METHOD)

    def wasting(self) -> Flags:
        """Every battery does a little of both at an inner point. It is meant only at a negative price."""
        overlap = np.hstack([block.overlap() for block in self._batteries])
        return np.asarray((overlap > 0.02) & (self._price() < 0)[:, None])

    def _price(self) -> Floats:
        return self._layout.duals("power_balances", self._duals) / self._task.hours
