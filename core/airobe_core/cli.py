"""What the three commands share: plain help, log format and exit codes."""

import logging
import math
import os
import signal
import sys
import time
from types import FrameType

import typer

from airobe_core.errors import InputError, RunError

UNWIND_S = 10.0  # longer than the agent waits for its devices to be released


def new_app(summary: str) -> typer.Typer:
    # Plain help avoids importing rich; plain tracebacks never print local variables, which may be secrets.
    app = typer.Typer(
        help=summary,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        add_completion=False,
        no_args_is_help=True,
    )
    app.callback()(lambda: None)
    return app


def log_to_stderr(level: int = logging.INFO) -> None:
    logging.basicConfig(level=level, format="%(asctime)s %(levelname)s %(message)s", force=True)


def run(app: typer.Typer) -> None:
    """Run a command. Bad input ends with status 2, other known failures with 1, neither with a traceback."""
    # Our matrices are small: pools of spinning threads cost time and memory.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    _stop_in_good_order()
    try:
        app()
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _stop_in_good_order() -> None:
    """Make SIGTERM and SIGHUP unwind like Ctrl-C, so that devices are released and children stopped."""
    interrupted_s = -math.inf

    def interrupt(_signal: int, _frame: FrameType | None) -> None:
        nonlocal interrupted_s
        # A closing terminal sends SIGHUP twice, and the second must not cut the unwinding short.
        if time.monotonic() - interrupted_s > UNWIND_S:
            interrupted_s = time.monotonic()
            raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # under nohup the command is meant to run on
        signal.signal(signal.SIGHUP, interrupt)
