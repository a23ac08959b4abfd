"""`airobe-coordinator statement`."""

import sys
import time
from pathlib import Path

from airobe_coordinator.books.monthly import monthly_statement
from airobe_coordinator.books.reader import Books
from airobe_coordinator.config import STATE_FILE, CoordinatorConfig
from airobe_core.documents import load_toml
from airobe_core.errors import InputError


def print_statement(config_path: Path, month: str, as_json: bool) -> None:
    """The bills go to stdout; the totals, and what they leave out, to stderr."""
    config = load_toml(config_path, CoordinatorConfig)
    ledger = config.state_dir / STATE_FILE
    if not ledger.is_file():
        raise InputError(
            f"{config_path}: state_dir: there is no {ledger}; run this where the coordinator runs"
        )
    statement = monthly_statement(Books(ledger, config.slots), config, month, time.time())
    print(statement.model_dump_json(indent=2) if as_json else statement.bills_csv().removesuffix("\n"))
    totals = f"{month}: {statement.cost:.2f} {statement.currency} together, {statement.alone:.2f} alone."
    print(totals, *statement.notes, sep="\n", file=sys.stderr)
