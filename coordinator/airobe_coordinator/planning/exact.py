"""The exact method: the linear program first, and binaries only in the slots where it cheats.

It cheats by charging and discharging a battery at once, which wastes energy. That pays only at a
negative price or against an export limit.
"""

import numpy as np

from airobe_coordinator.planning.model import BINARIES
from airobe_coordinator.planning.program import Flags, SolverError
from airobe_coordinator.planning.session import Question, Reply, Session
from airobe_coordinator.planning.task import NOISE_KW, Outcome, Schedule, Task, best


def solve_exactly(session: Session, nodes: int, share_of_saving: float) -> Outcome:
    task, storage = session.task, session.task.storage
    labels = storage.copies()
    merged = storage.merge(labels)
    wasteful = task.exchange.rewards_waste()[:, None]
    reply = session.ask(Question(merged, task.exchange, wasteful, binaries=["exporting"], nodes=nodes))
    energy_kwh = storage.share_out(labels, merged, reply.values("energy_kwh"))
    schedule, bound = task.schedule(energy_kwh, reply.values("curtailed_kw")), reply.bound
    switched = _cheats(reply)
    if task.near_enough(schedule, bound, share_of_saving) or not switched.any():
        return Outcome(schedule, bound, "MILP" if task.exchange.concave().any() else "LP")

    # Copies are kept apart from here on: one may charge while another discharges.
    try:
        while not task.near_enough(schedule, bound, share_of_saving):
            question = Question(storage, task.exchange, switched[:, None], binaries=BINARIES, nodes=nodes)
            reply = session.ask(question)
            schedule, bound = best(schedule, _replay(task, reply)), max(bound, reply.bound)
            if not (_cheats(reply) & ~switched).any():
                break
            switched |= _cheats(reply)
    except SolverError as error:
        return Outcome(schedule, bound, "LP", str(error))
    return Outcome(schedule, bound, "MILP")


def _replay(task: Task, reply: Reply) -> Schedule:
    return task.schedule(task.storage.follow(reply.values("energy_kwh")), reply.values("curtailed_kw"))


def _cheats(reply: Reply) -> Flags:
    both_kw = np.minimum(reply.values("charge_kw"), reply.values("discharge_kw"))
    return np.asarray((both_kw > NOISE_KW).any(axis=1))
