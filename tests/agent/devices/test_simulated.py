import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from airobe_agent.devices.interface import Command, SiteRatings
from airobe_agent.devices.settings import DeviceSettings
from airobe_agent.devices.simulated import SimulatedSite
from airobe_core.battery import ChargedBattery
from airobe_core.slots import from_iso

MIDNIGHT_S = from_iso("2025-06-02T00:00:00+02:00")
BATTERY = ChargedBattery(
    capacity_kwh=10, max_charge_kw=4, max_discharge_kw=4, min_kwh=1, energy_kwh=5, charge_efficiency=0.9
)


def simulated():
    return SimulatedSite(DeviceSettings().simulated, SiteRatings("a", "Europe/Stockholm", BATTERY, 6, True))


def test_a_day_has_sun_at_noon_and_a_household_load():
    site = simulated()
    day = [site.read(MIDNIGHT_S + 900 * quarter) for quarter in range(96)]
    assert day[0].pv_kw == 0 and 1 < day[48].pv_kw < 6
    assert np.mean([seen.load_kw for seen in day]) == approx(0.8, rel=0.15)
    assert len({seen.load_kw for seen in day}) == 96


def test_a_command_holds_until_the_revert_timer_ends():
    site = simulated()
    site.apply(Command(2.0, None, 1800), MIDNIGHT_S)
    assert site.read(MIDNIGHT_S + 900).battery_kw == 2.0
    seen = site.read(MIDNIGHT_S + 1800)
    assert seen.energy_kwh == approx(5.9)
    assert seen.battery_kw == approx(-seen.load_kw)


def test_curtailment_ends_with_release():
    site, noon_s = simulated(), MIDNIGHT_S + 12 * 3600
    site.apply(Command(0.0, 0.5, 60), noon_s)
    limited = site.read(noon_s)
    site.release()
    assert limited.pv_kw == 0.5 and site.read(noon_s).pv_kw == approx(0.5 + limited.curtailed_kw)


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(-100, 4000)), max_size=5))
def test_the_battery_stays_within_its_limits(steps):
    site, now_s = simulated(), MIDNIGHT_S
    for power_kw, seconds in steps:
        site.apply(Command(power_kw, None, 3600), now_s)
        seen = site.read(now_s := now_s + seconds)
        assert abs(seen.battery_kw) <= 4 and 1 - 1e-9 <= seen.energy_kwh <= 10 + 1e-9
