import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from airobe_testbed.processes import find_program


def need(name):
    """The path of a system program. CI installs them all, so there a missing one is a failure."""
    path = find_program(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def script(name):
    """One of our own commands, as installed beside this Python."""
    return str(Path(sys.executable).with_name(name))


def run(name, *arguments, timeout_s=300, **options):
    command = [script(name), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout_s, **options)


def wait_for(condition, timeout_s=60):
    """The first true value of `condition()`. The time-out only keeps a failure from hanging."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.02)
    return value
