"""Day-ahead prices from Nord Pool, ENTSO-E and Energi Data Service."""

import json
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from airobe_coordinator.feeds import settings as s
from airobe_coordinator.feeds.areas import area_name
from airobe_coordinator.feeds.feed import FeedError
from airobe_coordinator.feeds.price_files import PriceChoices, in_quarters, parse_prices
from airobe_coordinator.feeds.price_records import NoPrices, Rejected
from airobe_coordinator.feeds.web import Service
from airobe_core.errors import InputError
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import TimeTable

# Europe's coupled auction sells Central European days, and publishes the next from about 12:45.
MARKET = Slots(15, "Europe/Brussels")
PUBLISHED = time(12, 45)
LATE = time(15)
AWAITING_S = 300.0
REFRESH_S = 3 * HOUR_S  # for corrections, and for exchange rates, which are preliminary at first
PAST_DAYS = 7  # for the estimate
ONE_DAY = timedelta(days=1)


def last_day(now_s: float, known_from: time) -> date:
    """The latest market day whose prices are out, if they come at this time of day."""
    now = MARKET.local(now_s)
    return now.date() + ONE_DAY if now.time() >= known_from else now.date()


def has_day(prices: TimeTable, day: date) -> bool:
    """Whether every quarter-hour of a market day has a price."""
    start_s, end_s = MARKET.midnight(day), MARKET.midnight(day + ONE_DAY)
    return not np.isnan(prices.values("import_price", start_s, MARKET.count(start_s, end_s))).any()


class _Unreadable(FeedError):
    """A price document of ENTSO-E's arrived, but some of it cannot be read."""


class Market(ABC):
    """When to ask is the same for every service; how to ask is not. Prices are held in quarter-hours."""

    remote = True
    currencies: tuple[str, ...]

    def __init__(self, service: Service, settings: s.MarketPrices, currency: str) -> None:
        self.name = service.name
        self._service = service
        self._url = settings.url
        self._area = settings.area
        self._currency = settings.source_currency(currency)
        self._past_fetched = False
        self._refreshed_s = -np.inf
        if self._currency not in self.currencies:
            raise InputError(
                f"prices: {self.name} has no prices in {currency}; "
                f"set exchange_rate under [prices] to the {currency} that one EUR costs"
            )

    def read(self, known: TimeTable, now_s: float) -> Iterator[TimeTable]:
        today = MARKET.local(now_s).date()
        refresh = abs(now_s - self._refreshed_s) >= REFRESH_S
        days = [
            day for day in sorted({today, last_day(now_s, PUBLISHED)}) if refresh or not has_day(known, day)
        ]
        if not self._past_fetched:
            past = [today - back * ONE_DAY for back in range(1, PAST_DAYS + 1)]
            days += [day for day in past if not has_day(known, day)]
        try:
            yield from self._prices(days) if days else ()
        except FeedError as error:
            error.retry_after_s = max(error.retry_after_s, self._service.spacing_s)
            raise
        self._past_fetched = True
        if refresh:
            self._refreshed_s = now_s

    def pause_s(self, known: TimeTable, now_s: float) -> float:
        # The random part keeps every coordinator in Europe from asking in the same second.
        today, last = MARKET.local(now_s).date(), last_day(now_s, PUBLISHED)
        if not (has_day(known, today) and has_day(known, last)):
            return AWAITING_S + random.uniform(0, 30)
        next_auction_s = datetime.combine(last, PUBLISHED, MARKET.zone).timestamp()
        return min(max(next_auction_s - now_s, self._service.spacing_s), REFRESH_S) + random.uniform(0, 120)

    def _prices(self, days: list[date]) -> Iterator[TimeTable]:
        choices = PriceChoices(area=self._area, currency=self._currency)
        for body in self._replies(days):
            try:
                if body.strip():
                    yield in_quarters(parse_prices(body, self.name, choices), self.name, self._currency)
            except NoPrices:
                continue
            except Rejected as rejected:
                raise self._service.rejection(rejected.explanation) from None
            except InputError as error:
                kind = _Unreadable if b"Publication_MarketDocument" in body else FeedError
                raise kind(str(error)) from None

    @abstractmethod
    def _replies(self, days: list[date]) -> Iterator[bytes]: ...


class NordPool(Market):
    """One request a day of delivery. Before publication the reply is empty, with status 204."""

    currencies = ("EUR", "DKK", "NOK", "PLN", "RON", "SEK")

    def _replies(self, days: list[date]) -> Iterator[bytes]:
        name = area_name(self._area)
        area = {"DE-LU": "GER", "RO": "TEL"}.get(name, name)
        for day in days:
            query = {"date": day, "market": "DayAhead", "deliveryArea": area, "currency": self._currency}
            yield self._service.get_body(f"{self._url}/DayAheadPrices", query)


class Entsoe(Market):
    """Before publication the reply is an acknowledgement, with status 200 or 400.

    A reply holds up to 100 series, and nine days have at most 36, so there is never a second page.
    """

    currencies = ("EUR",)

    def _prices(self, days: list[date]) -> Iterator[TimeTable]:
        """If a reply cannot be read, each day is asked for apart, so that a bad one costs no other."""
        try:
            yield from super()._prices(days)
        except _Unreadable:
            if len(days) == 1:
                raise
            faults = []
            for day in days:
                try:
                    yield from super()._prices([day])
                except _Unreadable as error:
                    faults.append(f"{day}: {error}")
            if faults:
                raise FeedError(faults[0]) from None

    def _replies(self, days: list[date]) -> Iterator[bytes]:
        start, end = (
            datetime.fromtimestamp(MARKET.midnight(day), UTC) for day in (min(days), max(days) + ONE_DAY)
        )
        query = {
            "documentType": "A44",
            "contract_MarketAgreement.type": "A01",
            "in_Domain": self._area,
            "out_Domain": self._area,
            "periodStart": f"{start:%Y%m%d%H%M}",
            "periodEnd": f"{end:%Y%m%d%H%M}",
        }
        reply = self._service.get(self._url, query)
        if reply.status == 400 and b"Acknowledgement_MarketDocument" not in reply.body:
            raise self._service.rejection(reply.body.decode(errors="replace"))
        yield reply.body


class EnergiDataService(Market):
    """Dates are Danish, the end is excluded, and a limit of 0 asks for every record on one page.

    It answers one request a minute from each address, so one request holds all the days.
    """

    currencies = ("EUR", "DKK")

    def _replies(self, days: list[date]) -> Iterator[bytes]:
        area = area_name(self._area).removesuffix("-LU")
        query = {
            "start": min(days),
            "end": max(days) + ONE_DAY,
            "filter": json.dumps({"PriceArea": [area]}, separators=(",", ":")),
            "limit": 0,
        }
        yield self._service.get_body(f"{self._url}/dataset/DayAheadPrices", query)


def open_market(settings: s.MarketPrices, currency: str) -> Market:
    """The client for the service that the settings name."""
    match settings:
        case s.NordPoolPrices():
            return NordPool(Service("Nord Pool"), settings, currency)
        case s.EntsoePrices():
            return Entsoe(Service("ENTSO-E", settings.token, "securityToken"), settings, currency)
        case s.EnergiDataServicePrices():
            return EnergiDataService(Service("Energi Data Service", spacing_s=60), settings, currency)
