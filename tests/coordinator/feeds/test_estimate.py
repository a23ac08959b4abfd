from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_coordinator.feeds.estimate import prices_ahead
from airobe_coordinator.feeds.settings import TimeOfUsePrices
from airobe_coordinator.feeds.tariff import time_of_use
from airobe_core.slots import Slots
from airobe_core.tables.standard import read_prices
from airobe_core.timetable import TimeTable

HOURS = Slots(60, "Europe/Stockholm")
MONDAY_S = HOURS.midnight(date(2026, 6, 1))
THREE_KINDS_OF_DAY = TimeOfUsePrices(
    import_price=0.1,
    export_price=0.05,
    periods=[
        {"days": ["mon", "tue", "wed", "thu", "fri"], "start": "08:00", "end": "19:00", "import_price": 0.3},
        {"days": ["sat"], "start": "07:00", "end": "23:00", "import_price": 0.2},
    ],
)


def prices(start_s, values):
    values = np.asarray(values, dtype=float)
    return TimeTable(start_s, 3600, {"import_price": values, "export_price": values / 2})


@pytest.mark.parametrize(
    ("minutes", "zone"), [(15, "Europe/Rome"), (60, "Europe/Rome"), (60, "Asia/Kolkata")]
)
@pytest.mark.parametrize("first_day", [date(2026, 3, 12), date(2026, 10, 8)])
def test_a_weekly_tariff_comes_out_exact_across_clock_changes(minutes, zone, first_day):
    slots = Slots(minutes, zone)
    first_s = slots.midnight(first_day)
    truth = time_of_use(THREE_KINDS_OF_DAY, slots, first_s, slots.day_start(first_s, 40))
    truth = truth.resampled(slots.seconds, first_s)
    for day in range(8, 35):
        start_s, end_s = slots.day_start(first_s, day), slots.day_start(first_s, day + 2)
        ahead = prices_ahead(truth.between(first_s, start_s), slots, start_s, slots.count(start_s, end_s))
        for name, values in truth.between(start_s, end_s).columns.items():
            np.testing.assert_allclose(ahead.columns[name], values, err_msg=f"{name} on day {day}")


def test_a_new_season_is_followed_after_a_day():
    day = np.where(np.arange(24) > 16, 0.5, 0.2)
    known = prices(MONDAY_S, np.concatenate([np.tile(day, 15), day + 0.1]))
    np.testing.assert_allclose(prices_ahead(known, HOURS, known.end_s, 24).columns["import_price"], day + 0.1)


def test_a_markets_weekend_is_estimated_from_weekends():
    weekend = np.arange(26 * 24) // 24 % 7 >= 5
    noise = np.random.default_rng(0).normal(0, 0.002, len(weekend))
    known = prices(MONDAY_S, np.where(weekend, 0.1, 0.3) + noise)
    ahead = prices_ahead(known, HOURS, known.end_s, 72).columns["import_price"]
    np.testing.assert_allclose(ahead, [0.1] * 48 + [0.3] * 24, atol=0.01)


def test_without_any_price_there_is_no_estimate():
    for known in (TimeTable(0, 3600, {}), prices(MONDAY_S, [np.nan])):
        assert np.isnan(prices_ahead(known, HOURS, MONDAY_S, 5).columns["import_price"]).all()


@given(
    values=st.lists(st.just(np.nan) | st.floats(-1, 1), max_size=80),
    hours_later=st.integers(-100, 100) | st.integers(-9000, 9000),
    count=st.integers(1, 49),
)
@settings(max_examples=150)
def test_one_known_price_is_enough_and_known_prices_are_kept_unmarked(values, hours_later, count):
    known, start_s = prices(MONDAY_S, [0.2, *values]), MONDAY_S + 3600 * hours_later
    ahead = prices_ahead(known, HOURS, start_s, count).columns
    given_prices = known.values("import_price", start_s, count)
    assert np.isfinite(ahead["import_price"]).all() and np.isfinite(ahead["export_price"]).all()
    assert ahead["estimated"].tolist() == np.isnan(given_prices).tolist()
    kept = ahead["estimated"] == 0
    assert ahead["import_price"][kept].tolist() == given_prices[kept].tolist()


def test_on_real_spot_prices_it_beats_repeating_yesterday(real_data):
    spot = read_prices(real_data / "scenarios/buildings/prices.csv", HOURS)
    errors = []
    for day in range(28, 270):  # before the test period
        start_s = HOURS.day_start(spot.start_s, day)
        ours = prices_ahead(spot.between(spot.start_s, start_s), HOURS, start_s, 24).columns["import_price"]
        yesterday, truth = (spot.values("import_price", start_s - back_s, 24) for back_s in (86400, 0))
        errors.append(np.abs([ours - truth, yesterday - truth]).mean(axis=1))
    ours, yesterday = np.mean(errors, axis=0)
    assert ours < 0.85 * yesterday
