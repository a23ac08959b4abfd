"""The coordinator's prices and weather, wherever they come from."""

import time
from collections.abc import Callable
from pathlib import Path

from airobe_coordinator.feeds import settings as s
from airobe_coordinator.feeds.feed import Feed, Source
from airobe_coordinator.feeds.local import Tariff, WatchedFile
from airobe_coordinator.feeds.tariff import with_fees
from airobe_core.slots import Slots
from airobe_core.timetable import TimeTable
from airobe_core.topics import Packet


class Feeds:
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
        self._settings, self._slots, self._clock = prices, slots, clock
        source: Source
        if isinstance(prices, s.TimeOfUsePrices):
            source = Tariff(prices, slots)
        else:
            source = WatchedFile(prices.path, self._read_prices)
        self._prices = Feed("prices", source, None, clock)
        self._weather = (
            Feed("weather", WatchedFile(weather.path, self._read_weather), None, clock) if weather else None
        )
        self._feeds = [feed for feed in (self._prices, self._weather) if feed]
        self.topics: list[str] = []

    def _read_prices(self, path: Path) -> TimeTable:
        from airobe_core.tables.standard import read_prices

        return read_prices(path, self._slots)

    def _read_weather(self, path: Path) -> TimeTable:
        from airobe_core.tables.standard import read_weather

        return read_weather(path, self._slots.timezone)

    @property
    def warnings(self) -> list[str]:
        return [text for feed in self._feeds for text in feed.warnings]

    def start(self) -> None:
        for feed in self._feeds:
            feed.start()

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()

    def hear(self, packet: Packet) -> bool:
        return False

    def take_prices(self) -> TimeTable | None:
        prices = self._prices.take()
        if not prices:
            return None
        return with_fees(prices, self._settings, self._slots).resampled(
            self._slots.seconds, self._slots.floor(0)
        )

    def take_weather(self) -> TimeTable | None:
        return self._weather.take() if self._weather else None

    def check(self) -> list[tuple[bool, str]]:
        for feed in self._feeds:
            feed.poll()
        return [
            (not feed.problem, f"{feed.kind}: {feed.problem or feed.source.name}") for feed in self._feeds
        ]
