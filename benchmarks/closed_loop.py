"""The adaptive backtest of nine real homes, and the demo, from the command line."""

import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from support.programs import run


def measure():
    rows = [_timed("`airobe demo`", 60, "demo")]
    if data := os.environ.get("AIROBE_DATA"):
        scenario = Path(data) / "scenarios/homes/scenario.toml"
        rows.append(
            _timed("`adaptive` backtest of `homes`, 91 days, with training", 120, "backtest", scenario)
        )
    else:
        print("set AIROBE_DATA to measure the backtest of `homes`", file=sys.stderr)
    return rows


def _timed(work, target_s, *arguments):
    with TemporaryDirectory() as folder:
        started_s = time.perf_counter()
        run("airobe", *arguments, "--out", folder, timeout_s=1800).check_returncode()
        took_s = time.perf_counter() - started_s
    return work, f"{target_s} s", f"{took_s:.0f} s", took_s <= target_s
