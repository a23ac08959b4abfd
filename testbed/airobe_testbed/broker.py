"""A broker on loopback for one run: Mosquitto if it is installed, else amqtt."""

import subprocess
import sys
from pathlib import Path
from typing import Self

from airobe_core.link import BrokerSettings
from airobe_testbed.processes import LOOPBACK, find_program, free_port, spawn, stop, wait_for_port

MOSQUITTO_CONFIG = """\
listener {port} {host}
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 100000
"""


class LocalBroker:
    def __init__(self, folder: Path) -> None:
        self.port = free_port()
        self.settings = BrokerSettings(url=f"mqtt://{LOOPBACK}:{self.port}")
        self._folder = folder
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        config, log = self._folder / "mosquitto.conf", self._folder / "broker.log"
        if mosquitto := find_program("mosquitto"):
            config.write_text(MOSQUITTO_CONFIG.format(port=self.port, host=LOOPBACK))
            command = [mosquitto, "-c", str(config)]
        else:
            command = [sys.executable, "-P", "-m", "airobe_testbed.python_broker", str(self.port)]
        self._process = spawn(command, log)
        wait_for_port(self.port, self._process, log)

    def stop(self, kill: bool = False) -> None:
        if self._process:
            stop(self._process, kill)
            self._process = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
