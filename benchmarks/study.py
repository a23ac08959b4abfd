"""The whole study of nine sites and a year: `buildings` if AIROBE_DATA is set, else a synthetic one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from airobe_testbed.synthetic import write_synthetic


def measure() -> list[tuple[str, str, str, bool]]:
    with tempfile.TemporaryDirectory() as folder:
        if data := os.environ.get("AIROBE_DATA"):
            name, scenario = "buildings", Path(data, "scenarios/buildings/scenario.toml")
        else:
            name, scenario = "a synthetic year", write_synthetic(Path(folder), history_days=273, test_days=91)
        command = [
            Path(sys.executable).with_name("airobe"),
            "study",
            scenario,
            "--out",
            Path(folder, "study"),
        ]
        started_s = time.monotonic()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        taken_s = time.monotonic() - started_s
    return [(f"Study of {name}", "under 300 s", f"{taken_s:.0f} s", taken_s < 300)]
