"""The member's wishes that are in force, and what they allow the battery."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from airobe_core.battery import Battery
from airobe_core.database import Database
from airobe_core.fields import LARGEST, Model
from airobe_core.slots import HOUR_S
from airobe_core.stores import BatteryBounds
from airobe_core.timetable import Floats
from airobe_core.wishes import MAX_WISHES, Wish, WishKind

log = logging.getLogger(__name__)

RESERVE_BAND_SHARE = 0.02  # of the capacity, either side of the reserve, so that the battery does not hunt
FULL_SHARE = 0.99
_RIVALS = {"hold": "charge", "charge": "hold", "boost": "ready", "ready": "boost"}


class _Kept(Model):
    wishes: list[Wish]


class WishBook:
    """It survives restarts. `changes` counts up whenever a wish begins or ends."""

    def __init__(
        self, database: Database, battery: Battery | None, loads: Mapping[str, frozenset[str]]
    ) -> None:
        """`loads` has the kinds of wish that each steered load takes."""
        self._database, self._battery, self._loads = database, battery, loads
        self.wishes = kept.wishes if (kept := database.load("wishes", _Kept)) else []
        self.changes = 0
        self.refusal: tuple[float, str] | None = None

    def hear(self, wish: Wish, now_s: float) -> None:
        """Take a wish, or note why not."""
        takers = [
            load for load, kinds in self._loads.items() if wish.kind in kinds and wish.load in (None, load)
        ]
        for_load, reason = wish.kind in ("ready", "boost"), None
        if for_load and len(takers) != 1:
            reason = "name the load that it is for" if takers else "the site has no such load"
        elif wish.kind in ("hold", "charge", "reserve") and not self._battery:
            reason = "the site has no battery"
        elif not wish.cancel and wish.until is not None and wish.until <= now_s:
            reason = "its end has passed"
        self.refusal = (now_s, f"the wish to {wish.kind} was not taken: {reason}") if reason else None
        if self.refusal:
            return
        wish = wish.model_copy(update={"time": now_s, "load": takers[0] if for_load else None})
        replaced = (wish.kind, None if wish.cancel else _RIVALS.get(wish.kind))
        kept = [each for each in self.wishes if each.kind not in replaced or each.load != wish.load]
        log.info("%r %s the wish %s", wish.by, "cancelled" if wish.cancel else "set", wish.kind)
        self._keep(kept if wish.cancel else [*kept, wish][-MAX_WISHES:])

    def expire(self, now_s: float) -> None:
        """Drop the wishes whose end has come."""
        if any(wish.until is not None and wish.until <= now_s for wish in self.wishes):
            self._keep([wish for wish in self.wishes if wish.until is None or wish.until > now_s])

    def fulfil(self, wish: Wish) -> None:
        """Drop a wish that has been met."""
        self._keep([each for each in self.wishes if each is not wish])

    def get(self, kind: WishKind, load: str | None = None) -> Wish | None:
        """The wish of that kind, if it is in force."""
        return next((wish for wish in self.wishes if wish.kind == kind and wish.load == load), None)

    def lowest_battery_kw(self, energy_kwh: float | None) -> float:
        """The lowest power that the member allows now."""
        lowest_kw = -math.inf
        if self.wishes and (battery := self._battery) and energy_kwh is not None:
            reserve_kwh, band_kwh = self._reserve_kwh(), RESERVE_BAND_SHARE * battery.capacity_kwh
            if (
                self.get("hold")
                or self.get("charge")
                or (reserve_kwh and energy_kwh <= reserve_kwh + band_kwh)
            ):
                lowest_kw = 0.0
            charging = self.get("charge") and energy_kwh < FULL_SHARE * battery.capacity_kwh
            if charging or energy_kwh < reserve_kwh - band_kwh:
                lowest_kw = battery.max_charge_kw
        return lowest_kw

    def battery_bounds(self, starts_s: Floats) -> BatteryBounds | None:
        """The same for the slots that start at these times."""
        reserve, hold, charge = (self.get(kind) for kind in ("reserve", "hold", "charge"))
        if not self._battery or not (reserve or hold or charge):
            return None

        def during(wish: Wish | None, value: float, else_value: float) -> list[float]:
            lasting = int(np.count_nonzero(starts_s < (wish.until or math.inf))) if wish else 0
            return [value] * lasting + [else_value] * (lasting < len(starts_s))

        lowest_kw = during(hold or charge, self._battery.max_charge_kw if charge else 0.0, -LARGEST)
        return BatteryBounds(min_kwh=during(reserve, self._reserve_kwh(), 0.0), lowest_kw=lowest_kw)

    def warning(self, now_s: float) -> str | None:
        """Why the last wish was not taken, for a while."""
        return self.refusal[1] if self.refusal and abs(now_s - self.refusal[0]) < HOUR_S / 4 else None

    def _reserve_kwh(self) -> float:
        wish = self.get("reserve")
        return (wish.reserve_pct or 0) / 100 * self._battery.capacity_kwh if wish and self._battery else 0.0

    def _keep(self, wishes: list[Wish]) -> None:
        self.wishes, self.changes = wishes, self.changes + 1
        self._database.save("wishes", _Kept(wishes=wishes))
