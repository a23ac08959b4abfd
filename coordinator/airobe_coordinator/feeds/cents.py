"""Noticing prices that were typed in cents."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from airobe_coordinator.feeds.settings import Fees, TimeOfUsePrices
from airobe_core.timetable import TimeTable

# Those in which a kWh costs well under 1. In kronor, koruny, forint or yen, 32 may be right.
CURRENCIES = frozenset({"EUR", "€", "USD", "GBP", "£", "CHF", "CAD", "AUD", "NZD", "SGD"})
DEAREST = 3.0  # per kWh; the critical peaks of tariffs stay below it
KEYS_NAMED = 5


def cents_doubt(fees: Fees | None, prices: TimeTable | None, currency: str) -> str | None:
    """A warning, if a key of `[prices]` or the usual price with its fees is too high to be meant."""
    if currency.strip().upper() not in CURRENCIES:
        return None
    if fees and (typed := list(_too_high(fees))):
        keys = ", ".join(f"{key} = {value:g}" for key, value in typed[:KEYS_NAMED])
        value = typed[0][1]
        return (
            f"{keys} look{'s' * (len(typed) == 1)} like cents, but prices are in {currency} per kWh; "
            f"write {value / 100:g} for {value:g} cents"
        )
    for column, values in prices.columns.items() if prices else ():
        known = values[~np.isnan(values)]
        # The median, as a market's single hours do reach such prices.
        if len(known) and (usual := float(np.median(known))) >= DEAREST:
            return (
                f"{column} is usually {usual:.4g} {currency} per kWh, which looks like cents or a price per "
                "MWh; check the unit, the fees and the currency"
            )
    return None


def _too_high(fees: Fees) -> Iterator[tuple[str, float]]:
    # With an exchange rate, a tariff's own prices are not in the community's currency.
    converted = isinstance(fees, TimeOfUsePrices) and fees.exchange_rate
    for key, value in _numbers(fees.model_dump(), ""):
        if key.endswith("_fee" if converted else ("_fee", "_price")) and abs(value) >= DEAREST:
            yield key, value


def _numbers(keys: Any, name: str) -> Iterator[tuple[str, float]]:
    if isinstance(keys, dict):
        for key, item in keys.items():
            yield from _numbers(item, f"{name}.{key}" if name else key)
    elif isinstance(keys, list):
        for index, item in enumerate(keys):
            yield from _numbers(item, f"{name}[{index}]")
    elif isinstance(keys, float):
        yield name, keys
