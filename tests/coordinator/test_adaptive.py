from collections import deque

import numpy as np
import pytest

from airobe_core import messages as m
from airobe_core.slots import HOUR_S
from support.community import Community
from support.messages import BATTERY, MIDNIGHT_S

LOSSY = BATTERY.model_copy(update={"charge_efficiency": 0.95, "discharge_efficiency": 0.95})
CHEAP_NOW = [0.05] + [0.5] * 47


def play(community, loads_kw, late_by=0, pv_kw=0.0, echo=False):
    """Readings every 5 s from a house with no battery, while a neighbour's battery follows at once.

    With `echo`, the house's load is derived from a grid meter that is read one turn before the battery.
    Returns the exchange with the grid at each turn.
    """
    under_way, grid_kw, earlier_kw = deque(), [], community.battery_kw
    for load_kw in loads_kw:
        community.now_s += 5
        under_way.append(max(load_kw + echo * (earlier_kw - community.battery_kw), 0))
        earlier_kw = community.battery_kw
        if len(under_way) > late_by:
            community.read("house", under_way.popleft(), pv_kw, 0, age_s=5 * late_by)
        community.read("store", 0)
        community.step()
        limits_kw = community.sent["house"].pv_limit_kw
        grid_kw.append(load_kw - min([pv_kw, *limits_kw[:1]]) + community.battery_kw)
    return np.array(grid_kw)


def neighbours(load_kw=1.0, pv_kw=0.0, **settings):
    community = Community(**settings)
    community.join("house", load_kw, pv_kw, battery=None, curtailable=True)
    community.join("store", 0, battery=LOSSY)
    community.step()
    return community


@pytest.mark.parametrize("late_by", [0, 2, 6])
def test_one_sites_battery_follows_anothers_load_without_oscillating(late_by):
    grid_kw = play(neighbours(), [3.0] * 20, late_by)
    assert grid_kw[0] > 0.5 and abs(grid_kw[-1]) < 0.1
    assert (np.diff(grid_kw) <= 1e-9).all() and grid_kw.min() > -0.1  # it makes up for the slot


def test_a_load_that_echoes_the_battery_settles_too():
    assert np.abs(play(neighbours(), [3.0] * 30, echo=True)[-8:]).max() < 0.15


def test_a_surplus_is_stored_even_while_the_battery_is_being_saved_for_later():
    community = neighbours(import_price=[0.3] + [0.31] * 47)
    assert community.battery_kw == pytest.approx(0, abs=1e-6)
    assert play(community, [4.0] * 10)[-1] == pytest.approx(4)
    assert -0.5 < play(community, [0.5] * 15, pv_kw=3)[-1] < 0  # a little offsets the slot's earlier import


def test_the_import_limit_holds_from_the_first_reading_of_a_jump():
    community = neighbours(import_price=CHEAP_NOW, export_price=0.0, grid={"import_limit_kw": 7})
    loads_kw = np.random.default_rng(1).uniform(0, 11, 60)
    grid_kw = play(community, loads_kw)
    assert grid_kw.max() == pytest.approx(7, abs=1e-3) and grid_kw[loads_kw < 1].min() > 0


def test_pv_is_curtailed_for_the_export_limit_only_when_the_battery_can_take_no_more():
    community = neighbours(grid={"export_limit_kw": 2})
    assert play(community, [1.0] * 10, pv_kw=12)[-1] == pytest.approx(-2)
    assert community.battery_kw == pytest.approx(5)
    play(community, [1.0] * 10, pv_kw=4)
    assert community.sent["house"].pv_limit_kw == []


def test_small_changes_send_nothing():
    community = neighbours()
    before = dict(community.sent)
    play(community, [1.02, 0.98, 1.03])
    assert community.sent == before


def test_a_shadow_site_gets_its_plan_but_the_others_do_the_work():
    community = Community()
    for site, mode in (("house", "plan"), ("store", "plan"), ("trial", "shadow")):
        community.join(site, 2 * (site == "house"), battery=None if site == "house" else LOSSY)
        community.read(site, 2 * (site == "house"), mode=mode, battery_kw=0, energy_kwh=5 * (site != "house"))
    community.step()
    play(community, [2.0] * 3)
    assert min(community.sent["trial"].battery_kw) < 0 and not community.schedule.battery_kw[2].any()
    assert community.sent["store"].battery_kw[0] == pytest.approx(-2)


def test_energy_is_kept_for_a_limit_that_the_forecast_says_will_bind():
    load_kw = [2, 2, 2, 9, 2, 2, 2, 2] + [2] * 40
    prices = [0.4] + [0.3] * 47
    free, limited = (
        neighbours(load_kw, grid=grid, import_price=prices).schedule.plan
        for grid in ({}, {"import_limit_kw": 6})
    )
    assert free.grid_kw[12:16].min() > 6 > limited.grid_kw.max() - 1e-6
    assert limited.grid_kw[12:16].max() < 5  # with room for the forecast to be too low


def test_batteries_defend_the_commitment():
    market = {"shortfall_penalty": 0.5, "surplus_penalty": 0.5}
    community = neighbours(4, import_price=[0.3] + [0.31] * 47, market=market)
    committed_kw = community.coordinator.controller.scheduler.day.committed_kw[0]
    assert committed_kw > 3 and play(community, [6.0] * 15)[-1] == pytest.approx(committed_kw, abs=0.1)


def test_a_dearer_shortfall_commits_more():
    markets = [
        {"shortfall_penalty": a, "surplus_penalty": b} for a, b in ((0.01, 0.09), (0.05, 0.05), (0.09, 0.01))
    ]
    totals = [
        neighbours(4, market=market).coordinator.controller.scheduler.day.committed_kw.sum()
        for market in markets
    ]
    assert totals[0] < totals[1] < totals[2]


@pytest.mark.parametrize(("peak_kw", "grid_kw"), [(3, 3), (20, 6)])
def test_the_peak_tariff_is_feared_only_above_the_months_peak_so_far(peak_kw, grid_kw):
    community = Community(import_price=CHEAP_NOW, export_price=0.0, grid={"peak_price_per_kw": 8})
    sample = m.Sample(time=MIDNIGHT_S - 5 * HOUR_S, seconds=HOUR_S, load_kw=peak_kw, pv_kw=0)
    community.say("a", m.Telemetry(samples=[sample]))
    community.join("a", battery=LOSSY)
    community.step()
    assert community.schedule.plan.grid_kw[0] == pytest.approx(grid_kw)
