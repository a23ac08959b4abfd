"""Writing to an InfluxDB server, and what each of its answers means."""

import json
import re
import time
from base64 import b64encode
from collections.abc import Sequence
from email.utils import parsedate_to_datetime
from functools import cached_property
from typing import Any, NamedTuple

from airobe_coordinator.influx.lines import PRECISION
from airobe_coordinator.influx.settings import InfluxSettings

TIMEOUT_S = 15  # InfluxDB gives up on a write after 10 s, and says so
MAX_RETRY_AFTER_S = 3600
MAX_ANSWER_BYTES = 64 * 1024

# InfluxDB 3 answers 400 and 422 for faults of its own too, so only its words tell whether to give up a line.
_ABOUT_LINES = re.compile(
    r"partial write|unable to parse '|parsing failed|line protocol|\bline(\(s\)| \d)|type conflict"
    r"|schema conflict|invalid column type|(beyond|outside( of)?)( the)? retention",
    re.IGNORECASE,
)
_ABOUT_THE_SERVER = re.compile(r"would exceed (limit|number) of", re.IGNORECASE)


class Unavailable(Exception):
    """Nothing is wrong with the lines: keep them and try again. The text says what to mend."""

    def __init__(self, problem: str, retry_after_s: float = 0) -> None:
        super().__init__(problem)
        self.retry_after_s = retry_after_s


class Refusal(NamedTuple):
    """Lines that the server will never take."""

    lines: int
    reason: str


class _Answer(NamedTuple):
    status: int
    message: str  # InfluxDB's own; empty if something else answered
    retry_after_s: float


class Server:
    """One InfluxDB, of any version."""

    def __init__(self, settings: InfluxSettings) -> None:
        self._settings = settings

    def write(self, lines: Sequence[bytes]) -> Refusal | None:
        """Write all lines that can be written. Writing one twice is harmless: it replaces itself."""
        answer = self._post_lines(lines)
        if answer.status == 204:
            return None
        if not _blames_lines(answer):
            raise Unavailable(self._explain(answer), answer.retry_after_s)
        if dropped := re.findall(r"\bdropped=(\d{1,9})\b", answer.message):
            # A partial write has stored the rest. Its count leaves out what could not be parsed.
            unparsed = sum(not line[-1:].isdigit() for line in lines)
            return Refusal(min(int(dropped[-1]) + unparsed, len(lines)), answer.message)
        if len(lines) <= 1:
            return Refusal(len(lines), answer.message or f"status {answer.status}")
        # One bad line can sink a whole batch, so halve it until the bad ones stand alone.
        middle = len(lines) // 2
        refusals = [refusal for half in (lines[:middle], lines[middle:]) if (refusal := self.write(half))]
        return Refusal(sum(refusal.lines for refusal in refusals), refusals[0].reason) if refusals else None

    def close(self) -> None:
        if "_client" in self.__dict__:
            self._client.api_client.rest_client.pool_manager.clear()
            self._client.close()

    @cached_property
    def _client(self) -> Any:
        from influxdb_client import InfluxDBClient  # takes half a second, which control should not wait for

        ca_file = self._settings.ca_file
        return InfluxDBClient(
            self._settings.url, timeout=TIMEOUT_S * 1000, ssl_ca_cert=ca_file and str(ca_file)
        )

    def _post_lines(self, lines: Sequence[bytes]) -> _Answer:
        settings, body = self._settings, b"\n".join(lines)
        if settings.version == 2:
            return self._post(
                "/api/v2/write", body, org=settings.org, bucket=settings.bucket, precision=PRECISION
            )
        answer = self._post("/write", body, db=settings.bucket, precision=PRECISION)
        if answer.status == 404 and answer.message.startswith("database not found"):
            name = settings.bucket.replace("\\", "\\\\").replace('"', '\\"')
            self._post("/query", b"", q=f'CREATE DATABASE "{name}"')  # only an admin may
            return self._post("/write", body, db=settings.bucket, precision=PRECISION)
        return answer

    def _post(self, path: str, body: bytes, **query: str) -> _Answer:
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError

        # The client's write API knows only version 2; its transport serves both.
        try:
            response = self._client.api_client.call_api(
                path,
                "POST",
                query_params=list(query.items()),
                header_params={"Content-Type": "text/plain; charset=utf-8", **self._login()},
                body=body,
                _return_http_data_only=True,
                _preload_content=False,
            )
            response.read(MAX_ANSWER_BYTES)
            return _Answer(response.status, "", 0)
        except ApiException as error:
            if not error.status:
                reason = " ".join(str(error.reason).split())
                raise Unavailable(f"TLS failed; check url and ca_file ({reason})") from None
            return _Answer(error.status, _message(error.body), _seconds(error.retry_after))
        except (HTTPError, OSError) as error:
            reason = getattr(error.__cause__, "strerror", None) or type(error).__name__
            raise Unavailable(f"cannot be reached ({reason}); check url and that it runs") from None

    def _login(self) -> dict[str, str]:
        settings = self._settings
        if settings.token:
            return {"Authorization": f"Token {settings.token.get_secret_value()}"}
        if settings.password:
            pair = f"{settings.username}:{settings.password.get_secret_value()}"
            return {"Authorization": f"Basic {b64encode(pair.encode()).decode()}"}
        return {}

    def _explain(self, answer: _Answer) -> str:
        first = self._settings.version == 1
        if answer.status in (401, 403):
            login = "username and password" if first else "the token"
            mend = f"check {login}, and the right to write to {self._settings.bucket}"
        elif answer.status == 404 and answer.message:
            mend = "create the database" if first else "check org and bucket"
        elif answer.status == 404:
            mend = "check url" if first else "check url, or set version = 1 for InfluxDB before 1.8"
        elif answer.status == 429 or answer.status >= 500:
            mend = "it is busy or failing"
        elif answer.status in (400, 422) and answer.message:
            mend = "check bucket, and the server's limits and state"
        else:
            mend = "check that url leads to InfluxDB, and whether it needs https"
        return f"answered {answer.status}; {mend}" + (f" ({answer.message})" if answer.message else "")


def _blames_lines(answer: _Answer) -> bool:
    """A 400 without a message comes from a proxy, or from plain HTTP sent to a TLS port."""
    if answer.status == 400 and not _ABOUT_LINES.search(answer.message):
        return False
    return answer.status in (400, 413, 422) and not _ABOUT_THE_SERVER.search(answer.message)


def _message(body: bytes | None) -> str:
    try:
        content = json.loads(body or b"")
        text = str(content.get("message") or content.get("error") or "")
        match content.get("data"):  # InfluxDB 3 gives the cause for each line apart
            case {"error_message": cause} | [{"error_message": cause}, *_]:
                text += f": {cause}"
        return " ".join(text.split())
    except (ValueError, AttributeError):
        return ""


def _seconds(retry_after: str | None) -> float:
    """The Retry-After header, which holds seconds or a date."""
    text = (retry_after or "0").strip()
    try:
        seconds = int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    except ValueError:
        return 0
    return min(max(seconds, 0), MAX_RETRY_AFTER_S)
