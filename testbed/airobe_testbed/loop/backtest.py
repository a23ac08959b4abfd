"""Runs in one process, and what each fault of a schedule costs."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from airobe_testbed.loop.accounts import account
from airobe_testbed.loop.conductor import Conductor
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.faults import Conditions, Fault
from airobe_testbed.loop.memory_stage import MemoryStage
from airobe_testbed.loop.world import World
from airobe_testbed.progress import progress
from airobe_testbed.runs import FaultCost, Run
from airobe_testbed.scenario import Scenario

MAX_COSTED_FAULTS = 20  # each takes a backtest of its own


def backtest(scenario: Scenario, strategy: Strategy, count: int, faults: Sequence[Fault] = ()) -> Run:
    with (
        TemporaryDirectory(prefix="airobe-") as folder,
        MemoryStage(scenario, strategy, Path(folder) if faults else None) as stage,
        progress(f"{scenario.spec.name}, {strategy.control.name}", count) as advance,
    ):
        conductor = Conductor(scenario, count, stage)
        conductor.play(faults, advance)
    return account(conductor, strategy.control, fault_costs(scenario, strategy, count, faults))


def fault_costs(
    scenario: Scenario, strategy: Strategy, count: int, faults: Sequence[Fault]
) -> list[FaultCost]:
    """Each fault alone against none. A fault's cost outlasts it, in stored energy, so each is replayed."""
    if not faults:
        return []
    costed = faults[:MAX_COSTED_FAULTS]
    totals = []
    with (
        TemporaryDirectory(prefix="airobe-") as folder,
        progress("costing each fault", count * (1 + len(costed))) as advance,
    ):
        trained = _train(scenario, strategy, Path(folder) / "trained")
        for number, schedule in enumerate([[], *([fault] for fault in costed)]):
            state_dir = Path(shutil.copytree(trained, Path(folder) / str(number)))
            with MemoryStage(scenario, strategy, state_dir) as stage:
                conductor = Conductor(scenario, count, stage)
                conductor.play(schedule, advance)
            totals.append(account(conductor, strategy.control).summary.total_cost)
            shutil.rmtree(state_dir)
    extra = iter([round(total - totals[0], 4) for total in totals[1:]])
    return [
        FaultCost(kind=f.kind, site=f.site, at_hour=f.at_hour, hours=f.hours, cost=next(extra, None))
        for f in faults
    ]


def _train(scenario: Scenario, strategy: Strategy, state_dir: Path) -> Path:
    """Everyone's state after the first forecasts, so that the replays need not train again."""
    with MemoryStage(scenario, strategy, state_dir) as stage:
        stage.impose(Conditions(), scenario.start_s)
        stage.coordinator("announce", scenario.start_s)
        stage.sites("sense", scenario.start_s, World.of(scenario, 1).sense(0, Conditions()))
    return state_dir
