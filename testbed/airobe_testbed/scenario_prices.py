"""A scenario's `prices`: a CSV file, or the coordinator's `[prices]` table."""

import logging
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, Tag

from airobe_coordinator.feeds.settings import FilePrices, TimeOfUsePrices
from airobe_coordinator.feeds.sources import price_source
from airobe_coordinator.feeds.tariff import time_of_use, with_fees
from airobe_core.fields import LocalPath
from airobe_core.slots import Slots
from airobe_core.tables.standard import read_prices
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)


def _source(prices: Any) -> Any:
    source = prices.get("source") if isinstance(prices, dict) else getattr(prices, "source", "csv")
    return source if isinstance(source, str) else None


ScenarioPrices = Annotated[
    Annotated[LocalPath, Tag("csv")]
    | Annotated[TimeOfUsePrices, Tag("time-of-use")]
    | Annotated[FilePrices, Tag("file")],
    Discriminator(
        _source,
        custom_error_type="source",
        custom_error_message='set source = "time-of-use" for a tariff, or source = "file" with the path of '
        "an export; a scenario asks no live service",
    ),
]


def price_file(prices: ScenarioPrices) -> Path | None:
    """None for a tariff."""
    return prices if isinstance(prices, Path) else getattr(prices, "path", None)


def open_prices(prices: ScenarioPrices, slots: Slots, currency: str, start_s: int, end_s: int) -> TimeTable:
    """On the slots, with fees. A tariff is laid out between those times."""
    if isinstance(prices, Path):
        return read_prices(prices, slots)
    if isinstance(prices, TimeOfUsePrices):
        quarters = time_of_use(prices, slots, slots.day_start(start_s), end_s)
    else:
        (quarters,) = price_source(prices, slots, currency, "scenario").read(TimeTable(0, 900, {}), 0)
    quarters = with_fees(quarters, prices, slots)
    if (minutes := longest_slot_minutes(quarters, slots)) < slots.minutes:
        log.warning("prices change within a slot and are averaged; set slot_minutes = %d", minutes)
    return quarters.resampled(slots.seconds, slots.floor(start_s))


def longest_slot_minutes(prices: TimeTable, slots: Slots) -> int:
    """Of 60, 30 and 15, the longest slot within which no price changes."""
    changed = (np.abs(np.diff(list(prices.columns.values()))) > 1e-9).any(axis=0)
    since_s = prices.times_s[1:][changed] - slots.day_start(prices.start_s)
    return next((minutes for minutes in (60, 30) if not (since_s % (60 * minutes)).any()), 15)
