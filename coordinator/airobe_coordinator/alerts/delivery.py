"""Sending alerts, each way on a thread of its own, so that a dead server holds up nothing."""

import json
import logging
import smtplib
import ssl
import threading
import urllib.error
import urllib.request
from collections import deque
from collections.abc import Callable
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from functools import partial
from http.client import HTTPException
from urllib.parse import quote, urlsplit

from airobe_coordinator.alerts.watch import Alert
from airobe_coordinator.config.alerts import AlertSettings, EmailSettings, WebhookSettings
from airobe_coordinator.feeds.web import opener_for
from airobe_core.errors import RunError

log = logging.getLogger(__name__)

PATIENCE_S = 20
FIRST_RETRY_S, LONGEST_RETRY_S = 5.0, 600.0
MOST_WAITING = 50


def senders(settings: AlertSettings, community: str) -> dict[str, Callable[[Alert], None]]:
    """By the name of their table. Each raises RunError, with no secret in its text."""
    found: dict[str, Callable[[Alert], None]] = {}
    if settings.webhook:
        found["alerts.webhook"] = partial(_post, settings.webhook, community)
    if settings.email:
        found["alerts.email"] = partial(_mail, settings.email, community)
    return found


class Courier:
    """Keeps trying. What has piled up meanwhile goes out as it came, oldest first."""

    def __init__(self, name: str, send: Callable[[Alert], None]) -> None:
        self._name, self._send = name, send
        self._waiting: deque[Alert] = deque(maxlen=MOST_WAITING)
        self._posted, self._closed = threading.Event(), threading.Event()
        self.warning: str | None = None
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def post(self, alert: Alert) -> None:
        self._waiting.append(alert)
        self._posted.set()

    def close(self) -> None:
        self._closed.set()
        self._posted.set()

    def _run(self) -> None:
        while self._posted.wait() and not self._closed.is_set():
            self._posted.clear()
            while self._waiting and not self._closed.is_set():
                self._deliver(self._waiting.popleft())

    def _deliver(self, alert: Alert) -> None:
        retry_s = FIRST_RETRY_S
        while not self._closed.is_set():
            try:
                self._send(alert)
            except RunError as error:
                if (warning := f"{self._name}: {error}") != self.warning:
                    log.warning("%s; trying again", warning)
                self.warning = warning
                self._closed.wait(retry_s)
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
            else:
                self.warning = None
                return


def _post(settings: WebhookSettings, community: str, alert: Alert) -> None:
    url = settings.url.get_secret_value()
    headers = {"User-Agent": "airobe", "Title": f"airobe {quote(community, ' ')}: {alert.title}"}
    headers["Content-Type"], body = "text/plain; charset=utf-8", alert.text
    if settings.format == "json":
        document = {"community": community, "title": alert.title, "text": alert.text, **alert._asdict()}
        headers["Content-Type"], body = "application/json", json.dumps(document)
    if settings.token:
        headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}"
    try:
        opener_for(url).open(urllib.request.Request(url, body.encode(), headers), timeout=PATIENCE_S).close()
    except urllib.error.HTTPError as refusal:
        refusal.close()
        raise RunError(
            f"{urlsplit(url).hostname} answered HTTP {refusal.code}; check url and token"
        ) from None
    except (OSError, HTTPException, UnicodeError) as error:
        raise RunError(f"{urlsplit(url).hostname} cannot be reached: {_reason(error)}") from None


def _mail(settings: EmailSettings, community: str, alert: Alert) -> None:
    message = EmailMessage()
    message["Subject"], message["From"] = f"airobe {community}: {alert.title}", settings.sender
    message["To"], message["Date"] = ", ".join(settings.to), formatdate()
    message["Message-ID"] = make_msgid(domain=settings.sender.partition("@")[2])
    message.set_content(alert.text, cte="quoted-printable")
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        connect = partial(smtplib.SMTP_SSL, context=context) if settings.security == "tls" else smtplib.SMTP
        with connect(settings.host, settings.port, timeout=PATIENCE_S) as server:
            if settings.security == "starttls":
                server.starttls(context=context)
            if settings.username and settings.password:
                server.login(settings.username, settings.password.get_secret_value())
            server.send_message(message)
    except smtplib.SMTPAuthenticationError:
        raise RunError(f"{settings.host} refused the login; check username and password") from None
    except (OSError, UnicodeError) as error:
        raise RunError(f"{settings.host} took no mail: {_reason(error)}; check port and security") from None


def _reason(error: Exception) -> str:
    cause = error.reason if isinstance(error, urllib.error.URLError) else error
    return getattr(cause, "strerror", None) or type(cause).__name__
