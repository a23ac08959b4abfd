"""The exact method: the linear program first, and binaries only in the slots where it cheats.

It cheats by charging and discharging a battery at once, which wastes energy. That pays only at a
negative price or against an export limit.
"""

from dataclasses import replace

import numpy as np

from airobe_coordinator.planning.directions import fix_directions
from airobe_coordinator.planning.model import BINARIES
from airobe_coordinator.planning.program import Flags
from airobe_coordinator.planning.session import Question, Reply, Session
from airobe_coordinator.planning.task import NOISE_KW, Outcome, Schedule, Task


def solve_merged(session: Session, nodes: int) -> Outcome | None:
    """With scaled copies as one battery, and no binaries for batteries. Optimal unless it cheats."""
    return first[0] if (first := _relax(session, nodes)) else None


def solve_exactly(session: Session, nodes: int, share_of_saving: float) -> Outcome | None:
    """The search among the binaries ends after so many nodes, or at a gap of that share of the saving."""
    task, storage = session.task, session.task.storage
    if (first := _relax(session, nodes)) is None:
        return None
    outcome, wasting, exporting = first

    def done() -> bool:
        return task.near_enough(outcome.schedule, outcome.bound, share_of_saving)

    if not wasting.any() or task.near_enough(outcome.schedule, outcome.bound, share_of_saving / 10):
        return outcome
    # Copies are kept apart from here on: one may charge while another discharges.
    direction = fix_directions(storage, outcome.schedule.energy_kwh, wasting, np.zeros(wasting.shape))
    if rounded := session.ask(Question(storage, task.exchange.one_way(exporting), direction=direction)):
        outcome = outcome.with_other(Outcome(_schedule(task, rounded), -np.inf, "rounded LP"))

    switched = np.asarray(wasting.any(axis=1, keepdims=True))
    gap = share_of_saving * task.saving(outcome.schedule) * 0.9
    question = Question(storage, task.exchange, binaries=BINARIES, nodes=nodes, gap=gap)
    while not done() and (reply := session.ask(replace(question, switched=switched))):
        outcome = Outcome(_schedule(task, reply), reply.bound, "MILP").with_other(outcome)
        more = _wasting(reply).any(axis=1, keepdims=True) & ~switched
        if not more.any():
            break
        switched = switched | more
    return outcome


def _relax(session: Session, nodes: int) -> tuple[Outcome, Flags, Flags] | None:
    """Also where it wastes energy, shaped (slot, battery), and in which concave slots it exports."""
    task, storage = session.task, session.task.storage
    labels = storage.copies()
    merged = storage.merge(labels)
    wasteful = task.exchange.rewards_waste()[:, None]
    reply = session.ask(Question(merged, task.exchange, wasteful, binaries=["exporting"], nodes=nodes))
    if reply is None:
        return None
    energy_kwh = storage.share_out(labels, merged, reply.values("energy_kwh"))
    method = "MILP" if reply.layout.program.integer.any() else "LP"
    outcome = Outcome(task.schedule(energy_kwh, reply.values("curtailed_kw")), reply.bound, method)
    return outcome, _wasting(reply)[:, labels], reply.values("exporting") > 0.5


def _schedule(task: Task, reply: Reply) -> Schedule:
    return task.schedule(task.storage.follow(reply.values("energy_kwh")), reply.values("curtailed_kw"))


def _wasting(reply: Reply) -> Flags:
    return np.asarray(np.minimum(reply.values("charge_kw"), reply.values("discharge_kw")) > NOISE_KW)
