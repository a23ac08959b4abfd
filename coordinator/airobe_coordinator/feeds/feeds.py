"""The coordinator's prices and weather, wherever they come from."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from airobe_coordinator.feeds import settings as s
from airobe_coordinator.feeds.cache import Cache
from airobe_coordinator.feeds.estimate import PRICE_COLUMNS
from airobe_coordinator.feeds.feed import Feed, Source
from airobe_coordinator.feeds.local import Subscription, Tariff
from airobe_coordinator.feeds.markets import LATE, Market, has_day, last_day
from airobe_coordinator.feeds.open_meteo import OpenMeteo
from airobe_coordinator.feeds.sources import price_source, weather_source
from airobe_coordinator.feeds.tariff import QUARTER_S, time_of_use, with_fees
from airobe_core.slots import HOUR_S, Slots, to_iso
from airobe_core.timetable import TimeTable
from airobe_core.topics import Packet

LONGEST_WARNING = 400


def _origin(settings: s.PriceSettings | s.WeatherSettings, setting: str) -> str:
    """What a source's values are of. Fees are no part of it, as they are added after the cache."""
    keys = {"source", "area", "url", "path", "topic", "latitude", "longitude"}
    return f"{settings.model_dump_json(include=keys)} {setting}"


def _price_cache(prices: s.PriceSettings, currency: str, cache_dir: Path) -> Cache:
    origin = _origin(prices, prices.source_currency(currency))
    return Cache(cache_dir / "prices.json", origin, QUARTER_S, PRICE_COLUMNS)


def stored_prices(
    prices: s.PriceSettings, slots: Slots, currency: str, cache_dir: Path, span_s: tuple[int, int]
) -> TimeTable:
    """The quarter-hours of a span, with fees, from the tariff, the file or the cache. No service is asked."""
    if isinstance(prices, s.TimeOfUsePrices):
        return with_fees(time_of_use(prices, slots, *span_s), prices, slots)
    known = _price_cache(prices, currency, cache_dir).load() or TimeTable(0, QUARTER_S, {})
    if isinstance(prices, s.FilePrices):
        for piece in price_source(prices, slots, currency, "").read(known, span_s[1]):
            known = known.overlaid(piece)
    return with_fees(known.between(*span_s), prices, slots) if len(known) else known


class Feeds:
    """Reading happens on threads. Apart from `start` and `check`, no method waits for a source."""

    def __init__(
        self,
        prices: s.PriceSettings,
        weather: s.WeatherSettings | None,
        slots: Slots,
        currency: str,
        cache_dir: Path,
        community: str,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._fees, self._slots, self._clock = prices, slots, clock
        source = price_source(prices, slots, currency, community)
        cache = _price_cache(prices, currency, cache_dir)
        self._prices = Feed("prices", source, None if isinstance(source, Tariff) else cache, clock)
        self._weather = None
        if weather:
            cache = Cache(cache_dir / "weather.json", _origin(weather, slots.timezone), HOUR_S)
            self._weather = Feed("weather", weather_source(weather, slots, community, clock), cache, clock)
        self._feeds = [feed for feed in (self._prices, self._weather) if feed]

    @property
    def topics(self) -> list[str]:
        """The MQTT topics whose packets `hear` wants."""
        return [feed.source.topic for feed in self._feeds if isinstance(feed.source, Subscription)]

    @property
    def warnings(self) -> list[str]:
        texts = [text for feed in self._feeds for text in feed.warnings]
        texts += [f"{feed.kind}: {lack}" for feed in self._feeds if feed.tried and (lack := self._lack(feed))]
        return [text[:LONGEST_WARNING] for text in texts]

    def start(self) -> None:
        """What is in the cache, a file or a tariff can be taken as soon as this returns."""
        for feed in self._feeds:
            feed.start()

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()

    def hear(self, packet: Packet) -> bool:
        """Whether the packet was for a feed."""
        for feed in self._feeds:
            if isinstance(feed.source, Subscription) and feed.source.topic == packet.topic:
                feed.source.offer(packet.payload)
                feed.wake()
                return True
        return False

    def take_prices(self) -> TimeTable | None:
        """Every known price, with fees and on the slot grid, if any changed since the last call."""
        prices = self._prices.take()
        if not prices:
            return None
        return with_fees(prices, self._fees, self._slots).resampled(self._slots.seconds, self._slots.floor(0))

    def take_weather(self) -> TimeTable | None:
        """All known weather, hourly, if any changed since the last call."""
        return self._weather.take() if self._weather else None

    def check(self) -> list[tuple[bool, str]]:
        """Ask each source once, instead of `start`. The cache is neither read nor written."""
        return [self._check(feed) for feed in self._feeds]

    def _check(self, feed: Feed) -> tuple[bool, str]:
        if isinstance(feed.source, Subscription):
            return True, f"{feed.kind}: expected on {feed.source.name}"
        feed.try_once()
        if problem := feed.problem or self._lack(feed):
            return False, f"{feed.kind}: {problem}"
        found = f"{feed.kind}: {feed.source.name} has them until {to_iso(feed.known.end_s)}"
        remark = feed.source.remark if isinstance(feed.source, OpenMeteo) else None
        return True, f"{found}. {remark}" if remark else found

    def _lack(self, feed: Feed) -> str | None:
        lack = _lack_of_prices if feed is self._prices else _lack_of_weather
        return lack(feed.known, feed.source, int(self._clock()))


def _lack_of_prices(known: TimeTable, source: Source, now_s: int) -> str | None:
    if np.isnan(known.values("import_price", now_s, 1)[0]):
        outcome = "plans rest on an estimate" if len(known) else "check the keys under [prices]"
        return f"{source.name} has given no price for now; {outcome}"
    if isinstance(source, Market) and not has_day(known, day := last_day(now_s, LATE)):
        return f"{source.name} is late with {day}; plans rest on an estimate"
    return None


def _lack_of_weather(known: TimeTable, source: Source, now_s: int) -> str | None:
    forecasts = [known.values(name, now_s, 1) for name in known.columns if name.endswith("_forecast")]
    if forecasts and np.isnan(forecasts).all():
        return f"the forecast from {source.name} has run out"
    if np.isnan([known.values(name, now_s - 48 * HOUR_S, 49) for name in known.columns]).all():
        return f"{source.name} has given nothing for the last two days"
    return None
