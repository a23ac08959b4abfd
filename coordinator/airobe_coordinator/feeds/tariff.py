"""From a source's prices to the community's: fees, VAT, and prices that follow the clock."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.feeds.settings import WEEKDAYS, Fees, Period, TimeOfUsePrices
from airobe_core.slots import Slots
from airobe_core.timetable import TimeTable

QUARTER_S = 900


def time_of_use(tariff: TimeOfUsePrices, slots: Slots, start_s: int, end_s: int) -> TimeTable:
    times_s = np.arange(start_s, end_s, QUARTER_S)
    buying = np.full(len(times_s), tariff.import_price)
    selling = np.full(len(times_s), tariff.export_price or 0.0)
    for period, within in zip(tariff.periods, _within(tariff.periods, slots, times_s), strict=True):
        buying[within] = period.import_price
        if period.export_price is not None:
            selling[within] = period.export_price
    return TimeTable(start_s, QUARTER_S, {"import_price": buying, "export_price": selling})


def with_fees(prices: TimeTable, fees: Fees, slots: Slots) -> TimeTable:
    """import = (price x rate + import fee) x (1 + VAT); export = (price x rate, or fixed) - export fee."""
    rate = fees.exchange_rate or 1.0
    import_fee = np.full(len(prices), fees.import_fee)
    for period, within in zip(
        fees.fee_periods, _within(fees.fee_periods, slots, prices.times_s), strict=True
    ):
        import_fee[within] = period.import_fee
    buying = (prices.columns["import_price"] * rate + import_fee) * (1 + fees.vat_pct / 100)
    selling = prices.columns["export_price"] * rate
    if fees.export_price is not None and not isinstance(fees, TimeOfUsePrices):  # whose periods may differ
        selling = np.where(np.isnan(buying), np.nan, fees.export_price)
    columns = {"import_price": buying, "export_price": selling - fees.export_fee}
    return TimeTable(prices.start_s, prices.step_s, columns)


def _within(periods: Sequence[Period], slots: Slots, times_s: NDArray[np.int64]) -> list[NDArray[np.bool_]]:
    """For each period, which of the times it holds."""
    if not periods:
        return []
    moments = map(slots.local, times_s.tolist())
    calendar = np.array([(at.month, at.weekday(), 60 * at.hour + at.minute) for at in moments])
    month, weekday, minute = calendar.reshape(-1, 3).T
    masks = []
    for period in periods:
        start, end = (60 * clock.hour + clock.minute for clock in (period.start, period.end))
        in_hours = (start <= minute) & (minute < end) if start < end else (start <= minute) | (minute < end)
        days = [WEEKDAYS.index(day) for day in period.days]
        masks.append(in_hours & np.isin(weekday, days) & np.isin(month, period.months))
    return masks
