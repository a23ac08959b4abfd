import pytest
from hypothesis import given
from hypothesis import strategies as st

from airobe_core.battery import Battery, clamp_kw, energy_after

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
