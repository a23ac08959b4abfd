"""Starting and stopping child processes, so that none outlives the run."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from airobe_core.errors import RunError

LOOPBACK = "127.0.0.1"


def find_program(name: str) -> str | None:
    # Debian and Homebrew keep servers in sbin, which is not on an ordinary user's PATH.
    extra = ["/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), *extra]))


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def spawn(command: Sequence[str], log: Path) -> subprocess.Popen[bytes]:
    """Start a child in a session of its own: Ctrl-C reaches only us, and we stop the children in order."""
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("ab") as output:
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
        )


def stop(process: subprocess.Popen[bytes], kill: bool = False) -> None:
    if not kill:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            kill = True
    if kill:
        process.kill()
        process.wait()
    if process.stdin:
        process.stdin.close()


def wait_for_port(port: int, process: subprocess.Popen[bytes], log: Path, timeout_s: float = 60) -> None:
    deadline_s = time.monotonic() + timeout_s
    while process.poll() is None and time.monotonic() < deadline_s:
        try:
            socket.create_connection((LOOPBACK, port), timeout=1).close()
            return
        except OSError:
            time.sleep(0.02)
    stop(process, kill=True)
    raise RunError(f"the server on port {port} did not start:\n{log.read_text(errors='replace')[-1000:]}")
