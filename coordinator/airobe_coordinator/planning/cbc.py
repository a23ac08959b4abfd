"""CBC as a program: one process for each solve, so that nothing carries over and a hang can be killed."""

import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from airobe_coordinator.planning.program import OWN_SHARE_OF_TIME, Answer, Effort, Program, SolverError
from airobe_core.timetable import Floats

PROBE_S = 5.0
# A replan is a third faster by plain primal simplex; 200 batteries x 96 slots take half the time by dual.
MOST_COLUMNS_FOR_PRIMAL = 20_000


def find_cbc() -> "Cbc | None":
    """The first that runs of `cbc` on PATH and the one inside pulp."""
    for path in filter(None, (shutil.which("cbc"), _inside_pulp())):
        with suppress(OSError, SolverError):
            if "CBC" in _run([path, "-quit"], PROBE_S).upper():
                return Cbc(path)
    return None


def _inside_pulp() -> str | None:
    package = find_spec("pulp")  # importing it would load every solver that it knows
    if package is None or package.origin is None:
        return None
    system = {"darwin": "osx", "win32": "win"}.get(sys.platform, "linux")
    machine = "arm64" if system == "linux" and platform.machine() in ("aarch64", "arm64") else "i64"
    return shutil.which("cbc", path=Path(package.origin).parent / "solverdir" / "cbc" / system / machine)


class Cbc:
    name = "cbc"

    def __init__(self, path: str) -> None:
        self.path = path

    def solve(self, program: Program, effort: Effort) -> Answer:
        """Raises OSError when CBC cannot be started or its files cannot be written."""
        with tempfile.TemporaryDirectory(prefix="airobe-cbc-") as folder:
            problem, solution = Path(folder, "problem.mps"), Path(folder, "solution.bin")
            problem.write_text(_mps(program), encoding="ascii")
            # The binary solution file has every digit; the text one has eight.
            command = [self.path, str(problem), *_options(program, effort), "-saveSolution", str(solution)]
            log = _run(command, effort.seconds)
            if not solution.exists():
                raise SolverError("cbc wrote no solution")
            x, duals = _read_solution(solution.read_bytes(), program)
        return Answer(x, duals, _proven_bound(log, program, x, effort))

    def close(self) -> None:
        """No process outlives a solve."""


def _options(program: Program, effort: Effort) -> list[str]:
    limit = ["-timeMode", "elapsed", "-seconds", f"{effort.seconds * OWN_SHARE_OF_TIME:.3f}"]
    if not program.integer.any():
        if len(program.cost) > MOST_COLUMNS_FOR_PRIMAL:
            return [*limit, "-dualSimplex"]
        return [*limit, "-presolve", "off", "-scaling", "off", "-primalSimplex"]
    return [*limit, "-maxNodes", str(effort.nodes), "-allowableGap", repr(effort.gap), "-solve"]


def _run(command: list[str], seconds: float) -> str:
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    ) as process:
        try:
            log, _ = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            raise SolverError(f"cbc gave no answer in {seconds:.1f} s and was killed") from None
        finally:
            if process.returncode is None:
                _kill(process)
    if process.returncode:
        raise SolverError(f"cbc died with status {process.returncode}")
    return log.decode(errors="replace")


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With its children, since `cbc` may be a wrapper script."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def _mps(program: Program) -> str:
    """Free MPS. Row r0 is the objective, and the binaries are marked by their bounds."""
    count = len(program.cost)
    rows = np.array([f"r{i} " for i in range(len(program.rhs) + 1)], object)
    columns = np.array([f" x{i} " for i in range(count)], object)
    column = np.concatenate([np.arange(count), program.column])
    order = np.argsort(column, kind="stable")
    row = np.concatenate([np.zeros(count, np.intp), program.row + 1])[order]
    value = np.concatenate([program.cost, program.value])[order]
    raised = program.lower != 0
    return "".join(
        [
            "NAME plan FREE\nROWS\n N r0\n",
            _lines(np.where(program.equality, " E ", " L "), rows[1:], "\n"),
            "COLUMNS\n",
            _lines(columns[column[order]], rows[row], _numbers(value)),
            "RHS\n",
            _lines(" b ", rows[1:], _numbers(program.rhs)),
            "BOUNDS\n",
            _lines(" LO b", columns[raised], _numbers(program.lower[raised])),
            _lines(np.where(program.integer, " UI b", " UP b"), columns, _numbers(program.upper)),
            "ENDATA\n",
        ]
    )


def _lines(first: Any, second: Any, third: Any) -> str:
    table = np.empty((len(second), 3), object)
    table[:, 0], table[:, 1], table[:, 2] = first, second, third
    return "".join(table.ravel().tolist())


def _numbers(values: Floats) -> Any:
    """Most values repeat, and formatting is the slow part."""
    distinct, index = np.unique(values, return_inverse=True)
    return np.array([f"{value:.15g}\n" for value in distinct.tolist()], object)[index]


def _read_solution(content: bytes, program: Program) -> tuple[Floats, Floats]:
    """Two counts, the objective, then row activities, duals, column values and reduced costs."""
    rows, columns = len(program.rhs), len(program.cost)
    if len(content) != 16 * (1 + rows + columns):
        raise SolverError("cbc's solution file does not fit the problem")
    numbers = np.frombuffer(content, float, offset=16)
    return numbers[2 * rows : 2 * rows + columns], numbers[rows : 2 * rows]


def _proven_bound(log: str, program: Program, x: Floats, effort: Effort) -> float:
    if "Result - Optimal solution found" in log:
        return float(program.cost @ x) - effort.gap
    stopped = re.search(r"^Lower bound:\s+(-?\d+\.\d+)", log, re.MULTILINE)
    return float(stopped[1]) - 1e-3 if stopped else -np.inf  # printed to three decimals
