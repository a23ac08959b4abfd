"""One site's energy and money by day, month and year."""

from collections import defaultdict
from typing import Any

import numpy as np

from airobe_coordinator.books.closing import billed_months
from airobe_coordinator.books.reader import Books
from airobe_coordinator.books.schema import EXPORT_KWH, GENERATED_KWH, IMPORT_KWH, USED_KWH
from airobe_coordinator.dashboard.snapshot import Snapshot
from airobe_coordinator.dashboard.statements import Bill, Statements
from airobe_core.timetable import Floats

DAYS_SHOWN = 31
_ENERGIES = ("used_kwh", "generated_kwh", "import_kwh", "export_kwh")
# By way of `slots`, as `site_slots` is ordered by time and would be read whole.
_OWN_SLOTS = """(SELECT time AS slot, import_price, export_price FROM slots)
CROSS JOIN site_slots ON time = slot AND site = ?"""


def history(snapshot: Snapshot, site: str, statements: Statements) -> dict[str, list[dict[str, Any]]]:
    """Newest first. Only a month has a bill, so a day has what its exchange comes to at the tariff."""
    days, months = _days(snapshot.books, site), billed_months(snapshot.books, snapshot.time_s)
    bills = {month: bill for month in months if (bill := statements.bills(snapshot, month).get(site))}
    by_day = [
        {"period": day, **_energies(sums), "at_tariff": None if np.isnan(sums[-1]) else round(sums[-1], 2)}
        for day, sums in sorted(days.items(), reverse=True)[:DAYS_SHOWN]
    ]
    return {"days": by_day, "months": _summed(days, bills, len("2025-06")), "years": _summed(days, bills, 4)}


def _days(books: Books, site: str) -> dict[str, Floats]:
    """The four energies and the money, by local day. An archived day has no prices."""
    money = f"({IMPORT_KWH}) * import_price - ({EXPORT_KWH}) * export_price"
    archived = ["time", "load_kwh", "generated_kwh", "import_kwh", "export_kwh", "NULL"]
    days = defaultdict[str, Floats](lambda: np.zeros(len(_ENERGIES) + 1))
    for times_s, *values in (
        books.columns(["time", USED_KWH, GENERATED_KWH, IMPORT_KWH, EXPORT_KWH, money], _OWN_SLOTS, [site]),
        books.columns(archived, "site_days WHERE site = ?", [site]),
    ):
        for time_s, row in zip(times_s, np.array(values, float).T, strict=True):
            days[books.slots.local(time_s).date().isoformat()] += row
    return days


def _summed(days: dict[str, Floats], bills: dict[str, Bill], length: int) -> list[dict[str, Any]]:
    """Over the periods that are named by so many characters of a date."""
    rows = []
    for period in sorted({key[:length] for key in (*days, *bills)}, reverse=True):
        sums = sum(
            (each for day, each in days.items() if day.startswith(period)), np.zeros(len(_ENERGIES) + 1)
        )
        own = [bill for month, bill in bills.items() if month.startswith(period)]
        money = {
            key: round(sum(getattr(bill, key) for bill in own), 2) if own else None
            for key in ("saving", "due")
        }
        closed = bool(own) and all(bill.closed for bill in own)
        rows.append({"period": period, **_energies(sums), **money, "closed": closed})
    return rows


def _energies(sums: Floats) -> dict[str, float | None]:
    kwh = dict(zip(_ENERGIES, np.nan_to_num(sums).round(2).tolist(), strict=False))
    own_share = round(max(1 - kwh["import_kwh"] / kwh["used_kwh"], 0), 3) if kwh["used_kwh"] > 0 else None
    return {**kwh, "self_sufficiency": own_share}
