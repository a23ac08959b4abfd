"""HTTP requests with limits on time and size. Neither errors nor replies hold the token."""

import http.client
import json
import re
import time
import urllib.error
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urlsplit

from pydantic import SecretStr

from airobe_coordinator.feeds.feed import FeedError
from airobe_coordinator.feeds.settings import LOOPBACK_HOSTS
from airobe_core.slots import HOUR_S

SILENCE_S = 20.0
DEADLINE_S = 60.0
MAX_REPLY_BYTES = 8_000_000
LONGEST_RETRY_AFTER_S = 6 * HOUR_S
RATE_LIMIT_S = 600.0  # without a Retry-After; ENTSO-E bans a token for ten minutes
REFUSED_S = 1800.0
_SHORTEST_TOKEN = 6  # blanking out anything shorter could hit the data

_MENDS = {401: "check the token", 403: "check the token", 404: "check the url", 429: "too many requests"}


class Reply(NamedTuple):
    status: int
    body: bytes


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect could carry the token, or our request, to a host that nobody configured."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def opener_for(url: str) -> urllib.request.OpenerDirector:
    """It follows no redirect, and uses the proxy variables except for loopback."""
    proxies = urllib.request.ProxyHandler({} if urlsplit(url).hostname in LOOPBACK_HOSTS else None)
    return urllib.request.build_opener(proxies, _NoRedirects)


class Service:
    """A web service. urllib honours the proxy variables and, unlike urllib3, never logs a URL."""

    def __init__(
        self, name: str, token: SecretStr | None = None, token_key: str = "", spacing_s: float = 0
    ) -> None:
        self.name = name
        self.spacing_s = spacing_s  # the least time that the service allows between requests
        self._secrets = {token_key: token.get_secret_value()} if token else {}

    def get(self, url: str, query: Mapping[str, object]) -> Reply:
        """A reply of status 200, 204 or 400, whose body says what was wrong. Any other raises FeedError."""
        host = urlsplit(url).hostname
        address = f"{url}?{urlencode({**query, **self._secrets}, quote_via=quote)}"
        request = urllib.request.Request(address, headers={"User-Agent": "airobe"})
        try:
            try:
                response = opener_for(url).open(request, timeout=SILENCE_S)
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                if response.status not in (200, 204, 400):
                    raise self._refusal(response)
                return Reply(response.status, self._read(response))
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            cause = getattr(error, "reason", error)
            reason = getattr(cause, "strerror", None) or type(cause).__name__
            raise FeedError(f"{self.name} at {host} cannot be reached: {reason}") from None

    def get_body(self, url: str, query: Mapping[str, object]) -> bytes:
        reply = self.get(url, query)
        if reply.status == 400:
            raise self.rejection(reply.body.decode(errors="replace"))
        return reply.body

    def rejection(self, explanation: str) -> FeedError:
        """The error for a request that the service calls wrong."""
        text = f"{self.name} rejected the request; check its settings. It said: {_plain(explanation)}"
        return FeedError(text, REFUSED_S, 400)

    def _refusal(self, response: http.client.HTTPResponse) -> FeedError:
        status = response.status
        mend = _MENDS.get(status)
        wait_s = {401: REFUSED_S, 403: REFUSED_S, 429: self.spacing_s or RATE_LIMIT_S}.get(status, 0.0)
        if 300 <= status < 400:
            mend = "a redirect, which is not followed; check the url"
        elif status == 429 and self.spacing_s:
            mend = (
                f"it allows one request in {self.spacing_s:g} s from each address, and a coordinator "
                "or another program here has just asked; try again then"
            )
        text = f"{self.name} answered HTTP {status}" + (f": {mend}" if mend else "")
        with suppress(FeedError, OSError, http.client.HTTPException, ValueError, LookupError, TypeError):
            text += f". It said: {_plain(str(json.loads(self._read(response))['reason']))}"
        return FeedError(text, _seconds(response.headers.get("Retry-After", "")) or wait_s, status)

    def _read(self, response: http.client.HTTPResponse) -> bytes:
        deadline_s = time.monotonic() + DEADLINE_S
        body = bytearray()
        while chunk := response.read1(65536):
            body += chunk
            if len(body) > MAX_REPLY_BYTES:
                raise FeedError(f"{self.name} sent more than {MAX_REPLY_BYTES:,} bytes")
            if time.monotonic() > deadline_s:
                raise FeedError(f"{self.name} took more than {DEADLINE_S:g} s to answer")
        if response.length:
            raise FeedError(f"{self.name} broke off its reply")
        for secret in self._secrets.values():  # replies may quote the request
            if len(secret) >= _SHORTEST_TOKEN:
                body = body.replace(secret.encode(), b"TOKEN").replace(quote(secret, "").encode(), b"TOKEN")
        return bytes(body)


def _plain(text: str) -> str:
    return re.sub(r"[^\w.,:;'()/=-]+", " ", text).strip()[:160]


def _seconds(retry_after: str) -> float:
    """Retry-After is a number of seconds or a date."""
    try:
        wait_s = (
            int(retry_after)
            if retry_after.isdigit()
            else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
    except (ValueError, OverflowError):
        return 0.0
    return float(min(max(wait_s, 0), LONGEST_RETRY_AFTER_S))
