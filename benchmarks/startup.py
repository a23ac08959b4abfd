"""How long `--help` takes."""

import statistics
import time

from support.programs import run

COMMANDS = ("airobe", "airobe backtest", "airobe import meter", "airobe-agent", "airobe-coordinator")


def measure():
    slowest_s = max(statistics.median(_help_s(command) for _ in range(7)) for command in COMMANDS)
    return [("`--help` of each command", "0.3 s", f"{slowest_s:.2f} s, the slowest", slowest_s <= 0.3)]


def _help_s(command):
    started_s = time.perf_counter()
    run(*command.split(), "--help").check_returncode()
    return time.perf_counter() - started_s
