"""The community's control logic. It takes messages, prices, weather and the time; it opens no socket."""

from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np

from airobe_coordinator.books.intake import Intake, Record
from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control.controller import Controller
from airobe_coordinator.control.order_book import OrderBook
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.preview import Preview
from airobe_coordinator.members import gaps, roster
from airobe_coordinator.members.gate import Gate
from airobe_coordinator.members.journal import Journal
from airobe_coordinator.members.silence import listed
from airobe_coordinator.standby.election import LeaderElection
from airobe_coordinator.state import open_state
from airobe_coordinator.weather.broadcaster import WeatherBroadcaster
from airobe_core import messages as m
from airobe_core.errors import InputError, RunError
from airobe_core.timetable import TimeTable
from airobe_core.topics import Envelope, Packet, Topics
from airobe_core.wishes import Wish

SANDBOX_FOLDER = "simulated"
PRICE_COLUMNS = ("import_price", "export_price")
PRICE_DAYS = (35, 3)  # held in memory, before and after now; estimates of late prices draw on the past ones


class Coordinator:
    """One community's members, books and control."""

    def __init__(
        self,
        settings: CommunitySettings,
        state_dir: Path | None,
        now_s: float,
        record: Record | None = None,
        executor: Executor | None = None,
        *,
        planning: Executor | None = None,
        standby: bool = False,
        view: roster.Roster | None = None,
    ) -> None:
        """Without a folder nothing is kept. With an executor, weather types are fitted there; with
        `planning`, plans are made there, and a later step adopts them.

        A `standby` leads only while no other coordinator does. Given a `view` of another coordinator's
        roster, it plans and keeps books for that view's members.
        """
        self.settings = settings
        self.slots = settings.slots
        self.topics = Topics(settings.community)
        self._database = database = open_state(state_dir)
        self.roster = view or roster.Roster(database, settings)
        self.ledger = Ledger(database, settings, now_s)
        self._is_view, self._now_s = view is not None, now_s
        self.election = LeaderElection(database, now_s, standby)
        self.weather = WeatherBroadcaster(self.slots, database, executor)
        self.controller = Controller(settings, self.roster, self.ledger, record, now_s, planning)
        self.journal = Journal(database, self.slots)
        self.orders = OrderBook(database, settings, self.roster, self.journal)
        self._wishes: list[Envelope] = []  # to pass on with the next step
        self._gate = Gate(self.topics, self.roster)
        self._intake = Intake(self.roster, self.ledger, record)
        self._gaps = gaps.GapFinder(database)
        self._state_dir, self._record = state_dir, record
        self._sandbox: Coordinator | None = None  # plans and books for the simulated sites, once there is one
        self._resend_weather = True
        self._prices_day_s = self.slots.day_start(now_s)
        self.prices = self._known_prices(now_s)

    @property
    def shown(self) -> "Coordinator":
        """Whose plan and books the dashboard shows: the simulated sites' only while there is no real one."""
        sandbox = self._sandbox
        return sandbox if sandbox and not self.roster.members() and sandbox.roster.members() else self

    def reconnected(self) -> None:
        """The broker may have forgotten its retained messages."""
        self._resend_weather = True
        self.election.beat_now()

    def hear_packet(self, packet: Packet, now_s: float) -> None:
        envelope = self._gate.admit(packet, now_s)
        if envelope and not (packet.retain and type(envelope.message) is Wish):  # agents ignore a kept one
            self.hear(envelope, now_s)

    def hear(self, envelope: Envelope, now_s: float) -> None:
        self._now_s = now_s
        site, message = envelope
        # By exact type, as pydantic makes each isinstance slow.
        if site is None:
            if type(message) is m.CoordinatorStatus:
                self.election.hear(message, now_s)
        elif type(message) is m.Telemetry:
            if not self.election.standing_by(now_s):
                member = self.roster.sites.get(site)
                keeper = self._open_sandbox(now_s) if member and member.simulated else self
                keeper._intake.hear(site, message, now_s)
                self._gaps.hear(site, message)
        elif type(message) is Wish:
            if site in self.roster.sites:
                self.journal.note_wish(site, message, now_s)
        else:
            self.roster.hear(site, message, now_s)

    def pass_on(self, site_id: str, wish: Wish, now_s: float) -> None:
        """Send a member's wish to its agent. It is logged when the broker brings it back, like any other."""
        site = self.roster.sites.get(site_id)
        if site is None or self.roster.live_reading(site, now_s) is None:
            raise RunError("your site is not connected, so it cannot be told; check its agent and network")
        if not wish.cancel and wish.until is not None and wish.until <= now_s:
            raise InputError("that time has passed; choose a later one")
        self._wishes.append(Envelope(site_id, wish))

    def preview(self, order: Order, now_s: float) -> Future[Preview]:
        """What a limit would do. Nothing is placed."""
        if order.kind != "limit":
            raise InputError("kind: only a limit has a preview")
        return self.shown.controller.preview(self.orders.checked(order, now_s), self.shown.prices, now_s)

    def update_prices(self, news: TimeTable, now_s: float) -> None:
        if self._sandbox:
            self._sandbox.update_prices(news, now_s)
        columns = {name: news.columns[name] for name in PRICE_COLUMNS}
        self.ledger.set_prices(news, now_s)
        merged = self.prices.overlaid(TimeTable(news.start_s, news.step_s, columns))
        self._adopt_prices(merged.between(self.prices.start_s, self.prices.end_s))

    def announce(self, now_s: float) -> list[Envelope]:
        """The broadcasts that are due: the heartbeat and the weather."""
        if self.election.standing_by(now_s):
            return []
        due: list[m.Message] = [*self.election.heartbeat(now_s)]
        if self.settings.control.plans:
            due += self.weather.messages(now_s, everything=self._resend_weather)
            self._resend_weather = False
        return [Envelope(None, message) for message in due]

    def step(self, now_s: float) -> list[Envelope]:
        """Save what has come in, and plan or balance if it is time. Call it as often as you like."""
        wishes, self._wishes = self._wishes, []
        if self.election.standing_by(now_s):
            self.journal.save()
            return wishes
        self._now_s = now_s
        receipts = self.confirm()
        if self.orders.entries:
            self.controller.orders = self.orders.standing(now_s)
        if self.roster.has_heard_simulated:
            self._open_sandbox(now_s).controller.orders = self.controller.orders
            receipts += self._open_sandbox(now_s).step(now_s)
        if (day_s := self.slots.day_start(now_s)) != self._prices_day_s:
            self._prices_day_s = day_s
            self.prices = self._known_prices(now_s).overlaid(self.prices).between(*self._price_span(now_s))
        setpoints = self.controller.step(self.prices, now_s)
        self.orders.watch(self.shown.controller.present, now_s)
        return [*wishes, *setpoints, *receipts]

    def confirm(self) -> list[Envelope]:
        """Only the saving: receipts for the telemetry that is now on disk."""
        self.roster.save()
        self.journal.save()
        if self.roster.changed and not self._is_view:
            self._enrol()
        receipts = [*self._intake.flush(), *(self._sandbox._intake.flush() if self._sandbox else ())]
        # A standby's books need not be whole: the main coordinator fetches what it missed.
        return self._gaps.review(receipts, ask=not self.election.is_standby)

    def why_unready(self, now_s: float) -> str | None:
        """What keeps it from steering the sites, apart from the broker."""
        if self.election.standing_by(now_s):
            return "it stands by for another coordinator"
        if not self.settings.control.plans:
            return None
        shown = self.shown
        if not shown.roster.members():
            return "there is no plan, as no site has joined"
        outlook = shown.controller.schedule and shown.controller.schedule.outlook
        # At midnight a day's plan may end before the forecasts for the next are in.
        grace_s = self.settings.control.forecast_deadline_seconds + self.slots.seconds
        if not outlook or now_s > outlook.start_s + len(outlook) * outlook.step_s + grace_s:
            return "there is no plan for this time"
        return None

    def warnings(self, now_s: float) -> list[str]:
        """What is wrong with the community as a whole; `Roster.warnings` has each site's trouble."""
        found = [*self.election.warnings(now_s), *self._database.warnings, *self.weather.warnings]
        if self._sandbox and (simulated := [site.id for site in self._sandbox.roster.members()]):
            found.append(f"simulated, so planned apart and not billed: {listed(simulated)}")
        if np.isnan(self.prices.columns["import_price"]).all():
            found.append("no price is known, so batteries only even out the community's own demand")
        elif np.isnan(self.prices.values("import_price", self.slots.floor(now_s), 1)[0]):
            found.append("prices are late: the plan runs on estimated prices")
        if (own := self.controller.scheduler.own) and (warning := own.code.warning):
            found.append(warning)
        if schedule := self.controller.schedule:
            if schedule.plan.failure:
                found.append(f"the solver failed, and a safe plan is in use: {schedule.plan.failure}")
            found += schedule.troubles()[:3]
        return found

    def close(self) -> None:
        self.controller.scheduler.close()
        self.orders.save()
        self.journal.save()
        self._database.close()
        if self._sandbox:
            self._sandbox.close()

    def _enrol(self) -> None:
        """Tell the books of new ratings and departures. A simulated site is no member of the real books."""
        changed = {site_id: self.roster.sites.get(site_id) for site_id in self.roster.changed}
        self.roster.changed.clear()
        sandbox = [self._open_sandbox(self._now_s)] if self.roster.has_heard_simulated else []
        for keeper in (self, *sandbox):
            ratings = {
                site_id: site.description if site and site.simulated == (keeper is not self) else None
                for site_id, site in changed.items()
            }
            keeper.ledger.enrol(ratings, self._now_s)

    def _open_sandbox(self, now_s: float) -> "Coordinator":
        """A coordinator with state of its own, so that invented load moves no real battery, bill or risk."""
        if self._sandbox is None:
            state_dir = self._state_dir and self._state_dir / SANDBOX_FOLDER
            record = self._record_simulated if self._record else None
            view = self.roster.simulated_view()
            self._sandbox = Coordinator(self.settings, state_dir, now_s, record, view=view)
            self._sandbox.update_prices(self.prices, now_s)
        return self._sandbox

    def _record_simulated(self, lines: list[str]) -> bool:
        """Points without a site are the community's, which the simulated sites are only when alone."""
        if self.roster.members():
            lines = [line for line in lines if ",site=" in line]
        return not lines or (self._record is not None and self._record(lines))

    def _price_span(self, now_s: float) -> tuple[int, int]:
        return self.slots.day_start(now_s, -PRICE_DAYS[0]), self.slots.day_start(now_s, PRICE_DAYS[1])

    def _known_prices(self, now_s: float) -> TimeTable:
        start_s, end_s = self._price_span(now_s)
        noted = self.ledger.noted(start_s, self.slots.count(start_s, end_s))
        return TimeTable(start_s, noted.step_s, {name: noted.columns[name] for name in PRICE_COLUMNS})

    def _adopt_prices(self, prices: TimeTable) -> None:
        """A new table makes the controller plan again, so an equal one is not taken."""
        old, new = self.prices.columns, prices.columns
        if not all(np.array_equal(old[name], new[name], equal_nan=True) for name in PRICE_COLUMNS):
            self.prices = prices
