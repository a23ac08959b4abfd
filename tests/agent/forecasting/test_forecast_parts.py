import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airobe_agent.forecasting.calibration import calibrate
from airobe_agent.forecasting.cleaning import without_dead_stretches
from airobe_agent.forecasting.journal import Entry
from airobe_agent.forecasting.statistics import median_regression, quantiles


@given(st.lists(st.floats(0, 100), min_size=1, max_size=30), st.integers(0, 5))
def test_quantiles_with_equal_weights_are_hazens_and_skip_gaps(values, gaps):
    found = quantiles(np.array([np.nan] * gaps + values), np.ones(1))
    assert found == pytest.approx(np.quantile(values, [0.1, 0.5, 0.9], method="hazen"))


def test_median_regression_shrugs_off_spikes():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(2, 2000)) + 1
    target = np.array([2, -1]) @ inputs + 20 * (random.random(2000) < 0.05)
    assert median_regression(inputs, target, np.ones(2000), 0) == pytest.approx([2, -1], abs=0.05)


@pytest.mark.parametrize(
    ("value", "hours", "solar", "dead"),
    [
        (0, 3, False, False),
        (0, 8, False, True),
        (0.4, 9, False, False),
        (0.4, 30, False, True),
        (0, 18, True, False),
        (0, 40, True, True),
    ],
)
def test_dead_stretches_are_told_from_quiet_ones(value, hours, solar, dead):
    values = np.random.default_rng(0).uniform(1, 2, 500)
    values[100 : 100 + hours] = value
    assert np.isnan(without_dead_stretches(values, 1.0, solar)).sum() == hours * dead


def test_a_load_that_is_zero_every_day_is_not_dead():
    charger = np.tile([0.0] * 20 + [7.0, 7.1, 6.9, 3.0], 10)
    assert np.array_equal(without_dead_stretches(charger, 1.0, solar=False), charger)


def test_an_inverter_that_stays_off_is_believed():
    values = np.append(np.random.default_rng(0).uniform(1, 2, 100), np.zeros(100))
    assert not np.isnan(without_dead_stretches(values, 1.0, solar=True)).any()


@pytest.mark.parametrize("trees_are_right", [True, False])
def test_the_blend_leans_to_whichever_has_been_right(trees_are_right):
    right = np.tile([[8.7], [10.0], [11.3]], 24)
    pair = (right + 3, right) if trees_are_right else (right, right + 3)
    actual = np.random.default_rng(0).normal(10, 1, (28, 24))
    share = calibrate([Entry(day, *pair) for day in range(28)], actual, 28).trees_share
    assert share == pytest.approx(float(trees_are_right), abs=0.1)


def test_each_side_of_the_band_is_stretched_by_its_own_errors():
    bands = np.tile([[9.5], [10.0], [12.6]], 24)  # the true quantiles are 1.28 either side
    actual = np.random.default_rng(0).normal(10, 1, (42, 24))
    entries = [Entry(day, bands, bands) for day in range(42)]
    low, _, high = calibrate(entries, actual, 42).hindcast(entries)[:, 0, 0]
    assert (low, high) == pytest.approx((8.72, 11.28), abs=0.2)
