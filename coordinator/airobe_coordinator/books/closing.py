"""Statements as they are sent out. A closed month's never changes, and what comes later is a correction."""

import re
from collections import defaultdict

from airobe_coordinator.books.ledger import LATE_DATA
from airobe_coordinator.books.monthly import compute_statement, month_span_s, settled_s
from airobe_coordinator.books.reader import Books
from airobe_coordinator.books.rule.statement import Correction, Credits, Line, Statement
from airobe_core.database import Database
from airobe_core.errors import InputError, RunError
from airobe_core.slots import DAY_S

_DIGEST = (
    "SELECT total(grid_kwh), count(grid_kwh), total(import_price + export_price) FROM slots WHERE time < ?1"
)
# What is booked between drawing up a statement and saving it finds no closed month to amend.
_AMEND_IF_OVERTAKEN = f"INSERT INTO amendments SELECT 0, ?1, ?2, ?1 WHERE (?3, ?4, ?5) != ({_DIGEST})"


def billed_months(books: Books, now_s: float) -> list[str]:
    """Newest first."""
    first_s, end_s = books.span_s() or (0, 0)
    end_s = min(end_s, settled_s(books.slots, now_s))
    times_s = [*range(first_s, end_s, 27 * DAY_S), end_s - 1] if first_s < end_s else []
    return sorted({*map(books.slots.month, times_s), *closed_months(books)}, reverse=True)


def closed_months(books: Books) -> list[str]:
    """Oldest first."""
    return sorted(books.columns(["month"], "closed_months")[0])


def monthly_statement(books: Books, month: str, now_s: float) -> Statement:
    """The first open month that has bills carries the corrections to the closed ones."""
    check_month(month)
    if closed := _closed(books, month):
        return closed
    last_closed = max(closed_months(books), default="")
    if month < last_closed or (statement := compute_statement(books, month, now_s)) is None:
        months = billed_months(books, now_s)
        choice = f"choose from {months[-1]} to {months[0]}" if months else "no slot has been metered yet"
        raise InputError(f"there is nothing to bill for {month}; {choice}")
    (open_from_s,) = books.columns(["end"], "closed_months WHERE month = ?", [last_closed])[0] or [None]
    earlier = "(SELECT time FROM site_slots WHERE time >= ? AND time < ? LIMIT 1)"
    if open_from_s is None or books.columns(["time"], earlier, [open_from_s, statement.start])[0]:
        return statement
    return _with_corrections(statement, _open_corrections(books, open_from_s, now_s))


def close_through(database: Database, books: Books, month: str, now_s: float) -> dict[str, Statement]:
    """Close this month and any open one before it. Returns their statements."""
    check_month(month)
    calendar, closed = books.calendar(), {}
    if month_span_s(calendar, month)[1] > settled_s(books.slots, now_s):
        raise InputError(f"{month} has not ended; close it on the first of the next month or later")
    last_closed = max(closed_months(books), default="")
    for each in sorted(each for each in billed_months(books, now_s) if last_closed < each <= month):
        end_s = month_span_s(calendar, each)[1]
        digests = [(end_s, LATE_DATA, *digest) for digest in database.read(_DIGEST, [end_s])]
        try:
            statement = monthly_statement(books, each, now_s)
        except InputError:  # no site reported in it
            continue
        notes = [note for note in statement.notes if not note.startswith("The month is not complete")]
        closed[each] = statement = statement.model_copy(update={"closed": now_s, "notes": notes})
        # It answers for all time since the month closed before it, so that no late sample falls between.
        since_s = max(books.columns(["end"], "closed_months")[0], default=0)
        row = each, since_s, end_s, statement.model_dump_json()
        if not database.write(
            ("INSERT INTO closed_months VALUES (?, ?, ?, ?, 0)", [row]), (_AMEND_IF_OVERTAKEN, digests)
        ):
            raise RunError(f"{each} could not be closed: {database.problem}")
    return closed


def check_month(month: str) -> None:
    """Refuse what is not YYYY-MM."""
    if not re.fullmatch(r"2[01][0-9]{2}-(0[1-9]|1[0-2])", month):
        raise InputError(f"{month[:20]!r} is not a month; write it as YYYY-MM, such as 2025-06")


def has_open_amendments(books: Books, start_s: int, end_s: int) -> bool:
    """Whether facts of that span have changed since the last closing."""
    rows = "amendments WHERE start < ? AND end > ? AND made >= (SELECT max(end) FROM closed_months)"
    return bool(books.columns(["start"], rows, [end_s, start_s])[0])


def _closed(books: Books, month: str) -> Statement | None:
    (bodies,) = books.columns(["statement"], "closed_months WHERE month = ?", [month])
    return Statement.model_validate_json(bodies[0]) if bodies else None


def _open_corrections(books: Books, open_from_s: int, now_s: float) -> dict[str, list[Correction]]:
    """By site: what each amended month comes to now, less all that has been billed for it."""
    calendar, months = books.calendar(), defaultdict[str, set[str]](set)
    amended = books.columns(["start", "end", "reason"], "amendments WHERE made >= ?", [open_from_s])
    for month in billed_months(books, now_s):
        first_s, last_s = month_span_s(calendar, month)
        for start_s, end_s, reason in zip(*amended, strict=True):
            if start_s < last_s <= open_from_s and first_s < end_s:
                months[month].add(reason)
    found, closed = defaultdict[str, list[Correction]](list), closed_months(books)
    (compacted,) = books.columns(["month"], "closed_months WHERE compacted")
    for month, reasons in sorted(months.items()):
        if month <= max(compacted, default="") or (now := compute_statement(books, month, now_s)) is None:
            continue
        owed = defaultdict(float, {line.site: line.bill for line in now.lines})
        for later in (each for each in closed if each >= month):
            for line in getattr(_closed(books, later), "lines", ()):
                owed[line.site] -= line.bill * (later == month)
                owed[line.site] -= sum(each.amount for each in line.corrections if each.month == month)
        for site, amount in owed.items():
            if round(amount, 2):
                reason = "; ".join(sorted(reasons))
                found[site].append(Correction(month=month, reason=reason, amount=round(amount, 2)))
    return found


def _with_corrections(statement: Statement, corrections: dict[str, list[Correction]]) -> Statement:
    lines = {line.site: line for line in statement.lines}
    nothing = dict.fromkeys(("load_kwh", "alone", "saving", "bill", "missing_hours"), 0.0)
    none = Credits(solar=0, use=0, battery=0, peak=0)
    for site, its_own in corrections.items():
        line = lines.get(site) or Line.model_validate(
            {"site": site, "name": site, "credits": none, **nothing}
        )
        lines[site] = line.model_copy(update={"corrections": its_own})
    named = sorted({(each.month, each.reason) for its_own in corrections.values() for each in its_own})
    notes = [*statement.notes, *(f"It carries a correction to {month}: {reason}." for month, reason in named)]
    return statement.model_copy(update={"lines": [lines[site] for site in sorted(lines)], "notes": notes})
