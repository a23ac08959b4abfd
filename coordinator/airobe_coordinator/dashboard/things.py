"""What each of a site's things is doing, and why, in words for its member."""

from typing import Any

import numpy as np

from airobe_coordinator.dashboard.snapshot import SiteState, Snapshot
from airobe_core.messages import Reading
from airobe_core.stores import LoadDescription
from airobe_core.timetable import Floats

RESTING_KW = 0.05
PRICE_STEP = 0.005  # less does not show in two decimals
_RUNNING = {"car": "Charging", "heater": "Heating"}


def things(snapshot: Snapshot, site: SiteState) -> list[dict[str, Any]]:
    """Its battery and its steered loads. A silent site has none."""
    if site.reading is None or site.description is None:
        return []
    reasons = _Reasons(snapshot, site, site.reading)
    battery = [reasons.battery()] if site.description.battery else []
    return [*battery, *map(reasons.load, site.description.loads)]


class _Reasons:
    """A reason is read off the plan: it names the plan's next move, and the prices now and then."""

    def __init__(self, snapshot: Snapshot, site: SiteState, reading: Reading) -> None:
        self._snapshot, self._site, self._reading = snapshot, site, reading
        schedule, self._slots = snapshot.schedule, snapshot.books.slots
        self._row = (
            schedule.outlook.sites.index(site.id) if schedule and site.id in schedule.steered else None
        )
        self._wishes = {(wish.kind, wish.load): wish for wish in reading.wishes}
        self._orders = {order.kind for order in snapshot.orders_on(site)}
        self._surplus_kw = (reading.pv_kw or 0) + reading.wind_kw - (reading.load_kw or 0)

    def battery(self) -> dict[str, Any]:
        reading, capacity_kwh = self._reading, self._site.capacity_kwh
        power_kw = reading.battery_kw or 0.0
        way = int(np.sign(power_kw)) if abs(power_kw) >= RESTING_KW else 0
        share = None if reading.energy_kwh is None or not capacity_kwh else reading.energy_kwh / capacity_kwh
        return {
            "id": None,
            "kind": "battery",
            "doing": ("Resting", "Charging", "Discharging")[way],
            "power_kw": abs(power_kw) if way else None,
            "status": None if share is None else f"{share:.0%} full",
            "why": self._battery_wish(way, share) or self._unplanned() or self._battery_plan(way, power_kw),
            "at_risk": False,
        }

    def load(self, load: LoadDescription) -> dict[str, Any]:
        seen = self._reading.loads.get(load.id)
        power_kw = seen.power_kw if seen and (seen.power_kw or 0) >= RESTING_KW else None
        can_run = bool(seen and seen.range_kw[1] > 0)
        why = "you asked for a boost" if ("boost", load.id) in self._wishes else self._unplanned()
        if why is None and seen and power_kw and seen.range_kw[0] > 0:
            why = "it cannot wait any longer"
        return {
            "id": load.id,
            "kind": load.kind,
            "doing": _RUNNING.get(load.kind, "Running") if power_kw else "Waiting" if can_run else "Off",
            "power_kw": power_kw,
            "status": seen and seen.status,
            "why": (why or self._load_plan(load, power_kw)) if power_kw or can_run else None,
            "at_risk": bool(seen and seen.at_risk),
        }

    def _unplanned(self) -> str | None:
        if self._reading.paused:
            return "you have paused all steering"
        if "pause" in self._orders:
            return "the operator has paused steering"
        if self._reading.mode == "shadow":
            return "it runs by itself, as your site only watches the plan"
        if self._reading.mode == "fallback" or self._row is None:
            return "there is no plan, so it serves your own site"
        return None

    def _battery_wish(self, way: int, share: float | None) -> str | None:
        if self._reading.paused:
            return None
        if ("charge", None) in self._wishes:
            return "you asked it to charge"
        if ("hold", None) in self._wishes and way < 1:
            return "you asked it to hold its charge"
        reserve = self._wishes.get(("reserve", None))
        if reserve and way >= 0 and share is not None and 100 * share <= (reserve.reserve_pct or 0) + 2:
            return f"you keep {reserve.reserve_pct:g}% in reserve"
        return None

    def _battery_plan(self, way: int, power_kw: float) -> str:
        assert self._snapshot.schedule and self._row is not None
        planned_kw = self._snapshot.schedule.battery_kw[self._row]
        if way < 0 and "limit" in self._orders:
            return "it helps to keep a limit on the grid"
        if way > 0:
            use = self._next(planned_kw < -RESTING_KW)
            if self._surplus_kw >= power_kw / 2:
                return "it stores your surplus" + (f" for {self._when(use)}" if use is not None else "")
            return self._compared(use, 1) or "it stores power for later"
        refill = self._next(planned_kw > RESTING_KW)
        if way < 0:
            return self._compared(refill, -1) or "it covers demand that would be bought from the grid"
        move = self._next(np.abs(planned_kw) > RESTING_KW)
        if move is None:
            return "no price ahead makes up for its losses"
        return self._waits(move, "charge" if move == refill else "discharge", -1 if move == refill else 1)

    def _load_plan(self, load: LoadDescription, power_kw: float | None) -> str | None:
        schedule = self._snapshot.schedule
        assert schedule
        keys = [(row, each.id) for row, each in schedule.situation.layout.loads]
        if (self._row, load.id) not in keys:
            return None
        planned_kw = schedule.load_kw[keys.index((self._row or 0, load.id))]
        if power_kw is None:
            start = self._next(planned_kw > RESTING_KW)
            return "it needs nothing for now" if start is None else self._waits(start, "start", -1)
        if self._surplus_kw >= power_kw / 2:
            return "it uses your surplus"
        return self._compared(self._next(planned_kw <= RESTING_KW), 1) or "this is its cheapest time"

    def _waits(self, period: int, move: str, way: int) -> str:
        compared = self._compared(period, way)
        return f"it waits to {move}, as {compared}" if compared else f"it will {move} at {self._when(period)}"

    def _next(self, wanted: Any) -> int | None:
        """The first period ahead that is wanted."""
        found = np.flatnonzero(wanted & (self._edges_s[:-1] > self._snapshot.time_s))
        return int(found[0]) if len(found) else None

    def _compared(self, period: int | None, way: int) -> str | None:
        """The import price now and then, if it goes this way."""
        assert self._snapshot.schedule
        prices = self._snapshot.schedule.situation.import_price
        now = min(
            max(int(np.searchsorted(self._edges_s, self._snapshot.time_s, "right")) - 1, 0), len(prices) - 1
        )
        if period is None or way * (prices[period] - prices[now]) < PRICE_STEP:
            return None
        unit = f"{self._snapshot.settings.currency}/kWh"
        return f"power costs {prices[now]:.2f} {unit} now, {prices[period]:.2f} at {self._when(period)}"

    def _when(self, period: int) -> str:
        then, now = (self._slots.local(time_s) for time_s in (self._edges_s[period], self._snapshot.time_s))
        return f"{then:%H:%M}" + ("" if then.date() == now.date() else " tomorrow")

    @property
    def _edges_s(self) -> Floats:
        assert self._snapshot.schedule
        return np.asarray(self._snapshot.schedule.situation.periods.edges_s)
