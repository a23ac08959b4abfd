"""What the three commands share: plain help, log format and exit codes."""

import logging
import os
import signal
import sys
from types import FrameType

import typer

from airobe_core.errors import InputError, RunError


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
    signal.signal(signal.SIGTERM, _interrupt)
    try:
        app()
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _interrupt(_signal: int, _frame: FrameType | None) -> None:
    """SIGTERM unwinds like Ctrl-C, so that devices are released and children stopped."""
    raise KeyboardInterrupt
