"""Joins the coordinator to the broker, its feeds, InfluxDB, the dashboard and the wall clock."""

import gc
import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

from airobe_coordinator.alerts.service import Alerts
from airobe_coordinator.books.compaction import compact
from airobe_coordinator.config import CoordinatorConfig
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.daemon.order_topics import OrderTopics
from airobe_coordinator.daemon.services import Services
from airobe_coordinator.feeds.feeds import Feeds
from airobe_coordinator.members.revocations import RevocationWatch
from airobe_coordinator.members.silence import SilenceLog, listed
from airobe_coordinator.standby.election import STANDBY_SUFFIX
from airobe_coordinator.state import open_state
from airobe_core.daemon import sole_use
from airobe_core.errors import RunError
from airobe_core.link import Link
from airobe_core.slots import DAY_S, HOUR_S
from airobe_core.topics import Envelope, Packet

log = logging.getLogger(__name__)

TICK_S = 0.2
FIRST_COMPACTION_S = HOUR_S  # after the start, when the agents have delivered what they held
WATCH_S = 1  # between looks at every member
WATCHED_SITES = 2_000  # beyond so many, that gap grows in step
LISTEN_FIRST_S = 1  # after connecting: retained messages tell of the sites, and of any other coordinator


def run_coordinator(config: CoordinatorConfig, standby: bool = False) -> None:
    """Run until interrupted. The agents then follow their last plans until those expire."""
    if standby and config.broker.username:
        login = config.broker.model_copy(update={"username": config.broker.username + STANDBY_SUFFIX})
        config = config.model_copy(update={"broker": login})
    gc.set_threshold(50_000)  # or a burst of messages has the collector walk the whole heap again and again
    with ExitStack() as stack:
        stack.enter_context(sole_use(config.state_dir))
        services = stack.enter_context(Services(config.influx, config.dashboard, config.state_dir))
        fitter = ThreadPoolExecutor(1, "weather-types")
        stack.callback(fitter.shutdown, wait=False, cancel_futures=True)
        planning = ThreadPoolExecutor(1, "planning")
        stack.callback(planning.shutdown, wait=False, cancel_futures=True)
        coordinator = Coordinator(
            config, config.state_dir, time.time(), services.record, fitter, planning=planning, standby=standby
        )
        stack.callback(coordinator.close)
        cache_dir = config.state_dir / "feeds"
        feeds = Feeds(
            config.prices, config.weather, config.slots, config.currency, cache_dir, config.community
        )
        feeds.start()
        stack.callback(feeds.close)
        runner = _Runner(config, coordinator, feeds, services)
        stack.enter_context(runner.link)
        if runner.alerts:
            stack.callback(runner.alerts.close)
        log.info("coordinating %s with the %s strategy", config.community, config.control.strategy)
        runner.run()


class _Runner:
    def __init__(
        self, config: CoordinatorConfig, coordinator: Coordinator, feeds: Feeds, services: Services
    ) -> None:
        self._coordinator, self._feeds, self._services = coordinator, feeds, services
        topics, election = coordinator.topics, coordinator.election
        will = topics.encode(Envelope(None, election.status(time.time(), online=False)))
        client_id = config.broker.username or topics.client_id(f"coordinator-{election.instance}")
        self._orders = OrderTopics(topics)
        subscriptions = [*topics.for_coordinator(), *self._orders.subscriptions, *feeds.topics]
        self.link = Link(config.broker, client_id, subscriptions, will)
        self.alerts = config.alerts and Alerts(config.alerts, coordinator, self.link)
        self._speak_from_s = 0.0  # monotonic
        self._warnings: list[str] = []
        self._revocations = RevocationWatch(config.revoked_file)
        coordinator.roster.revoke(self._revocations.sites)
        self._silence = SilenceLog(coordinator.roster, config.control.reading_max_age_seconds)
        self._unrated: list[str] = []
        self._watched_s = 0.0  # monotonic
        self._config, self._compact_at_s = config, time.monotonic() + FIRST_COMPACTION_S

    def run(self) -> None:
        while True:
            # Waking for each packet would fight the network thread for the interpreter.
            time.sleep(TICK_S)
            if self._revocations.changed():
                self._coordinator.roster.revoke(self._revocations.sites)
            self.link.poll(0, self._hear, self._connected)
            try:
                self._tick(time.time())
            except Exception:  # one bad turn must not end control for good
                log.exception("a control step failed; trying again")
                time.sleep(1)

    def _tick(self, now_s: float) -> None:
        coordinator = self._coordinator
        if prices := self._feeds.take_prices():
            coordinator.update_prices(prices, now_s)
        if weather := self._feeds.take_weather():
            coordinator.weather.update(weather)
        if self.link.connected and time.monotonic() >= self._speak_from_s:
            for envelope in (*coordinator.announce(now_s), *coordinator.step(now_s)):
                self.link.publish(coordinator.topics.encode(envelope))
            self._watch_members(now_s)
        if time.monotonic() >= self._compact_at_s:
            self._compact_at_s = time.monotonic() + DAY_S
            threading.Thread(target=self._compact, args=[now_s], name="compaction", daemon=True).start()
        outer = [*self._feeds.warnings, *([f"broker: {self.link.problem}"] if self.link.problem else [])]
        outer += [*self._revocations.warnings, *self._unrated]
        if self.alerts:
            self.alerts.review(now_s)
            outer += self.alerts.warnings
        self._services.show(coordinator, now_s, outer, self.link.connected)
        warnings = [*coordinator.warnings(now_s), *self._unrated]
        for warning in warnings:
            if warning not in self._warnings and time.monotonic() >= self._speak_from_s > 0:
                log.warning("%s", warning)
        self._warnings = warnings if time.monotonic() >= self._speak_from_s > 0 else []

    def _compact(self, now_s: float) -> None:
        """By the newest sample too, so that a clock that runs ahead closes no month."""
        books = self._coordinator.ledger.books
        try:
            with closing(open_state(self._config.state_dir)) as database:
                compact(database, books, self._config.state_dir, min(now_s, (books.span_s() or (0, 0))[1]))
        except (OSError, RunError) as error:
            log.error("old months could not be archived, and stay in the ledger: %s", error)

    def _watch_members(self, now_s: float) -> None:
        gap_s = WATCH_S * max(len(self._coordinator.roster.sites) / WATCHED_SITES, 1)
        if time.monotonic() < self._watched_s + gap_s:
            return
        self._watched_s = time.monotonic()
        self._silence.watch(now_s)
        unrated = [site.id for site in self._coordinator.roster.members() if site.import_limit_kw is None]
        advice = "one wrong meter can mislead the whole plan; add [site_defaults] to the configuration"
        self._unrated = [f"no ratings for {listed(unrated)}, so {advice}"] if unrated else []

    def _hear(self, packet: Packet) -> None:
        if packet.topic in self._orders.subscriptions:
            for answer in self._orders.hear(self._coordinator, packet, time.time()):
                self.link.publish(answer)
        elif not self._feeds.hear(packet):
            self._coordinator.hear_packet(packet, time.time())

    def _connected(self) -> None:
        self._speak_from_s = time.monotonic() + LISTEN_FIRST_S
        self._coordinator.reconnected()
