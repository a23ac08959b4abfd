"""The JSON documents of the API, which are also all that the live pages know."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby, islice
from typing import Any, TypeAlias

from airobe_coordinator.books.rule.statement import Line, Statement
from airobe_coordinator.control.orders import Order
from airobe_coordinator.dashboard.pages import name_order, series
from airobe_coordinator.dashboard.snapshot import STATES, SiteState, Snapshot
from airobe_coordinator.dashboard.things import things
from airobe_coordinator.dashboard.timeline import planned, timeline
from airobe_coordinator.feeds.estimate import PRICE_COLUMNS
from airobe_core.slots import HOUR_S, to_iso

Document: TypeAlias = dict[str, Any]

NAMES_SHOWN = 3
STEPS_SHOWN = KINDS_SHOWN = 5
RESTING_PER_HOUR = 0.002  # of the capacity: a battery that moves less than this is said to rest


def overview(snapshot: Snapshot, statement: Statement | None) -> Document:
    control = snapshot.settings.control
    return {
        **heading(snapshot),
        "strategy": control.strategy,
        "warnings": warnings(snapshot),
        "sites": snapshot.count_states(),
        "now": now(snapshot, snapshot.community_sites),
        "next": _next_steps(snapshot, None),
        "loads": _loads_by_kind(snapshot.community_sites),
        "guessed": sum(site.guessed for site in snapshot.community_sites),
        "orders": _orders(snapshot.orders_in_force),
        "risk": {"asked": control.asked_risk, "realised": snapshot.realised_risk} if control.plans else None,
        "savings": statement and _savings(statement.alone, statement.cost, statement.saving),
        "series": series(timeline(snapshot)),
    }


def site_list(snapshot: Snapshot, search: str, offset: int, limit: int) -> Document:
    """Those in trouble first."""
    wanted = search.strip().casefold()
    found = [
        site
        for site in snapshot.sites.values()
        if wanted == site.state or wanted in site.name.casefold() or wanted in site.id.casefold()
    ]
    found.sort(key=lambda site: (STATES.index(site.state), name_order(site.name), site.id))
    rows = [_identity(site) | _flows([site]) for site in found[offset : offset + limit]]
    return {"total": len(found), "sites": rows}


def site_page(snapshot: Snapshot, site: SiteState, statement: Statement | None) -> Document:
    lines: Iterable[Line] = statement.lines if statement else ()
    line = next((line for line in lines if line.site == site.id), None)
    return {
        **heading(snapshot),
        **_identity(site),
        "description": site.description and site.description.model_dump(),
        "now": now(snapshot, [site]) | {"shared_kw": _shared_kw(snapshot, site)},
        "things": things(snapshot, site),
        "wishes": [wish.model_dump(mode="json") for wish in site.reading.wishes] if site.reading else [],
        "orders": _orders(snapshot.orders_on(site)),
        "guessed": int(site.guessed),
        "next": _next_steps(snapshot, site),
        "savings": line and _savings(line.alone, line.bill, line.saving),
        "series": series(timeline(snapshot, site)),
    }


def member_page(snapshot: Snapshot, site: SiteState, statement: Statement | None) -> Document:
    """The site's page, and of the others only totals."""
    import_kw, export_kw = snapshot.traded_kw
    totals = {
        "sites": len(snapshot.community_sites),
        "grid_kw": round(import_kw - export_kw, 3),
        "shared_kw": round(min(import_kw, export_kw), 3),
        "saving": statement and statement.saving,
    }
    return site_page(snapshot, site, statement) | {"totals": totals}


def warnings(snapshot: Snapshot) -> list[str]:
    """All that needs an operator, in a few lines however many sites there are."""
    by_state: defaultdict[str, list[str]] = defaultdict(list)
    by_warning: defaultdict[str, list[str]] = defaultdict(list)
    for site in snapshot.sites.values():
        by_state[site.state].append(site.name)
        for warning in (*site.warnings, *_at_risk(site)):
            by_warning[warning].append(site.name)
    found = [] if snapshot.sites else ["no site has joined yet"]
    for state, words in (("silent", "silent"), ("fallback", "in fallback")):
        found += [f"{words}: {_some(by_state[state])}"] if by_state[state] else []
    commonest = sorted(by_warning.items(), key=lambda pair: (-len(pair[1]), pair[0]))
    found += [*snapshot.warnings, *(f"at {_some(names)}: {text}" for text, names in commonest[:NAMES_SHOWN])]
    return [*found, "more warnings are on the sites' pages"] if len(commonest) > NAMES_SHOWN else found


def now(snapshot: Snapshot, sites: Sequence[SiteState]) -> Document:
    start_s = snapshot.books.slots.floor(snapshot.time_s)
    prices = {name: float(snapshot.prices.values(name, start_s, 1)[0]) for name in PRICE_COLUMNS}
    return _flows(sites) | {name: None if math.isnan(price) else price for name, price in prices.items()}


def _flows(sites: Sequence[SiteState]) -> Document:
    """Sums over the sites that report a value, and null if none does."""
    readings = [site.reading for site in sites if site.reading]
    flows: Document = {}
    for name in ("load_kw", "pv_kw", "curtailed_kw", "battery_kw", "energy_kwh", "wind_kw", "steered_kw"):
        known = [value for reading in readings if (value := getattr(reading, name)) is not None]
        flows[name] = round(sum(known), 3) if known else None
    exchanges_kw = [kw for site in sites if (kw := site.grid_kw) is not None]
    flows["grid_kw"] = round(sum(exchanges_kw), 3) if exchanges_kw else None
    # A silent battery must not make the others look emptier than they are.
    gauged_kwh = sum(
        site.capacity_kwh for site in sites if site.reading and site.reading.energy_kwh is not None
    )
    flows["capacity_kwh"] = gauged_kwh or sum(site.capacity_kwh for site in sites)
    return flows


def _shared_kw(snapshot: Snapshot, site: SiteState) -> float | None:
    """The part of its exchange that neighbours take or give. All who export, or import, share alike."""
    if not (grid_kw := site.grid_kw):
        return grid_kw
    import_kw, export_kw = snapshot.traded_kw
    own_way_kw = max(import_kw if grid_kw > 0 else export_kw, abs(grid_kw))
    return round(abs(grid_kw) * min(import_kw, export_kw) / own_way_kw, 3)


def _loads_by_kind(sites: Sequence[SiteState]) -> list[Document]:
    powers_kw: defaultdict[str, list[float]] = defaultdict(list)
    for site in sites:
        for load in site.description.loads if site.description else ():
            seen = site.reading.loads.get(load.id) if site.reading else None
            powers_kw[load.kind].append((seen.power_kw if seen else None) or 0.0)
    return [
        {
            "kind": kind,
            "count": len(kw),
            "running": sum(each > 0.05 for each in kw),
            "power_kw": round(sum(kw), 3),
        }
        for kind, kw in sorted(powers_kw.items())[:KINDS_SHOWN]
    ]


def _at_risk(site: SiteState) -> list[str]:
    loads = site.reading.loads if site.reading else {}
    return [f"{load} will not be ready in time" for load, seen in loads.items() if seen.at_risk]


def _orders(orders: Sequence[Order]) -> list[Document]:
    return [order.model_dump(mode="json", exclude={"by"}) for order in orders]


def _next_steps(snapshot: Snapshot, site: SiteState | None) -> list[Document]:
    """The plan from now on, as stretches of charging, resting and discharging."""
    slots, plan = snapshot.books.slots, planned(snapshot, site)
    ahead = plan.between(slots.floor(snapshot.time_s), plan.end_s)
    if not len(ahead):
        return []
    sites = [site] if site else snapshot.community_sites
    least_kw = RESTING_PER_HOUR * sum(each.capacity_kwh for each in sites)
    powers = zip(ahead.times_s.tolist(), ahead.columns["planned_battery_kw"].tolist(), strict=True)
    stretches = groupby(
        powers,
        lambda slot: "charge" if slot[1] > least_kw else "discharge" if slot[1] < -least_kw else "rest",
    )
    steps = []
    for action, stretch in islice(stretches, STEPS_SHOWN):
        times_s, powers_kw = zip(*stretch, strict=True)
        span = {"start": to_iso(times_s[0]), "end": to_iso(times_s[-1] + slots.seconds)}
        elapsed_hours = max(snapshot.time_s - times_s[0], 0) / HOUR_S  # of the running slot
        energy_kwh = abs(sum(powers_kw) * slots.hours - powers_kw[0] * elapsed_hours)
        steps.append({"action": action, **span, "energy_kwh": round(energy_kwh, 3)})
    return steps


def heading(snapshot: Snapshot) -> Document:
    """What every page shows at its top."""
    named = snapshot.settings.model_dump(include={"community", "timezone", "currency"})
    return {"time": to_iso(snapshot.time_s), **named}


def _identity(site: SiteState) -> Document:
    heard = None if site.heard_s is None else to_iso(site.heard_s)
    return {"id": site.id, "name": site.name, "state": site.state, "heard": heard, "warnings": site.warnings}


def _savings(alone: float, bill: float, saving: float) -> Document:
    return {"alone": alone, "bill": bill, "saving": saving}


def _some(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(sorted(names, key=name_order)[:NAMES_SHOWN]) + more
