"""From settings to the source that they name."""

import logging
from collections.abc import Callable

import numpy as np

from airobe_coordinator.feeds import settings as s
from airobe_coordinator.feeds.feed import Source
from airobe_coordinator.feeds.local import Subscription, Tariff, WatchedFile
from airobe_coordinator.feeds.markets import open_market
from airobe_coordinator.feeds.open_meteo import OpenMeteo
from airobe_coordinator.feeds.price_files import (
    PriceChoices,
    in_quarters,
    parse_prices,
    refuse_unpriced_export,
)
from airobe_coordinator.feeds.weather_files import WeatherChoices, hourly, parse_weather
from airobe_core.errors import InputError
from airobe_core.messages import ALL_WEATHER_COLUMNS
from airobe_core.slots import HOUR_S, Slots
from airobe_core.tables.formats import Options, UnsettledError
from airobe_core.tables.reader import Imported
from airobe_core.timetable import TimeTable
from airobe_core.topics import Topics

log = logging.getLogger(__name__)


def price_source(settings: s.PriceSettings, slots: Slots, currency: str, community: str) -> Source:
    if isinstance(settings, s.TimeOfUsePrices):
        return Tariff(settings, slots)
    if isinstance(settings, s.MarketPrices):
        return open_market(settings, currency)
    wanted = settings.source_currency(currency)
    choices = PriceChoices(settings.area, wanted, options=Options(slots.timezone, slots.minutes))

    def parse(content: bytes, name: str) -> TimeTable:
        imported = _without_flags(lambda: parse_prices(content, name, choices), name, "prices")
        if settings.export_price is None:
            refuse_unpriced_export(imported, name, "export_price under [prices]")
        return in_quarters(imported, name, wanted)

    if isinstance(settings, s.FilePrices):
        return WatchedFile(settings.path, parse)
    return Subscription(settings.topic or _default_topic(community, "prices"), parse)


def weather_source(
    settings: s.WeatherSettings, slots: Slots, community: str, clock: Callable[[], float]
) -> Source:
    if isinstance(settings, s.OpenMeteoWeather):
        return OpenMeteo(settings, slots)
    choices = WeatherChoices(options=Options(slots.timezone))

    def parse(content: bytes, name: str) -> TimeTable:
        imported = _without_flags(lambda: parse_weather(content, name, choices), name, "weather")
        return _future_as_forecast(hourly(imported.table, slots), clock())

    if isinstance(settings, s.FileWeather):
        return WatchedFile(settings.path, parse)
    return Subscription(settings.topic or _default_topic(community, "weather"), parse)


def _default_topic(community: str, kind: str) -> str:
    return f"{Topics(community).prefix}/feeds/{kind}"


def _without_flags(parse: Callable[[], Imported], name: str, kind: str) -> Imported:
    """A feed has no flags to settle a doubt with, so say which command has them."""
    try:
        imported = parse()
    except UnsettledError as error:
        mend = (
            "set area under [prices]" if "--area" in str(error) else f"convert it with `airobe import {kind}`"
        )
        raise InputError(f"{error} ({mend})") from None
    for doubt in imported.notes.doubts:
        log.info("%s: %s", name, doubt)
    return imported


def _future_as_forecast(table: TimeTable, now_s: float) -> TimeTable:
    """A value for an hour that has not ended is a forecast, whatever its column is called."""
    columns = dict(table.columns)
    ahead = table.times_s + HOUR_S > now_s
    for name in ALL_WEATHER_COLUMNS:
        if name in columns and ahead.any():
            forecast = table.values(f"{name}_forecast", table.start_s, len(table))
            columns[f"{name}_forecast"] = np.where(ahead & np.isnan(forecast), columns[name], forecast)
    return TimeTable(table.start_s, table.step_s, columns)
