"""An OCPP charger that we did not write the protocol of: `charger.js`, on npm's ocpp-rpc."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from airobe_testbed.processes import free_port
from support.programs import need

MODULES = Path(sys.prefix) / "node/node_modules"
PASSWORD = "00112233445566778899"


class Charger:
    """An 11 kW box on three phases, which would give 20 A if nothing limited it."""

    def __init__(self, quirks, password=PASSWORD):
        self.port, self._lock = free_port(), threading.Lock()
        self.toml = f"""
[loads.car]
kind = "car"
max_charge_kw = 11
device = {{ driver = "ocpp", charger_id = "box", password = "{PASSWORD}", port = {self.port} }}
"""
        script, address = Path(__file__).with_suffix(".js"), f"ws://127.0.0.1:{self.port}"
        self._process = subprocess.Popen(
            [need("node"), script, address, "box", password, *quirks],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"NODE_PATH": str(MODULES)},
        )

    def do(self, command="look"):
        """Its state after the command. A message that breaks the standard's schemas fails the test."""
        with self._lock:
            print(command, file=self._process.stdin, flush=True)
            state = SimpleNamespace(**json.loads(self._process.stdout.readline()))
        assert state.faults == []
        return state

    def close(self):
        self._process.kill()
        self._process.communicate()


@pytest.fixture
def charger():
    """Starts a charger with the quirks that are named."""
    if not (MODULES / "ocpp-rpc").exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("ocpp-rpc is missing; `make test` installs it")
    started = []

    def start(*quirks, **options):
        started.append(Charger(quirks, **options))
        return started[-1]

    yield start
    for each in started:
        each.close()
