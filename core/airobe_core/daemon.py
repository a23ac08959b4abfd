"""What the agent's and the coordinator's long-running processes share."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from airobe_core.errors import InputError, RunError


@contextmanager
def sole_use(state_dir: Path) -> Iterator[None]:
    """Hold the state folder against a second process. The lock ends with the process, however it ends."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        lock = (state_dir / "lock").open("a")
    except OSError as error:
        raise InputError(f"{state_dir}: {error.strerror}; set state_dir to a writable folder") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"{state_dir} is in use by another process; stop it or change state_dir") from None
        yield
