"""`airobe-coordinator statement`, `close` and `correct`. The coordinator may be running."""

import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from airobe_coordinator.books.amending import correct_ratings, correct_terms
from airobe_coordinator.books.closing import close_through, closed_months, monthly_statement
from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.books.reader import Books
from airobe_coordinator.books.rule.statement import Statement
from airobe_coordinator.books.terms import Terms
from airobe_coordinator.config import STATE_FILE, CoordinatorConfig
from airobe_coordinator.state import STATE_VERSION, open_state
from airobe_core.database import Database
from airobe_core.documents import load_toml
from airobe_core.errors import InputError, RunError
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.timetable import TimeTable

LONGEST_REASON = 200
EARLIEST = date(1971, 1, 1)


def print_statement(config_path: Path, month: str, as_json: bool, site: str | None) -> None:
    """The bills go to stdout; the totals, and what they leave out, to stderr. A site's is a page."""
    if as_json and site is not None:
        raise InputError("--site prints a page, and --json has every site's working; give one of them")
    config, path = _locate(config_path)
    with _readable(config, path) as books:
        statement = monthly_statement(books, month, time.time())
    if site is not None:
        from airobe_coordinator.dashboard.printable import member_statement  # loads the template engine

        if (page := member_statement(statement, month, config.community, site)) is None:
            raise InputError(f"--site: {site!r} has no bill for {month}")
        print(page)
    else:
        print(statement.model_dump_json(indent=2) if as_json else statement.bills_csv().removesuffix("\n"))
    print(_totals(month, statement), *statement.notes, sep="\n", file=sys.stderr)


def close_month(config_path: Path, month: str) -> None:
    """Freeze the statements up to this month."""
    with _writable(config_path) as (config, database, books):
        closed = close_through(database, books, month, time.time())
        if not closed and month not in closed_months(books):
            raise InputError(f"there is nothing to bill for {month}, so nothing to close")
    for each, statement in closed.items():
        print(f"Closed {_totals(each, statement)}", *statement.notes, sep="\n  ")
    if not closed:
        print(f"{month} of {config.community} was closed already.")


def correct(config_path: Path, first: date, last: date | None, reason: str, site: str | None) -> None:
    """Apply today's configuration, or a site's present ratings, to past days."""
    reason = reason.strip().removesuffix(".")
    if not (0 < len(reason) <= LONGEST_REASON and reason.isprintable()):
        raise InputError(
            f"--reason: give up to {LONGEST_REASON} characters on one line; members will read it"
        )
    with _writable(config_path) as (config, database, books):
        calendar, slots, now_s = books.calendar(), config.slots, time.time()
        end_s = calendar.floor(now_s) + calendar.slots_at(now_s).seconds
        if last and last < slots.local(now_s).date():
            last = max(last, EARLIEST)
            end_s = min(end_s, calendar.floor(slots.midnight(last + timedelta(days=1))))
        span_s = calendar.floor(slots.midnight(max(first, EARLIEST))), end_s
        span_s = max(span_s[0], slots.day_start((books.span_s() or span_s)[0])), end_s
        if span_s[0] >= span_s[1]:
            raise InputError("--from: nothing was metered in those days; give a past day, before --until")
        if site is not None:
            correct_ratings(database, books, site, span_s, reason)
            print(f"From {first}, {site} is billed with the battery that it has now.")
        else:
            prices = _configured_prices(config, span_s)
            outdated = _runs_on_other_terms(config, books, end_s) if end_s > now_s else False
            repriced = correct_terms(database, books, config, prices, span_s, reason)
            slots_in_span = len(calendar.edges_s(*span_s)) - 1
            print(
                f"From {first}, the configuration's fees and penalties hold, "
                f"and {repriced:,} slots are repriced."
            )
            if repriced < slots_in_span:
                print(
                    f"The source has no price for the other {slots_in_span - repriced:,}; they keep theirs."
                )
            if outdated:
                print(
                    "The coordinator still has other prices or fees for the slots to come. "
                    "Restart it, and repeat this command."
                )
        if slots.month(span_s[0]) <= max(closed_months(books), default=""):
            print("Closed months stay as they are; the difference is a correction in the next open one.")


def _configured_prices(config: CoordinatorConfig, span_s: tuple[int, int]) -> TimeTable:
    from airobe_coordinator.feeds.feeds import stored_prices  # loads every reader of files

    return stored_prices(config.prices, config.slots, config.currency, config.state_dir / "feeds", span_s)


def _runs_on_other_terms(config: CoordinatorConfig, books: Books, from_s: int) -> bool:
    """Whether the books' next day differs from the configuration, as it does until a restart."""
    slots, from_s = config.slots, config.slots.floor(from_s + HOUR_S)  # new slots begin on the hour
    if books.calendar().at(from_s) != Terms.of(config, from_s):
        return True
    if not (prices := _configured_prices(config, (from_s, from_s + DAY_S))):
        return False
    count, prices = DAY_S // slots.seconds, prices.resampled(slots.seconds, from_s)
    held = books.table(["import_price", "export_price"], "slots", from_s, count)
    return any(
        (abs(prices.values(name, from_s, count) - old) > 1e-9).any() for name, old in held.columns.items()
    )


def _locate(config_path: Path) -> tuple[CoordinatorConfig, Path]:
    config = load_toml(config_path, CoordinatorConfig)
    if not (path := config.state_dir / STATE_FILE).is_file():
        raise InputError(f"{config_path}: state_dir: there is no {path}; run this where the coordinator runs")
    return config, path


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)


def _version(path: Path) -> int:
    try:
        with closing(_connect(path)) as connection:
            return int(connection.execute("PRAGMA user_version").fetchone()[0])
    except sqlite3.DatabaseError as error:
        raise RunError(f"{path}: cannot be read: {error}; check the file's permissions") from None


@contextmanager
def _readable(config: CoordinatorConfig, path: Path) -> Iterator[Books]:
    """A file of an older format may belong to a running coordinator of that release, so a copy is
    migrated."""
    if _version(path) == STATE_VERSION:
        yield Books(path, config.slots)
        return
    with TemporaryDirectory(prefix="airobe-") as folder:
        with closing(_connect(path)) as live, closing(sqlite3.connect(Path(folder) / STATE_FILE)) as copy:
            live.backup(copy)
        with closing(open_state(Path(folder))) as database:
            yield Ledger(database, config, time.time()).books


@contextmanager
def _writable(config_path: Path) -> Iterator[tuple[CoordinatorConfig, Database, Books]]:
    config, path = _locate(config_path)
    if _version(path) < STATE_VERSION:
        raise InputError(f"{path}: has an older format; restart the coordinator first, which migrates it")
    with closing(open_state(config.state_dir)) as database:
        yield config, database, Books(path, config.slots)


def _totals(month: str, statement: Statement) -> str:
    return f"{month}: {statement.cost:.2f} {statement.currency} together, {statement.alone:.2f} alone."
