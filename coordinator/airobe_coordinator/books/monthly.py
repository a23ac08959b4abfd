"""The statement for a month of live operation. What was not measured is left out, and said."""

import re
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.books.reader import GRID_KWH, Books
from airobe_coordinator.books.rule.period import Period
from airobe_coordinator.books.rule.statement import Statement, draw_up
from airobe_coordinator.config import CommunitySettings
from airobe_core.battery import Fleet
from airobe_core.errors import InputError
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import Floats

SETTLING_S = 120  # a slot's last sample arrives within a minute of its end
# With more of the sites missing than this, a miss of the commitment says more about them than about the grid.
MOST_MISSING_SHARE = 0.1
_ROWS_A_READ = 50_000
_ROWS = "site_slots WHERE time >= ? AND time < ?"


@dataclass(frozen=True)
class _Metered:
    """Arrays are (site,) or (site, slot), with zeros where a slot was less than half metered."""

    seconds: Floats
    net_kw: Floats
    grid_kw: Floats
    load_kwh: Floats


def settled_s(slots: Slots, now_s: float) -> int:
    """Slots before this time are billed."""
    return slots.floor(now_s - SETTLING_S)


def billed_months(books: Books, now_s: float) -> list[str]:
    """Newest first."""
    first_s, end_s = books.span_s() or (0, 0)
    end_s = min(end_s, settled_s(books.slots, now_s))
    times_s = [*range(first_s, end_s, 27 * DAY_S), end_s - 1] if first_s < end_s else []
    return sorted({books.slots.month(time_s) for time_s in times_s}, reverse=True)


def monthly_statement(books: Books, settings: CommunitySettings, month: str, now_s: float) -> Statement:
    slots = settings.slots
    start_s, count, closed = _billed_span(books, month, now_s)
    members = books.descriptions()
    end_s = start_s + count * slots.seconds
    reported = _sites_heard(books, start_s, end_s)
    earlier = _sites_heard(books, start_s - 31 * DAY_S, start_s)
    if not reported:
        raise InputError(f"no site reported anything in {month}; choose another month")
    sites = sorted(reported | (earlier & members.keys()))
    described = [members.get(site) for site in sites]
    left = np.array([description is None for description in described])
    metered = _read_metered(books, sites, start_s, count)
    due = _membership(metered.seconds > 0, np.array([site in earlier for site in sites]), ~left)
    terms = books.table(["import_price", "export_price", "committed_kw"], "slots", start_s, count).columns
    unpriced = np.isnan(terms["import_price"] + terms["export_price"])
    unsure = (due & (metered.seconds == 0)).sum(axis=0) > MOST_MISSING_SHARE * due.sum(axis=0)
    fleet = Fleet.of([description.battery if description else None for description in described])
    # A battery whose ratings have left with its site cannot be replayed, so it counts as it ran.
    metered.net_kw[left] = metered.grid_kw[left]
    period = Period(
        slots=slots,
        start_s=start_s,
        fleet=fleet,
        start_kwh=_start_kwh(books, sites, fleet, start_s),
        load_kwh=metered.load_kwh,
        net_kw=metered.net_kw,
        grid_kw=metered.grid_kw,
        import_price=np.where(unpriced, 0, terms["import_price"]),
        export_price=np.where(unpriced, 0, terms["export_price"]),
        committed_kw=np.where(unsure, np.nan, terms["committed_kw"]),
        market=settings.market,
        peak_price_per_kw=settings.grid.peak_price_per_kw,
    )
    missing_s = np.maximum(due.sum(axis=1) * slots.seconds - metered.seconds.sum(axis=1), 0)
    missing_hours = np.round(missing_s / HOUR_S, 2)
    unjudged = np.isnan(period.committed_kw) & (settings.market is not None)
    notes = _notes(
        closed, missing_hours, unpriced.sum() * slots.hours, unjudged.sum() * slots.hours, left.sum()
    )
    names = {site: (d and d.name) or site for site, d in zip(sites, described, strict=True)}
    return draw_up(period, names, settings.currency, missing_hours.tolist(), notes)


def _billed_span(books: Books, month: str, now_s: float) -> tuple[int, int, bool]:
    """The first slot, the number of slots, and whether they reach the end of the month."""
    if not re.fullmatch(r"2[01][0-9]{2}-(0[1-9]|1[0-2])", month):
        raise InputError(f"{month[:20]!r} is not a month; write it as YYYY-MM, such as 2025-06")
    months, span_s = billed_months(books, now_s), books.span_s()
    if not span_s or month not in months:
        choice = f"choose from {months[-1]} to {months[0]}" if months else "no slot has been metered yet"
        raise InputError(f"there is nothing to bill for {month}; {choice}")
    slots, first = books.slots, date.fromisoformat(f"{month}-01")
    month_end_s = slots.floor(slots.midnight((first + timedelta(days=31)).replace(day=1)))
    start_s = max(slots.floor(slots.midnight(first)), slots.floor(span_s[0]))
    end_s = min(month_end_s, span_s[1], settled_s(slots, now_s))
    return start_s, slots.count(start_s, end_s), end_s == month_end_s


def _sites_heard(books: Books, start_s: int, end_s: int) -> set[str]:
    return set(books.columns(["DISTINCT site"], _ROWS, [start_s, end_s])[0])


def _read_metered(books: Books, sites: list[str], start_s: int, count: int) -> _Metered:
    slots, row_of = books.slots, {site: row for row, site in enumerate(sites)}
    found, load_kwh = np.zeros((3, len(sites), count)), np.zeros(len(sites))
    step = max(1, _ROWS_A_READ // len(sites))
    for first in range(0, count, step):
        bounds_s = [start_s + slot * slots.seconds for slot in (first, min(first + step, count))]
        names, times_s, loads_kwh, *values = books.columns(
            ["site", "time", "load_kwh", "metered_s", "load_kwh - pv_kwh", GRID_KWH],
            f"{_ROWS} AND metered_s >= ?",
            [*bounds_s, slots.seconds / 2],
        )
        # A site's very first samples may have arrived since the sites were listed.
        rows = np.array([row_of.get(name, -1) for name in names], dtype=int)
        listed = rows >= 0
        columns = (np.array(times_s, dtype=int) - start_s) // slots.seconds
        found[:, rows[listed], columns[listed]] = np.array(values)[:, listed]
        load_kwh += np.bincount(rows[listed], np.array(loads_kwh)[listed], len(sites))
    found[1:] /= slots.hours
    return _Metered(found[0], found[1], found[2], load_kwh)


def _membership(
    heard: NDArray[np.bool_], joined_before: NDArray[np.bool_], still_here: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The slots in which each site should have reported: not before it joined, nor after it left."""
    joined = np.logical_or.accumulate(heard, axis=1) | joined_before[:, None]
    staying = np.logical_or.accumulate(heard[:, ::-1], axis=1)[:, ::-1] | still_here[:, None]
    return np.asarray(joined & staying)


def _start_kwh(books: Books, sites: list[str], fleet: Fleet, start_s: int) -> Floats:
    """What each battery held as the period began. If that is not known, it starts empty."""
    step_s = books.slots.seconds
    # The first slot's level less its charge is right but for the losses; the slot before overrides it.
    names, levels_kwh = books.columns(
        ["site", "kwh"],
        "(SELECT site, energy_kwh - battery_kwh * (time = ?1) AS kwh FROM site_slots "
        "WHERE time IN (?1, ?2) AND energy_kwh IS NOT NULL ORDER BY time DESC)",
        [start_s, start_s - step_s],
    )
    known = dict(zip(names, levels_kwh, strict=True))
    return np.asarray(np.clip([known.get(site, 0.0) for site in sites], fleet.min_kwh, fleet.capacity_kwh))


def _notes(closed: bool, missing_hours: Floats, unpriced_h: float, unjudged_h: float, left: int) -> list[str]:
    gaps = (
        f"Readings are missing for {np.count_nonzero(missing_hours):,} of the sites, "
        f"{missing_hours.sum():,.2f} hours in all. Those hours are not billed, "
        "so the cost can differ from the supplier's invoice."
    )
    notes = {
        "The month is not complete, so these figures will change.": not closed,
        gaps: missing_hours.any(),
        f"No price is known for {unpriced_h:g} hours; their energy is not billed.": unpriced_h,
        f"Penalties leave out {unjudged_h:g} hours that lack a commitment or too many readings.": unjudged_h,
        f"{left} of the sites left the community. Their cost alone counts each battery as it ran.": left,
    }
    return [note for note, applies in notes.items() if applies]
