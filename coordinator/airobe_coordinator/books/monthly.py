"""One month's bills, as a pure function of the books' facts. What was not measured is left out, and said."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.books.reader import ROWS_A_READ, Books
from airobe_coordinator.books.rule.period import BillingPeriod
from airobe_coordinator.books.rule.statement import Statement, draw_up
from airobe_coordinator.books.schema import USED_KWH
from airobe_coordinator.books.terms import Calendar, Dated, SiteTerms
from airobe_core.battery import Fleet
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import Floats

SETTLING_S = 120  # a slot's last sample arrives within a minute of its end
# With more of the sites missing than this, a miss of the commitment says more about them than about the grid.
MOST_MISSING_SHARE = 0.1
_ROWS = "site_slots WHERE time >= ? AND time < ?"

Times = NDArray[np.int64]
SiteHistory = Dated[SiteTerms] | None  # None: its ratings are not known


@dataclass(frozen=True)
class _Metered:
    """Arrays are (site, slot), but for the load's total."""

    seconds: Floats
    demand_kw: Floats
    grid_kw: Floats
    crossed_kw: Floats
    load_kwh: Floats


def settled_s(slots: Slots, now_s: float) -> int:
    """Slots before this time are billed."""
    return slots.floor(now_s - SETTLING_S)


def month_span_s(calendar: Calendar, month: str) -> tuple[int, int]:
    """From local midnight on its first day to that on the next month's."""

    def midnight_s(day: date) -> int:
        slots = calendar.slots_at((day - date(1970, 1, 2)).days * DAY_S)
        return calendar.floor(slots.midnight(day))

    first = date.fromisoformat(f"{month}-01")
    return midnight_s(first), midnight_s((first + timedelta(days=31)).replace(day=1))


def compute_statement(books: Books, month: str, now_s: float) -> Statement | None:
    """Without corrections. None if no site has reported anything in that month."""
    calendar, span_s = books.calendar(), books.span_s()
    if span_s is None:
        return None
    month_s = month_span_s(calendar, month)
    start_s = max(month_s[0], span_s[0])
    end_s = min(month_s[1], span_s[1], calendar.floor(now_s - SETTLING_S))
    if not (reported := _sites_heard(books, start_s, end_s)):
        return None
    known, before_s = books.site_terms(), calendar.slots_at(start_s).day_start(start_s, -31)
    earlier = _sites_heard(books, before_s, start_s) | _sites_archived(books, before_s, start_s)
    sites = sorted(reported | {site for site in earlier & known.keys() if known[site].at(start_s).member})
    histories = [known.get(site) for site in sites]
    edges_s = calendar.edges_s(start_s, end_s)
    metered = _read_metered(books, sites, edges_s)
    due = _due(metered.seconds > 0, np.array([site in earlier for site in sites]), histories, edges_s[:-1])
    unrated = np.array([history is None for history in histories])
    # A battery whose ratings are not known cannot be replayed, so it counts as it ran.
    metered.demand_kw[unrated] = metered.grid_kw[unrated]
    period, gaps = _period(books, calendar, sites, histories, edges_s, metered, due)

    missing_s = np.maximum(due @ np.diff(edges_s) - metered.seconds.sum(axis=1), 0)
    missing_hours = np.round(missing_s / HOUR_S, 2)
    left = sum(history is None or not history.at(end_s - 1).member for history in histories)
    notes = {
        "The month is not complete, so these figures will change.": end_s < month_s[1],
        f"Readings are missing for {np.count_nonzero(missing_hours):,} of the sites, "
        f"{missing_hours.sum():,.2f} hours in all. Those hours are not billed, "
        "so the cost can differ from the supplier's invoice.": missing_hours.any(),
        **gaps,
        f"{left} of the sites left the community, and are billed for their time as members.": left,
    }
    names = {
        site: (history and history.at(end_s - 1).name) or site
        for site, history in zip(sites, histories, strict=True)
    }
    said = [note for note, applies in notes.items() if applies]
    return draw_up(period, names, calendar.at(start_s).currency, missing_hours.tolist(), said)


def _period(
    books: Books,
    calendar: Calendar,
    sites: list[str],
    histories: list[SiteHistory],
    edges_s: Times,
    metered: _Metered,
    due: NDArray[np.bool_],
) -> tuple[BillingPeriod, dict[str, bool]]:
    """Also the notes on what its terms lack."""
    start_s, end_s, hours = int(edges_s[0]), int(edges_s[-1]), np.diff(edges_s) / HOUR_S
    import_price, export_price, committed_kw = _read_slots(books, edges_s)
    unpriced = np.isnan(import_price + export_price)
    unsure = (due & (metered.seconds == 0)).sum(axis=0) > MOST_MISSING_SHARE * due.sum(axis=0)
    committed_kw[unsure] = np.nan
    fee, instant, has_market, shortfall, surplus = np.zeros((5, len(hours)))
    for first_s, last_s, terms in calendar.spans(start_s, end_s):
        span = slice(*np.searchsorted(edges_s, [first_s, last_s]))
        fee[span], instant[span] = terms.grid.sharing_fee, terms.grid.netting == "instant"
        if market := terms.market:
            has_market[span], shortfall[span], surplus[span] = (
                1,
                market.shortfall_penalty,
                market.surplus_penalty,
            )
    fleets = _fleets(histories, edges_s)
    period = BillingPeriod(
        slots=calendar.slots_at(start_s),
        start_s=start_s,
        hours=hours,
        fleets=fleets,
        start_kwh=_start_kwh(books, sites, fleets[0][1], start_s, calendar.floor(start_s - 1)),
        load_kwh=metered.load_kwh,
        net_kw=metered.demand_kw,
        grid_kw=metered.grid_kw,
        import_price=np.where(unpriced, 0, import_price),
        export_price=np.where(unpriced, 0, export_price),
        committed_kw=committed_kw,
        shortfall_penalty=shortfall,
        surplus_penalty=surplus,
        sharing_fee=fee,
        grid=calendar.at(start_s).grid,
        crossed_kw=metered.crossed_kw,
        community_crossed_kw=instant * _surely_crossed_kw(metered),
    )
    unpriced_h, unjudged_h = hours[unpriced].sum(), (has_market * hours)[np.isnan(committed_kw)].sum()
    return period, {
        f"No price is known for {unpriced_h:g} hours; their energy is not billed.": bool(unpriced_h),
        "The community's meter counts import and export apart. Within a slot, the sites' meters show only "
        "part of that, so the supplier's invoice can be higher.": bool(instant.any()) and len(sites) > 1,
        f"Penalties leave out {unjudged_h:g} hours that lack a commitment or too many readings.": bool(
            unjudged_h
        ),
    }


def _sites_heard(books: Books, start_s: int, end_s: int) -> set[str]:
    return set(books.columns(["DISTINCT site"], _ROWS, [start_s, end_s])[0])


def _sites_archived(books: Books, start_s: int, end_s: int) -> set[str]:
    return set(
        books.columns(["DISTINCT site"], "site_days WHERE time >= ? AND time < ?", [start_s, end_s])[0]
    )


def _read_slots(books: Books, edges_s: Times) -> Floats:
    names = ["time", "import_price", "export_price", "committed_kw"]
    stored = np.array(
        books.columns(names, "slots WHERE time >= ? AND time < ?", edges_s[[0, -1]].tolist()), float
    )
    stored, found = stored[:, np.isin(stored[0], edges_s)], np.full((3, len(edges_s) - 1), np.nan)
    found[:, np.searchsorted(edges_s, stored[0])] = stored[1:]
    return found


def _read_metered(books: Books, sites: list[str], edges_s: Times) -> _Metered:
    row_of, count = {site: row for row, site in enumerate(sites)}, len(edges_s) - 1
    found, load_kwh = np.zeros((4, len(sites), count)), np.zeros(len(sites))
    step = max(1, ROWS_A_READ // len(sites))
    for first in range(0, count, step):
        names, times_s, loads_kwh, *values = books.columns(
            ["site", "time", USED_KWH, "billed_s", "demand_kwh", "grid_kwh", "crossed_kwh"],
            f"{_ROWS} AND billed_s > 0",
            edges_s[[first, min(first + step, count)]].tolist(),
        )
        # A site's very first samples may have arrived since the sites were listed.
        rows = np.array([row_of.get(name, -1) for name in names], dtype=int)
        listed = rows >= 0
        columns = np.searchsorted(edges_s, times_s, "right") - 1
        for table, column in zip(found, np.array(values)[:, listed], strict=True):
            np.add.at(table, (rows[listed], columns[listed]), column)
        load_kwh += np.bincount(rows[listed], np.array(loads_kwh)[listed], len(sites))
    # Rounded far below a meter's resolution, so that the order in which samples were added shows nowhere.
    found = found.round(9)
    found[1:] /= np.diff(edges_s) / HOUR_S
    return _Metered(found[0], found[1], found[2], found[3], load_kwh.round(9))


def _due(
    heard: NDArray[np.bool_], joined_before: NDArray[np.bool_], histories: list[SiteHistory], times_s: Times
) -> NDArray[np.bool_]:
    """The slots in which each site should have reported: not before it joined, nor after it left."""
    joined = np.logical_or.accumulate(heard, axis=1) | joined_before[:, None]
    staying = np.logical_or.accumulate(heard[:, ::-1], axis=1)[:, ::-1]
    for row, history in zip(staying, histories, strict=True):
        if history:
            member = np.array([terms.member for terms in history.values])
            row[:] = member[np.maximum(np.searchsorted(history.times_s, times_s, "right") - 1, 0)]
    return np.asarray((joined & staying) | heard)


def _fleets(histories: list[SiteHistory], edges_s: Times) -> list[tuple[int, Fleet]]:
    changes_s = {time_s for history in histories if history for time_s in history.times_s}
    firsts = {int(np.searchsorted(edges_s, time_s)) for time_s in changes_s if time_s <= edges_s[-2]}
    return [
        (first, Fleet.of([history.at(edges_s[first]).battery if history else None for history in histories]))
        for first in sorted({0, *firsts})
    ]


def _start_kwh(books: Books, sites: list[str], fleet: Fleet, start_s: int, before_s: int) -> Floats:
    """What each battery held as the period began. If that is not known, it starts empty."""
    # The first slot's level less its charge is right but for the losses; the slot before overrides it.
    names, levels_kwh = books.columns(
        ["site", "kwh"],
        "(SELECT site, energy_kwh - battery_kwh * (time = ?1) AS kwh FROM site_slots "
        "WHERE time IN (?1, ?2) AND energy_kwh IS NOT NULL ORDER BY time DESC)",
        [start_s, before_s],
    )
    known = dict(zip(names, levels_kwh, strict=True))
    return np.asarray(np.clip([known.get(site, 0.0) for site in sites], fleet.min_kwh, fleet.capacity_kwh))


def _surely_crossed_kw(metered: _Metered) -> Floats:
    """What the community's meter must have counted both ways: one site's import that all the others' export
    cannot cover, or the reverse, beyond the slot's net exchange. It is exact for a single site."""
    imported_kw, exported_kw = (
        np.maximum(kw, 0) + metered.crossed_kw for kw in (metered.grid_kw, -metered.grid_kw)
    )
    least_import_kw = (imported_kw + exported_kw).max(axis=0) - exported_kw.sum(axis=0)
    return np.asarray(np.maximum(least_import_kw - np.maximum(metered.grid_kw.sum(axis=0), 0), 0))
