"""What balancing does between two plans, when a reading departs from the forecast."""

import math

import numpy as np
import pytest

from airobe_coordinator.control.balancing import LIMIT_KEPT_S, SMOOTHING_S
from airobe_core.fields import LARGEST
from support.community import Community
from support.messages import BATTERY

LOSSY = BATTERY.model_copy(update={"charge_efficiency": 0.95, "discharge_efficiency": 0.95})


def after(community, seconds, site, *reading, **more):
    community.now_s += seconds
    community.read(site, *reading, **more)
    community.step()
    return community.sent[site]


def test_a_jump_in_the_load_is_followed_smoothly():
    community = Community(grid={"netting": "instant"})
    community.join("a", 1, battery=LOSSY)
    community.step()
    followed_kw = 3 - 2 * math.exp(-5 / SMOOTHING_S["instant"])
    assert after(community, 5, "a", 3).battery_kw[0] == pytest.approx(-followed_kw, abs=0.01)
    before = community.schedule
    community.set_prices(0.31)  # a new plan takes the smoothing over
    followed_kw = 3 - 2 * math.exp(-10 / SMOOTHING_S["instant"])
    assert after(community, 5, "a", 3).battery_kw[0] == pytest.approx(-followed_kw, abs=0.01)
    assert community.schedule is not before


def test_a_meter_may_export_freely_while_storing_does_not_pay():
    prices = np.array([0.9] + [0.1] * 47)
    community = Community(import_price=prices, export_price=prices - 0.05, grid={"sharing_fee": 0.02})
    community.join("a", 1, battery=LOSSY, energy_kwh=9)
    community.step()
    assert community.sent["a"].grid_band_kw == [(-LARGEST, 0)]


def test_a_battery_that_may_not_export_follows_its_own_load_down_at_once():
    prices = np.array([0.9] + [0.1] * 47)
    community = Community(import_price=prices, export_price=prices - 0.01)
    community.join("a", 3, battery=LOSSY, battery_export=False)
    community.step()
    assert after(community, 5, "a", 1).battery_kw[0] == pytest.approx(-1)
    assert after(community, 5, "a", 1, steered_kw=1.5).battery_kw[0] == pytest.approx(-2.5)


@pytest.mark.parametrize(("export_price", "limits_kw"), [(0.05, []), (-0.05, [2])])
def test_sun_that_was_not_forecast_is_exported_only_while_that_pays(export_price, limits_kw):
    community = Community(export_price=export_price, grid={"netting": "instant"})
    community.join("a", 2, 1, battery=None, curtailable=True)
    community.step()
    assert after(community, 55, "a", 2, 6, 0).pv_limit_kw == pytest.approx(limits_kw, abs=0.01)


def test_while_importing_pays_all_pv_stays_curtailed():
    community = Community(import_price=-0.1, export_price=-0.2)
    community.join("a", 1, 5, battery=None, curtailable=True)
    community.step()
    assert after(community, 5, "a", 4, 5, 0).pv_limit_kw[0] == pytest.approx(0, abs=1e-3)


def test_at_a_negative_price_more_sun_is_curtailed_and_more_load_releases_it():
    community = Community(export_price=-0.05, grid={"netting": "instant"})
    community.join("a", 1, 5, battery=None, curtailable=True)
    community.step()
    assert after(community, 55, "a", 1, 9, 0).pv_limit_kw[0] == pytest.approx(1, abs=0.01)
    assert after(community, 55, "a", 4, 5, 0).pv_limit_kw[0] == pytest.approx(4, abs=0.01)


def test_pv_stays_limited_for_a_while_after_a_cloud_has_ended_the_curtailing():
    community = Community(grid={"export_limit_kw": 2})
    community.join("a", 1, 6, battery=None, curtailable=True, pv_peak_kw=8)
    community.step()
    assert after(community, 5, "a", 1, 6, 0).pv_limit_kw[0] == pytest.approx(3)
    assert after(community, 5, "a", 1, 2, 0).pv_limit_kw[0] == pytest.approx(3)
    assert after(community, LIMIT_KEPT_S, "a", 1, 2, 0).pv_limit_kw[0] is None


def test_curtailment_that_was_planned_for_a_limit_ends_when_the_limit_no_longer_needs_it():
    community = Community(grid={"export_limit_kw": 2})
    community.join("a", 1, 6, battery=None, curtailable=True)
    community.step()
    assert after(community, 5, "a", 3, 6, 0).pv_limit_kw[0] == pytest.approx(5)
