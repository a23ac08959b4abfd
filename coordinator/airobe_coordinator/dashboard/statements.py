"""Monthly statements for the web threads: made on one thread of their own, at most once a slot."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from threading import Lock
from typing import NamedTuple

from airobe_coordinator.books.closing import monthly_statement
from airobe_coordinator.books.monthly import settled_s
from airobe_coordinator.books.rule.statement import Statement
from airobe_coordinator.dashboard.snapshot import Snapshot
from airobe_core.errors import InputError
from airobe_core.slots import HOUR_S

MONTHS_KEPT = 4
PAST_BILLS_KEPT_S = 6 * HOUR_S  # a month that has ended changes only by late samples, or by being closed


class Bill(NamedTuple):
    """The little of a statement's line that is kept for every month."""

    saving: float
    due: float
    closed: bool


class Statements:
    def __init__(self) -> None:
        self._worker = ThreadPoolExecutor(1, "statements")
        self._lock = Lock()
        self._jobs: dict[str, tuple[int, Future[Statement]]] = {}
        self._latest: tuple[str, Statement] | None = None  # of the running month
        self._bills: dict[str, tuple[float, dict[str, Bill]]] = {}  # by month, with the time they were made

    def of(self, snapshot: Snapshot, month: str) -> Future[Statement]:
        until_s = settled_s(snapshot.books.slots, snapshot.time_s)
        with self._lock:
            made_s, job = self._jobs.pop(month, (None, None))
            if job is None or made_s is None or (job.done() and (made_s != until_s or job.exception())):
                made_s, job = until_s, self._worker.submit(self._make, snapshot, month)
            self._jobs = dict([*self._jobs.items(), (month, (made_s, job))][-MONTHS_KEPT:])
        return job

    def running_month(self, snapshot: Snapshot) -> Statement | None:
        """The last that was made, without waiting for a newer one."""
        month = snapshot.books.slots.month(snapshot.time_s)
        self.of(snapshot, month)
        latest = self._latest
        return latest[1] if latest and latest[0] == month else None

    def bills(self, snapshot: Snapshot, month: str) -> dict[str, Bill]:
        """By site. It waits for them."""
        made_s, bills = self._bills.get(month, (0.0, {}))
        if snapshot.books.slots.month(made_s) <= month or abs(snapshot.time_s - made_s) > PAST_BILLS_KEPT_S:
            with suppress(InputError):  # nobody reported in that month
                statement = self.of(snapshot, month).result()
                closed = statement.closed is not None
                bills = {line.site: Bill(line.saving, line.due, closed) for line in statement.lines}
            self._bills[month] = (snapshot.time_s, bills)
        return bills

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _make(self, snapshot: Snapshot, month: str) -> Statement:
        statement = monthly_statement(snapshot.books, month, snapshot.time_s)
        if month == snapshot.books.slots.month(snapshot.time_s):
            self._latest = (month, statement)
        return statement
