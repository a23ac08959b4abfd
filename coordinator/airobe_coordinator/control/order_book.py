"""The operator's orders as they are kept: placed, cancelled, and judged by what the meters showed."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control.layout import Layout
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.present import Present
from airobe_coordinator.members.journal import Change, Journal
from airobe_coordinator.members.roster import Roster
from airobe_core.database import Database
from airobe_core.errors import InputError
from airobe_core.fields import Model, Time
from airobe_core.slots import HOUR_S
from airobe_core.timetable import Floats

MOST_STANDING, MOST_ENDED = 200, 100
SAVE_EVERY_S = 60  # of the running slot's tallies, so that a crash hides little of an overrun
LEEWAY_KW, LEEWAY_SHARE = 0.1, 0.02  # of a limit: what meters and inverters are good to


class Outcome(Model):
    """What a node exchanged under a limit, as the means of slots, which a grid operator's meter counts."""

    highest_import_kw: float = 0.0
    highest_export_kw: float = 0.0
    over_kwh: float = 0.0
    measured_seconds: float = 0.0  # in which every site below the node reported
    met: bool = True


class Entry(Model):
    """An order and what became of it."""

    order: Order
    cancelled: Time | None = None
    outcome: Outcome | None = None

    def stands(self, now_s: float) -> bool:
        """Whether it is in force or still to come."""
        return self.cancelled is None and (self.order.end is None or now_s < self.order.end)


@dataclass
class _Tally:
    """Of one order in the running slot."""

    kwh: float = 0.0
    seconds: float = 0.0
    measured_seconds: float = 0.0


class _Kept(Model):
    entries: tuple[Entry, ...] = ()
    last_id: int = 0
    tallies: dict[int, _Tally] = {}
    tallied_s: float = 0.0


class OrderBook:
    """It survives restarts. Its methods raise InputError for an order that cannot be taken."""

    def __init__(
        self, database: Database, settings: CommunitySettings, roster: Roster, journal: Journal
    ) -> None:
        self._database, self._settings, self._roster, self._journal = database, settings, roster, journal
        self._slots = settings.slots
        self._kept = database.load("orders", _Kept) or _Kept()
        self._tallies = dict(self._kept.tallies)
        self._watched: tuple[object, float] = (None, self._kept.tallied_s)  # the last readings and their time

    @property
    def entries(self) -> tuple[Entry, ...]:
        """Oldest first."""
        return self._kept.entries

    def standing(self, now_s: float) -> tuple[Order, ...]:
        return tuple(entry.order for entry in self.entries if entry.stands(now_s))

    def checked(self, order: Order, now_s: float) -> Order:
        """The order as it would be placed now."""
        if order.site is not None and order.site not in self._roster.sites:
            raise InputError(f"site: there is no site {order.site!r}; the dashboard lists them")
        if order.feeder is not None and order.feeder not in [feeder.id for feeder in self._settings.feeders]:
            raise InputError(f"feeder: there is no feeder {order.feeder!r}; add it under [[feeders]]")
        if order.kind == "limit" and not self._settings.control.plans:
            raise InputError("a limit needs a strategy that plans; set control.strategy to adaptive")
        if order.end is not None and order.end <= now_s:
            raise InputError(
                f"end: it has passed, as it is now {self._journal.moment(now_s)}; give a later one"
            )
        return order.model_copy(update={"start": max(order.start, now_s), "id": self._kept.last_id + 1})

    def place(self, order: Order, now_s: float) -> Order:
        """Returns it with its id. One that stands already is not placed again, as messages may come twice."""
        order, standing = self.checked(order, now_s), self.standing(now_s)
        for other in standing:
            if order == other.model_copy(update={"start": max(other.start, now_s), "id": order.id}):
                return other
        if len(standing) >= MOST_STANDING:
            raise InputError(f"{MOST_STANDING} orders stand already; cancel some")
        dropped = {entry.order.id for entry in [e for e in self.entries if not e.stands(now_s)][:-MOST_ENDED]}
        kept = [entry for entry in self.entries if entry.order.id not in dropped]
        self._keep([*kept, Entry(order=order)], order.id)
        self._journal.note(Change(now_s, None, order.by, f"placed order {order.id}: {self._words(order)}"))
        return order

    def cancel(self, order_id: int, by: str, now_s: float) -> Order:
        entry = next((each for each in self.entries if each.order.id == order_id), None)
        if entry is None or not entry.stands(now_s):
            raise InputError(f"id: no order {order_id} stands; list the orders to see which do")
        cancelled = entry.model_copy(update={"cancelled": now_s})
        self._keep([cancelled if each is entry else each for each in self.entries])
        self._journal.note(Change(now_s, None, by, f"cancelled order {order_id}: {self._words(entry.order)}"))
        return entry.order

    def watch(self, seen: tuple[Layout, Present] | None, now_s: float) -> None:
        """Count the controller's latest readings for the time since those before."""
        last, since_s = self._watched
        if seen is None or seen is last:
            return
        self._watched, control = (seen, now_s), self._settings.control
        if last and 0 < now_s - since_s <= 2 * max(control.reading_max_age_seconds, control.balance_seconds):
            self._count(*seen, since_s, now_s)
        standing = {order.id for order in self.standing(now_s)} if self._tallies else set()
        slot_ended = self._slots.floor(now_s) != self._slots.floor(since_s)
        due = {key: self._tallies.pop(key) for key in [*self._tallies] if slot_ended or key not in standing}
        if due:
            self._keep([_judged(e, due[e.order.id]) if e.order.id in due else e for e in self.entries])
        elif abs(now_s - self._kept.tallied_s) >= SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        """What has been counted in the running slot."""
        if self._tallies:
            self._keep(list(self.entries))

    def _count(self, layout: Layout, present: Present, since_s: float, now_s: float) -> None:
        sums = None
        for entry in self.entries:
            order = entry.order
            seconds = min(now_s, order.end or now_s, entry.cancelled or now_s) - max(since_s, order.start)
            if order.kind == "limit" and seconds > 0 and (node := layout.node_of(order)) is not None:
                sums = exchanges_kw(layout, present) if sums is None else sums
                tally = self._tallies.setdefault(order.id, _Tally())
                tally.kwh += float(sums[0][node]) * seconds / HOUR_S
                tally.seconds += seconds
                tally.measured_seconds += 0.0 if sums[1][node] else seconds

    def _words(self, order: Order) -> str:
        node = f"site {order.site}" if order.site else f"feeder {order.feeder}" if order.feeder else None
        limits = {"import": order.import_limit_kw, "export": order.export_limit_kw}
        most = " and ".join(f"{kw:g} kW of {way}" for way, kw in limits.items() if kw is not None)
        end = f" until {self._journal.moment(order.end)}" if order.end else ""
        what = f"{order.kind} {node or 'the community'}{f' to {most}' if most else ''}"
        return f"{what} from {self._journal.moment(order.start)}{end}"

    def _keep(self, entries: list[Entry], last_id: int | None = None) -> None:
        self._kept = _Kept(
            entries=tuple(entries),
            last_id=last_id or self._kept.last_id,
            tallies=self._tallies,
            tallied_s=self._watched[1],
        )
        self._database.save("orders", self._kept)


def exchanges_kw(layout: Layout, present: Present) -> tuple[Floats, Floats]:
    """For each node: the exchange of the sites below it that report, and how many do not."""
    sums = layout.below(np.column_stack([np.nan_to_num(present.grid_kw), np.isnan(present.grid_kw)]))
    return sums[:, 0], sums[:, 1]


def beyond(power_kw: float, limit_kw: float | None) -> bool:
    """Whether a power is over a limit by more than can be measured."""
    return limit_kw is not None and power_kw > limit_kw + max(LEEWAY_KW, LEEWAY_SHARE * limit_kw)


def _judged(entry: Entry, tally: _Tally) -> Entry:
    order, so_far, hours = entry.order, entry.outcome or Outcome(), tally.seconds / HOUR_S
    mean_kw = tally.kwh / hours
    ways = ((mean_kw, order.import_limit_kw), (-mean_kw, order.export_limit_kw))
    over_kw = sum(kw - limit_kw for kw, limit_kw in ways if limit_kw is not None and beyond(kw, limit_kw))
    outcome = Outcome(
        highest_import_kw=round(max(so_far.highest_import_kw, mean_kw), 3),
        highest_export_kw=round(max(so_far.highest_export_kw, -mean_kw), 3),
        over_kwh=round(so_far.over_kwh + over_kw * hours, 3),
        measured_seconds=so_far.measured_seconds + tally.measured_seconds,
        met=so_far.met and not over_kw,
    )
    return entry.model_copy(update={"outcome": outcome})
