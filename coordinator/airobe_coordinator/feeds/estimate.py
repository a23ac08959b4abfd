"""Prices for slots that have none yet."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import Floats, TimeTable

PRICE_COLUMNS = ("import_price", "export_price")
MEMORY_DAYS = 28
# Chosen on SE3 from February to September 2024: mean error 10.6 EUR/MWh, against 13.6 for "as yesterday".
WEIGHT_PER_LIKE_DAY = 0.85
LASTING_SHARE = 0.5
FADING_HOURS = 6.0

Ints = NDArray[np.int64]


def prices_ahead(known: TimeTable, slots: Slots, start_s: int, count: int) -> TimeTable:
    """`count` slots from `start_s`: known prices as they are, the others estimated and marked so.

    `known` lies on the slot grid. If it holds no price at all, every price is NaN.
    """
    columns = {name: known.values(name, start_s, count) for name in PRICE_COLUMNS}
    estimated = np.zeros(count, dtype=bool)
    for name, prices in columns.items():
        missing = np.isnan(prices)
        estimated |= missing
        last_s = _last_known_s(known, name, start_s + count * slots.seconds) if missing.any() else None
        if last_s is not None:
            wanted = _local_slots(slots, start_s, count)[missing]
            prices[missing] = _estimate(*_recent_days(known, name, slots, last_s), wanted, slots.hours)
    return TimeTable(start_s, slots.seconds, {**columns, "estimated": estimated.astype(np.float64)})


def _last_known_s(known: TimeTable, name: str, before_s: int) -> int | None:
    rows = np.flatnonzero(~np.isnan(known.columns.get(name, np.empty(0))))
    if not len(rows):
        return None
    earlier = np.searchsorted(rows, (before_s - known.start_s) // known.step_s)
    return known.start_s + known.step_s * int(rows[earlier - 1])  # with none earlier, the very last


@lru_cache(maxsize=8)
def _local_slots(slots: Slots, start_s: int, count: int) -> Ints:
    """Slots numbered by the wall clock, so that `divmod` by a day's slots gives day and time of day."""

    def offset_s(time_s: int) -> int:
        offset = slots.local(time_s).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def offsets_s(times_s: Ints) -> Ints:
        first_s = offset_s(int(times_s[0]))
        if first_s == offset_s(int(times_s[-1])) and len(times_s) <= 7 * slots.per_day:
            return np.full(len(times_s), first_s)
        half = len(times_s) // 2
        return np.concatenate([offsets_s(times_s[:half]), offsets_s(times_s[half:])])

    times_s = slots.times(start_s, count)
    return (times_s + offsets_s(times_s)) // slots.seconds


def _recent_days(known: TimeTable, name: str, slots: Slots, last_s: int) -> tuple[Floats, int]:
    """Prices up to `last_s` by local day and time of day, and the first day's number."""
    count = MEMORY_DAYS * slots.per_day
    start_s = last_s - (count - 1) * slots.seconds
    day, slot = np.divmod(_local_slots(slots, start_s, count), DAY_S // slots.seconds)
    recent = np.full((day[-1] - day[0] + 1, slots.per_day), np.nan)
    recent[day - day[0], slot] = known.values(name, start_s, count)
    return recent, int(day[0])


def _is_weekend(days: Ints | int) -> NDArray[np.bool_]:
    return np.asarray((days + 3) % 7 >= 5)  # day 0 was a Thursday


def _estimate(recent: Floats, first_day: int, wanted: Ints, slot_hours: float) -> Floats:
    per_day = recent.shape[1]
    weekend = _is_weekend(first_day + np.arange(len(recent)))
    day, slot = np.divmod(wanted, per_day)
    usual = np.stack([_usual_day(recent, ~weekend), _usual_day(recent, weekend)])
    prices: Floats = usual[_is_weekend(day).astype(int), slot]
    if _is_tariff(recent):
        for each in np.unique(day):
            repeated = _tariff_day(recent, weekend, int(each) - first_day, bool(_is_weekend(int(each))))[slot]
            prices = np.where((day == each) & ~np.isnan(repeated), repeated, prices)
        return prices
    # A market that closed unusually high opens high: part of that fades within hours, part lasts.
    last_slot = int(np.flatnonzero(~np.isnan(recent[-1]))[-1])
    like_last = (weekend == weekend[-1])[:-1]
    surprise = np.nan_to_num(recent[-1, last_slot] - _usual_day(recent[:-1], like_last)[last_slot])
    hours = (wanted - (first_day + len(recent) - 1) * per_day - last_slot) * slot_hours
    share = LASTING_SHARE + (1 - LASTING_SHARE) * np.exp(-np.abs(hours) / FADING_HOURS)
    return np.asarray(prices + surprise * share * (hours > 0))


def _usual_day(recent: Floats, like: NDArray[np.bool_]) -> Floats:
    """The mean of like days, the latest weighing most; failing that of any day, then of any time."""
    seen = ~np.isnan(recent)
    if not seen.any():
        return np.full(recent.shape[1], np.nan)
    filled = np.where(seen, recent, 0.0)
    later_like_days = np.cumsum(like[::-1])[::-1]
    weights = np.where(like, WEIGHT_PER_LIKE_DAY**later_like_days, 1e-12)
    total = weights @ seen
    usual = np.full(len(total), filled.sum() / seen.sum())
    np.divide(weights @ filled, total, out=usual, where=total > 0)
    return usual


def _is_tariff(recent: Floats) -> bool:
    """A market hardly ever repeats yesterday's price to the last digit; a tariff mostly does."""
    changes = np.diff(recent, axis=0)
    return bool(3 * np.count_nonzero(changes == 0) > np.count_nonzero(~np.isnan(changes)))


def _tariff_day(recent: Floats, weekend: NDArray[np.bool_], row: int, on_weekend: bool) -> Floats:
    """The latest prices of the weekdays that were priced like this row's weekday a week ago.

    That learns which days go together (Saturday may differ from Sunday), and follows a new season in a day.
    """
    rows = np.arange(len(recent))
    seen = ~np.isnan(recent)
    lag = (row - rows) % 7
    like = weekend == on_weekend
    model_rows = np.flatnonzero((lag == 0) & (rows != row) & seen.any(axis=1))
    if len(model_rows):
        model = model_rows[-1]
        same = ~(np.abs(recent - recent[model]) > 0).any(axis=1) & seen.any(axis=1) & (rows > model - 7)
        differed = ~same & (rows > model - 7) & (rows < model) & seen.any(axis=1)
        like = np.isin(lag, lag[same]) & ~np.isin(lag, lag[differed])
    latest = np.where(seen & like[:, None], rows[:, None], -1).max(axis=0)
    return np.where(latest >= 0, recent[latest, np.arange(recent.shape[1])], np.nan)
