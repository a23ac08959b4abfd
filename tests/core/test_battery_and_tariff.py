import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airobe_coordinator.books.rule.costs import energy_cost, peak_cost, penalties, self_consumption_kw
from airobe_core.battery import Battery, Fleet, clamp_kw, energy_after
from airobe_core.terms import Market

BATTERY = Battery(
    capacity_kwh=10,
    min_kwh=2,
    max_charge_kw=4,
    max_discharge_kw=3,
    charge_efficiency=0.9,
    discharge_efficiency=0.8,
)


def test_losses_fall_on_the_stored_side():
    assert energy_after(BATTERY, 5, 2, 0.5) == pytest.approx(5.9)
    assert energy_after(BATTERY, 5, -2, 0.5) == pytest.approx(3.75)


@given(st.floats(0, 12), st.floats(-50, 50), st.sampled_from([1 / 60, 0.25, 1]))
def test_a_clamped_power_never_takes_a_battery_out_of_range_or_further_out(energy_kwh, asked_kw, hours):
    power_kw = clamp_kw(BATTERY, energy_kwh, asked_kw, hours)
    assert -3 <= power_kw <= 4
    assert (
        min(2, energy_kwh) - 1e-9
        <= energy_after(BATTERY, energy_kwh, power_kw, hours)
        <= max(10, energy_kwh) + 1e-9
    )


def test_import_and_export_each_have_their_price():
    cost = energy_cost(np.array([4.0, -4.0, -4.0]), np.full(3, 0.3), np.array([0.1, 0.1, -0.1]), 0.25)
    assert cost == pytest.approx([0.3, -0.1, 0.1])


def test_each_side_of_a_commitment_has_its_penalty():
    market = Market(shortfall_penalty=0.09, surplus_penalty=0.01)
    assert penalties(np.array([3.0, 0, 9]), np.array([1, 1, np.nan]), market, 1) == pytest.approx(
        [0.18, 0.01, 0]
    )


def test_the_peak_is_charged_only_above_the_months_peak_so_far():
    cost = peak_cost(np.array([3.0, 2, 5, -1, 4]), ["05", "05", "05", "06", "06"], 10)
    assert cost.tolist() == [30, 0, 20, 0, 40]


def test_self_consumption_stores_surplus_and_gives_it_back():
    power_kw = self_consumption_kw(
        Fleet.of([BATTERY, None]), np.array([2.0, 0]), np.array([[-9.0, 2, 2]] * 2), 1
    )
    assert power_kw == pytest.approx(np.array([[4, -2, -0.88], [0, 0, 0]]))
