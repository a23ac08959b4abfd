"""From a source's prices to the community's: fees, VAT, and prices that follow the clock."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from airobe_coordinator.feeds.settings import Fees, TariffPeriod, TimeOfUsePrices
from airobe_core.fields import WEEKDAYS
from airobe_core.slots import Slots
from airobe_core.timetable import TimeTable

QUARTER_S = 900
SUNDAY = WEEKDAYS.index("sun")
F = TypeVar("F", bound=Fees)


def time_of_use(tariff: TimeOfUsePrices, slots: Slots, start_s: int, end_s: int) -> TimeTable:
    """The tariff's prices by the quarter-hour, before fees."""
    return _dated(tariff, slots, lambda held: _time_of_use(held, slots, start_s, end_s))


def with_fees(prices: TimeTable, fees: Fees, slots: Slots) -> TimeTable:
    """A source's prices with the fees that hold at each time."""
    return _dated(fees, slots, lambda held: _with_fees(prices, held, slots))


def _dated(settings: F, slots: Slots, table_of: Callable[[F], TimeTable]) -> TimeTable:
    (_, first), *changes = settings.through_time()
    table = table_of(first)
    for day, held in changes:
        if day and (from_s := max(slots.midnight(day), table.start_s)) < table.end_s:
            table = table.overlaid(table_of(held).between(from_s, table.end_s))
    return table


def _time_of_use(tariff: TimeOfUsePrices, slots: Slots, start_s: int, end_s: int) -> TimeTable:
    times_s = np.arange(start_s, end_s, QUARTER_S)
    buying = np.full(len(times_s), tariff.import_price)
    selling = np.full(len(times_s), tariff.export_price or 0.0)
    for period, within in zip(tariff.periods, _within(tariff.periods, tariff, slots, times_s), strict=True):
        buying[within] = period.import_price
        if period.export_price is not None:
            selling[within] = period.export_price
    return TimeTable(start_s, QUARTER_S, {"import_price": buying, "export_price": selling})


def _with_fees(prices: TimeTable, fees: Fees, slots: Slots) -> TimeTable:
    """import = (price x rate + import fee) x (1 + VAT); export = (price x rate, or fixed) - export fee."""
    rate = fees.exchange_rate or 1.0
    import_fee = np.full(len(prices), fees.import_fee)
    for period, within in zip(
        fees.fee_periods, _within(fees.fee_periods, fees, slots, prices.times_s), strict=True
    ):
        import_fee[within] = period.import_fee
    buying = (prices.columns["import_price"] * rate + import_fee) * (1 + fees.vat_pct / 100)
    selling = prices.columns["export_price"] * rate
    if fees.export_price is not None and not isinstance(fees, TimeOfUsePrices):  # whose periods may differ
        selling = np.where(np.isnan(buying), np.nan, fees.export_price)
    columns = {"import_price": buying, "export_price": selling - fees.export_fee}
    return TimeTable(prices.start_s, prices.step_s, columns)


def _within(
    periods: Sequence[TariffPeriod], fees: Fees, slots: Slots, times_s: NDArray[np.int64]
) -> list[NDArray[np.bool_]]:
    """For each period, which of the times it holds. A holiday counts as a Sunday."""
    if not periods:
        return []
    moments, holidays = [slots.local(time_s) for time_s in times_s.tolist()], set(fees.holidays)
    weekdays = {
        day: SUNDAY if {day, f"{day:%m-%d}"} & holidays else day.weekday()
        for day in {at.date() for at in moments}
    }
    calendar = np.array([(at.month, weekdays[at.date()], 60 * at.hour + at.minute) for at in moments])
    month, weekday, minute = calendar.reshape(-1, 3).T
    masks = []
    for period in periods:
        start, end = (60 * clock.hour + clock.minute for clock in (period.start, period.end))
        in_hours = (start <= minute) & (minute < end) if start < end else (start <= minute) | (minute < end)
        days = [WEEKDAYS.index(day) for day in period.days]
        masks.append(in_hours & np.isin(weekday, days) & np.isin(month, period.months))
    return masks
