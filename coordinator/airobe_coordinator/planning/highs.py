"""HiGHS in a worker process, because a library call that hangs or crashes cannot be killed.

Programs and answers cross the pipes as plain numpy arrays. The worker ends when its input does.
"""

import io
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import astuple, fields
from typing import IO, Any

import numpy as np

from airobe_coordinator.planning.program import OWN_SHARE_OF_TIME, Answer, Effort, Program, SolverError


class Highs:
    name = "highs"

    def __init__(self) -> None:
        self._worker: subprocess.Popen[bytes] | None = None

    def solve(self, program: Program, effort: Effort) -> Answer:
        if self._worker is None or self._worker.poll() is not None:
            self.close()
            command = [sys.executable, "-P", "-m", __name__]
            self._worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        worker = self._worker
        assert worker.stdin and worker.stdout
        watchdog = threading.Timer(effort.seconds, worker.kill)
        watchdog.start()
        try:
            _send(worker.stdin, astuple(effort), *(getattr(program, f.name) for f in fields(program)))
            x, duals, bound = _receive(worker.stdout)
        except BaseException as error:
            self.close()  # else the next solve could read this one's answer
            if isinstance(error, OSError | EOFError | ValueError):
                raise SolverError(f"highs died, or was killed after {effort.seconds:.1f} s") from None
            raise
        finally:
            watchdog.cancel()
        return Answer(x, duals, float(bound))

    def close(self) -> None:
        if self._worker is not None:
            with suppress(OSError), self._worker as worker:
                worker.kill()
            self._worker = None


def _send(pipe: IO[bytes], *arrays: Any) -> None:
    content = io.BytesIO()
    for array in arrays:
        np.save(content, array, allow_pickle=False)
    pipe.write(content.tell().to_bytes(8) + content.getvalue())
    pipe.flush()


def _receive(pipe: IO[bytes]) -> list[Any]:
    size = int.from_bytes(pipe.read(8))
    if not size:
        raise EOFError
    content, arrays = io.BytesIO(pipe.read(size)), []
    while content.tell() < size:
        arrays.append(np.load(content, allow_pickle=False))
    return arrays


def _solve(program: Program, effort: Effort) -> tuple[Any, Any, float]:
    import highspy

    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_ = len(program.cost), len(program.rhs)
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.cost, program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = np.where(program.equality, program.rhs, -np.inf), program.rhs
    order = np.argsort(program.column, kind="stable")
    lp.a_matrix_.start_ = np.searchsorted(program.column[order], np.arange(len(program.cost) + 1)).tolist()
    lp.a_matrix_.index_, lp.a_matrix_.value_ = program.row[order].tolist(), program.value[order]
    branches = bool(program.integer.any())
    if branches:
        lp.integrality_ = [highspy.HighsVarType(int(flag)) for flag in program.integer]
    highs = highspy.Highs()
    options = {
        "output_flag": False,
        "threads": 1,
        "presolve": "on" if branches else "off",
        "time_limit": effort.seconds * OWN_SHARE_OF_TIME,
        "mip_max_nodes": effort.nodes,
        "mip_abs_gap": effort.gap,
        "mip_rel_gap": 0.0,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.passModel(lp)
    highs.run()
    solution = highs.getSolution()
    return solution.col_value, solution.row_dual, highs.getInfo().mip_dual_bound if branches else -np.inf


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    with suppress(EOFError, BrokenPipeError):
        while True:
            (seconds, nodes, gap), *arrays = _receive(sys.stdin.buffer)
            _send(
                sys.stdout.buffer, *_solve(Program(*arrays), Effort(float(seconds), int(nodes), float(gap)))
            )


if __name__ == "__main__":
    _serve()
