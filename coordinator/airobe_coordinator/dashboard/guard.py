"""Who may look, who may change, and what a browser may do with the answer."""

import base64
import hmac
import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from airobe_coordinator.config.dashboard import is_loopback
from airobe_coordinator.dashboard.links import LinkWatch, digest

MEMBER_SITE = "airobe.site"  # in a request's scope: the site whose link it came with
GUESSES, GUESSING_S = 20, 60  # so many different wrong keys from one address, in so long
MOST_GUESSERS = 10_000
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    """Stands before every route. A member's key opens only `/member/`, and nothing else opens that."""

    def __init__(self, app: ASGIApp, token: str | None, links: LinkWatch) -> None:
        self._app, self._token, self._links = app, token, links
        self._guesses: dict[str, tuple[float, set[str]]] = {}  # by address: since when, and which

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        answer = self._refusal(scope, Headers(scope=scope)) or self._app
        await answer(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope, headers: Headers) -> Response | None:
        path, writes = scope["path"], scope["method"] not in ("GET", "HEAD")
        # A web page can point a name of its own at 127.0.0.1, and would then be allowed to read us.
        if self._token is None and not _names_loopback(headers.get("host", "")):
            return _error(421, "Open the dashboard as localhost, or give it a token.")
        if path in ("/healthz", "/readyz", "/member/") or path.startswith("/member/static/"):
            return None  # these hold nobody's data
        for_member = path.startswith("/member/")
        if self._token is None and not for_member and not (writes and path.startswith("/api/v1/orders")):
            return None
        if writes and _is_cross_site(headers):
            return _error(403, "Changes are not taken from another site's page.")
        key = _offered_token(headers.get("authorization", ""))
        guessed = self._guessed(scope["client"][0] if scope.get("client") else "") if key else set()
        if len(guessed) >= GUESSES:
            advice = "Too many wrong keys have come from your address. Try again in a minute."
            return _error(429, advice, {"Retry-After": str(GUESSING_S)})
        scope[MEMBER_SITE] = self._links.site_of(key) if for_member else None
        if scope[MEMBER_SITE] if for_member else self._is_operator(key):
            return None
        guessed.add(digest(key))
        if for_member:
            return _error(
                401, "This link does not work any more. Ask your community's operator for a new one."
            )
        if self._token is None:
            return _error(401, "Changes need a login: set a token under [dashboard], or use the demo's link.")
        advice = "Give the dashboard's token: as a bearer token, or as the password of any user."
        return _error(401, advice, {"WWW-Authenticate": 'Basic realm="airobe"'})

    def _is_operator(self, key: bytes) -> bool:
        return hmac.compare_digest(key, self._token.encode()) if self._token else self._links.is_operator(key)

    def _guessed(self, address: str) -> set[str]:
        """A page that repeats one dead key is not guessing, so only different ones count."""
        now_s = time.monotonic()
        if address not in self._guesses or now_s - self._guesses[address][0] > GUESSING_S:
            self._guesses.pop(address, None)
            if len(self._guesses) >= MOST_GUESSERS:
                del self._guesses[next(iter(self._guesses))]
            self._guesses[address] = (now_s, set())
        return self._guesses[address][1]


def _error(status: int, text: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"error": text}, status, headers)


def _is_cross_site(headers: Headers) -> bool:
    """A browser adds a remembered login to any page's request, but also says whose page that is."""
    if site := headers.get("sec-fetch-site"):
        return site != "same-origin"
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


def _offered_token(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip().encode()
    try:
        return base64.b64decode(credentials).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
