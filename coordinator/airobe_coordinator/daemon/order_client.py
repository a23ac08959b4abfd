"""What `airobe-coordinator order` does: it asks the running coordinator, through its dashboard's API."""

import getpass
import json
import urllib.error
import urllib.request
from contextlib import suppress
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from airobe_coordinator.config import CoordinatorConfig
from airobe_core.documents import load_toml
from airobe_core.errors import InputError, RunError
from airobe_core.slots import from_iso, to_iso

PATIENCE_S = 70


class OrderClient:
    """Its methods return what to print."""

    def __init__(self, path: Path) -> None:
        config = load_toml(path, CoordinatorConfig)
        if config.dashboard is None or config.dashboard.token is None:
            raise InputError(f"{path}: orders go through the dashboard; add [dashboard] with a token")
        self._url, self._token = config.dashboard.url, config.dashboard.token.get_secret_value()
        self._slots, self._currency = config.slots, config.currency
        self._by = "the command line"
        with suppress(KeyError, OSError):  # a container's user may have no name
            self._by = f"{getpass.getuser()}, on the command line"

    def place(self, order: dict[str, Any], start: str | None, end: str | None, preview: bool = False) -> str:
        now_s = from_iso(self._ask("GET")["time"])
        start_s = self._moment_s("--from", start, now_s) if start else now_s
        end_s = self._moment_s("--until", end, start_s) if end else None
        if start and end_s and start_s > now_s and _is_clock(start) and _is_clock(end or ""):
            today_end_s = self._moment_s("--until", end or "", now_s)
            if today_end_s < start_s:  # 17:00 to 19:00, given at 17:05, is for today
                start_s, end_s = now_s, today_end_s
        order = order | {"start": to_iso(start_s), "end": end_s and to_iso(end_s), "by": self._by}
        if not preview:
            return f"Placed {self._line(self._ask('POST', body=order))}"
        answer = self._ask("POST", "/preview", order)
        lines = [
            f"It {'can' if answer['can_be_met'] else 'cannot'} be met, up to {self._local(answer['until'])}."
        ]
        lines += [
            f"Highest {way}: {answer['with_limit'][f'{way}_kw']:.1f} kW, "
            f"against {answer['without_limit'][f'{way}_kw']:.1f} kW without it."
            for way in _ways(order)
        ]
        return "\n".join(
            [*lines, f"It costs about {answer['cost']:.2f} {self._currency}. Nothing was placed."]
        )

    def cancel(self, order_id: int) -> str:
        return f"Cancelled {self._line(self._ask('DELETE', f'/{order_id}?' + urlencode({'by': self._by})))}"

    def listing(self) -> str:
        lines = []
        for order in self._ask("GET")["orders"]:
            verdict = ""
            if outcome := order["outcome"]:
                verdict = "; met" if outcome["met"] else f"; not met, by {outcome['over_kwh']:.1f} kWh"
                verdict += "".join(f", highest {w} {outcome[f'highest_{w}_kw']:.1f} kW" for w in _ways(order))
            lines.append(f"{self._line(order)}; {order['state']}{verdict}; by {order['by']!r}")
        return "\n".join(lines) or "There are no orders."

    def _line(self, order: dict[str, Any]) -> str:
        node = next((f"{key} {order[key]}" for key in ("site", "feeder") if order[key]), "the community")
        most = " and ".join(f"{order[f'{way}_limit_kw']:g} kW of {way}" for way in _ways(order))
        end = self._local(order["end"]) if order["end"] else "cancelled"
        what = f"{order['kind']} {node}{f' to {most}' if most else ''}"
        return f"order {order['id']}: {what} from {self._local(order['start'])} until {end}"

    def _local(self, iso: str) -> str:
        return f"{self._slots.local(from_iso(iso)):%Y-%m-%d %H:%M}"

    def _moment_s(self, flag: str, text: str, after_s: float) -> float:
        """A time of day is its next occurrence. Without a zone, it is the community's."""
        try:
            if _is_clock(text):
                moment = datetime.combine(
                    self._slots.local(after_s), time.fromisoformat(text), self._slots.zone
                )
                return (moment + timedelta(days=moment.timestamp() <= after_s)).timestamp()
            moment = datetime.fromisoformat(text)
            if not 2000 <= moment.year < 2200:
                raise ValueError
            return moment.replace(tzinfo=moment.tzinfo or self._slots.zone).timestamp()
        except ValueError:
            raise InputError(f"{flag} {text[:40]!r}: write it as 17:00 or 2025-06-02T17:00") from None

    def _ask(self, method: str, route: str = "", body: dict[str, Any] | None = None) -> Any:
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        payload = json.dumps(body).encode() if body else None
        request = urllib.request.Request(f"{self._url}api/v1/orders{route}", payload, headers, method=method)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(request, timeout=PATIENCE_S) as response:
                return json.load(response)
        except urllib.error.HTTPError as refusal:
            reason = f"{self._url} answered HTTP {refusal.code}"
            with refusal, suppress(ValueError, LookupError, TypeError):
                reason = json.load(refusal)["error"]
            raise (InputError if refusal.code == 400 else RunError)(reason) from None
        except (OSError, ValueError):
            raise RunError(f"no coordinator answers at {self._url}; start it") from None


def _is_clock(text: str) -> bool:
    return len(text) == len("17:00") and ":" in text


def _ways(order: dict[str, Any]) -> list[str]:
    return [way for way in ("import", "export") if order.get(f"{way}_limit_kw") is not None]
