"""What changes when a community is large: few batteries take a correction, and plans go out in portions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from airobe_coordinator.control import controller, day_ahead, points
from airobe_coordinator.control.balancing import DEADBAND_KW, Correction, _differs
from airobe_coordinator.control.few_moves import LEEWAY_KW, with_few_moves
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.units import Range
from airobe_core.messages import Setpoints
from support.community import Community
from support.messages import BATTERY
from support.programs import wait_for

LOSSY = BATTERY.model_copy(update={"charge_efficiency": 0.95, "discharge_efficiency": 0.95})
SITES = [f"site-{number:02}" for number in range(80)]


def told(said):
    return [site for site, message in said if isinstance(message, Setpoints)]


@pytest.mark.parametrize("seed", range(20))
def test_few_moves_keep_the_sum_the_ranges_and_the_directions(seed):
    draw = np.random.default_rng(seed)
    possible = Range(*np.sort(draw.uniform(-4, 4, (2, 200)), axis=0))
    wanted_kw = possible.nearest(draw.normal(0, 2, 200) * (draw.random(200) < 0.8))
    held_kw = wanted_kw + draw.normal(draw.normal(0, 0.1), draw.choice([0.01, 0.2, 2]), 200)
    power_kw = with_few_moves(held_kw, wanted_kw, possible)
    assert power_kw.sum() == pytest.approx(wanted_kw.sum())
    assert power_kw == pytest.approx(possible.nearest(power_kw))
    assert np.abs(power_kw - wanted_kw).max() <= LEEWAY_KW + 1e-9
    assert (power_kw * wanted_kw >= 0).all() and not power_kw[wanted_kw == 0].any()


@pytest.mark.parametrize("fused_kw", [0.4, 5])
def test_a_kettle_moves_a_few_batteries_by_more_than_their_deadband(fused_kw):
    community = Community(import_price=[0.5] + [0.3] * 47, grid={"netting": "instant"})
    for site in SITES[:-1]:
        community.join(site, 0.4, battery=LOSSY, energy_kwh=9)
    community.join(SITES[-1], fused_kw, battery=LOSSY, energy_kwh=9, import_limit_kw=3)
    community.step()
    before_kw = {site: plan.battery_kw[0] for site, plan in community.sent.items()}
    community.now_s += 50
    community.read(SITES[0], 2.4, energy_kwh=9)
    moved = told(community.step())
    assert community.battery_kw == pytest.approx(-79 * 0.4 - fused_kw - 2, abs=0.01)
    assert fused_kw + community.sent[SITES[-1]].battery_kw[0] <= 3 + 1e-6
    steps_kw = [before_kw[site] - community.sent[site].battery_kw[0] for site in moved]
    assert len(moved) < 20 and np.median(steps_kw) > 0.1


@pytest.mark.parametrize(("change_kw", "sent"), [(0.2, False), (0.5, True)])
def test_one_batterys_large_change_is_not_lost_in_the_deadband_of_many(change_kw, sent):
    old = Correction(np.zeros(400), np.full(400, np.nan), None, np.zeros(400, bool), np.zeros(0))
    new = old._replace(battery_kw=change_kw * (np.arange(400) == 0))
    assert _differs(new, old, DEADBAND_KW) == sent


def test_a_plan_goes_out_in_portions_and_each_site_is_told_and_recorded_once(monkeypatch):
    monkeypatch.setattr(controller, "SENT_AT_ONCE", 30)
    portions = []
    with ThreadPoolExecutor(1) as planning:
        community = Community(planning=planning)
        for site in SITES:
            community.join(site)

        def done():
            portions.append(told(community.step()))
            return not community.coordinator.controller.busy

        wait_for(done, 120)
    assert [len(portion) for portion in portions if portion] == [30, 30, 20]
    assert sorted(community.sent) == SITES
    assert sum(line.startswith("setpoint,") for line in community.lines) == 80


def test_an_order_does_not_wait_out_a_large_communitys_gap_between_plans(monkeypatch):
    monkeypatch.setattr(controller, "REPLAN_GAP_S_PER_SITE", 120)
    community = Community(export_price=0)
    community.join("a", load_kw=4, battery=LOSSY, energy_kwh=2)
    community.step()
    now_s = community.now_s = community.now_s + controller.REPLAN_GAP_S
    community.coordinator.orders.place(
        Order(kind="limit", import_limit_kw=1, start=now_s, end=now_s + 600), now_s
    )
    community.step()
    assert community.schedule.made_s == now_s and community.battery_kw <= -3 + 1e-3


def test_a_day_that_is_saved_and_recorded_in_portions_is_whole(monkeypatch, tmp_path):
    monkeypatch.setattr(day_ahead, "SITES_A_WRITE", 2)
    monkeypatch.setattr(points, "PORTION_LINES", 400)
    community = Community(tmp_path)
    for number, site in enumerate(SITES[:5]):
        community.join(site, load_kw=1 + number / 8)
    for _ in range(4):
        community.step()
    assert sum(line.startswith("forecast,") for line in community.lines) == 5 * 2 * 96
    assert sum("site=site-04" in line and "mid_kw=1.5," in line for line in community.lines) == 96
    bands = community.coordinator.controller.scheduler.day.outlook.bands
    community.coordinator.close()
    assert (Community(tmp_path).coordinator.controller.scheduler.day.outlook.bands == bands).all()
