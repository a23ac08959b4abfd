"""Alerts as a running coordinator has them: find, decide, send."""

import logging
import ssl
from contextlib import suppress

from airobe_coordinator.alerts.delivery import Courier, senders
from airobe_coordinator.alerts.troubles import troubles
from airobe_coordinator.alerts.watch import AlertWatch
from airobe_coordinator.config.alerts import AlertSettings
from airobe_coordinator.coordinator import Coordinator
from airobe_core.link import Link

log = logging.getLogger(__name__)

EVERY_S = 5


class Alerts:
    """For the control thread."""

    def __init__(self, settings: AlertSettings, coordinator: Coordinator, link: Link) -> None:
        self._coordinator, self._link = coordinator, link
        self._watch = AlertWatch(coordinator.ledger.database, 60 * settings.after_minutes)
        ways = senders(settings, coordinator.settings.community)
        self._couriers = [Courier(name, send) for name, send in ways.items()]
        self._every_s, self._reviewed_s = min(EVERY_S, 12 * settings.after_minutes), 0.0
        self._certificates: dict[str, float] = {}
        if link.broker.tls and link.broker.ca_file:
            authorities = ssl.create_default_context(cafile=link.broker.ca_file).get_ca_certs()
            with suppress(ValueError):  # the file has no authority, but the broker's own certificate
                ends_s = [ssl.cert_time_to_seconds(str(each["notAfter"])) for each in authorities]
                self._certificates["the broker's authority"] = max(ends_s)

    @property
    def warnings(self) -> list[str]:
        """Why alerts do not get out."""
        return [courier.warning for courier in self._couriers if courier.warning]

    def review(self, now_s: float) -> None:
        """Call it as often as you like. A standby keeps quiet."""
        if 0 <= now_s - self._reviewed_s < self._every_s or self._coordinator.election.standing_by(now_s):
            return
        self._reviewed_s = now_s
        if self._link.certificate_ends_s:
            self._certificates["the broker"] = self._link.certificate_ends_s
        if alert := self._watch.review(troubles(self._coordinator, self._certificates, now_s), now_s):
            log.info("%s: %r", alert.title, alert.text)
            for courier in self._couriers:
                courier.post(alert)

    def close(self) -> None:
        for courier in self._couriers:
            courier.close()
