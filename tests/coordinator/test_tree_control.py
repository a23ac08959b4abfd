"""Control on a tree: fuses, feeders, separate meters, owners' rules, slot energy, surprises and peaks."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from airobe_coordinator.control.month_peak import _surely_reached_kw, least_peak_kw
from airobe_coordinator.control.orders import Order
from airobe_core import messages as m
from airobe_core.battery import Fleet
from airobe_core.stores import LoadDescription, LoadReading, StoreForecast
from support.community import Community
from support.messages import BATTERY, MIDNIGHT_S
from support.programs import wait_for

LOSSY = BATTERY.model_copy(update={"charge_efficiency": 0.95, "discharge_efficiency": 0.95})
CHEAP_NOW = [0.05] + [0.5] * 47
DEAR_NOW = [0.9] + [0.1] * 47


def setpoint_kw(community, site):
    return community.sent[site].battery_kw[0]


def tick(community, readings, seconds=5):
    community.now_s += seconds
    for site, values in readings.items():
        battery_kw = setpoint_kw(community, site) if site in community.sent else 0
        community.read(site, **{"battery_kw": battery_kw} | values)
    community.step()


def test_a_feeder_is_held_by_the_batteries_below_it_and_no_other():
    network = {
        "feeders": [{"id": "lane", "import_limit_kw": 6}],
        "sites": [{"id": s, "feeder": "lane"} for s in "ab"],
    }
    community = Community(import_price=[0.3] + [0.5] * 47, **network)
    for site in "abc":
        community.join(site, battery=None if site == "a" else LOSSY, energy_kwh=9)
    community.step()
    before_kw = setpoint_kw(community, "c")
    tick(community, {"a": {"load_kw": 8}, "b": {"load_kw": 1, "energy_kwh": 9}})
    assert (setpoint_kw(community, "b"), setpoint_kw(community, "c")) == pytest.approx((-3, before_kw))


def test_what_a_cold_battery_does_not_take_goes_to_another_and_the_next_plan_knows_it():
    community = Community(grid={"export_limit_kw": 1})
    community.join("cold", 0, [6] + [0] * 47, battery=LOSSY, curtailable=True)
    community.join("warm", 0, battery=LOSSY)
    community.step()
    cold = {"load_kw": 0, "pv_kw": 6, "battery_range_kw": (-5, 0.5)}
    tick(community, {"cold": cold, "warm": {"load_kw": 0}})
    assert setpoint_kw(community, "cold") <= 0.5 and community.battery_kw >= 5 - 1e-6
    tick(community, {"cold": cold, "warm": {"load_kw": 0}}, 10)
    assert community.schedule.battery_kw[0, :8].max() <= 0.5


def test_with_a_sharing_fee_a_battery_serves_its_own_meter_and_its_agent_holds_that():
    def discharge_kw(fee):
        community = Community(import_price=[0.3] + [0.26] * 47, grid={"sharing_fee": fee})
        community.join("owner", 1, battery=LOSSY)
        community.join("neighbour", 2, battery=None)
        community.step()
        return -setpoint_kw(community, "owner"), community.sent["owner"].grid_band_kw

    assert discharge_kw(0) == (pytest.approx(3, abs=0.01), [])
    assert discharge_kw(0.08) == (pytest.approx(1, abs=0.01), [(0, 0)])


@pytest.mark.parametrize(
    ("rule", "prices", "free_kw", "ruled_kw"),
    [({"grid_charging": False}, CHEAP_NOW, 5, 2), ({"battery_export": False}, DEAR_NOW, -4, 0)],
)
def test_an_owners_rule_bounds_the_plan(rule, prices, free_kw, ruled_kw):
    for described, expected_kw in (({}, free_kw), (rule, ruled_kw)):
        community = Community(import_price=prices, export_price=np.array(prices) - 0.01)
        community.join(
            "a", 1, 3, energy_kwh=5, battery=LOSSY.model_copy(update={"capacity_kwh": 20}), **described
        )
        community.step()
        assert community.schedule.battery_kw[0, 0] == pytest.approx(expected_kw, abs=0.01)


def test_a_hybrids_battery_gives_only_what_its_pv_leaves_of_the_ac_limit():
    community = Community(import_price=DEAR_NOW, export_price=np.array(DEAR_NOW) - 0.01)
    community.join("a", 1, 4, energy_kwh=9, battery=LOSSY, ac_limit_kw=6)
    community.step()
    assert setpoint_kw(community, "a") == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize(("lost_subsidy", "limited"), [(0.0, True), (0.08, False)])
def test_pv_is_curtailed_at_a_negative_price_unless_that_loses_more(lost_subsidy, limited):
    community = Community(export_price=-0.05)
    community.join("a", 1, 5, battery=None, curtailable=True, curtail_price=lost_subsidy)
    community.step()
    assert community.sent["a"].pv_limit_kw[:1] == ([pytest.approx(1, abs=0.01)] if limited else [])


@pytest.mark.parametrize(("netting", "slot_kwh"), [("slot", 0), ("instant", 3 * 120 / 3600)])
def test_what_was_exchanged_earlier_in_the_slot_is_made_up_for_only_where_it_cancels(netting, slot_kwh):
    community = Community(grid={"netting": netting})
    community.join("a", 3, battery=LOSSY, energy_kwh=9)
    community.step()
    total_kwh = 0
    for second in range(5, 900, 5):
        battery_kw = 0 if second <= 120 else setpoint_kw(community, "a")
        total_kwh += (3 + battery_kw) * 5 / 3600
        tick(community, {"a": {"load_kw": 3, "energy_kwh": 9, "battery_kw": battery_kw}})
    assert total_kwh == pytest.approx(slot_kwh, abs=0.005)


def test_a_jump_in_the_state_of_charge_is_planned_for_over_the_rest_of_the_slot():
    community = Community(import_price=DEAR_NOW)
    community.join("a", 2, battery=LOSSY, energy_kwh=0)
    community.step()
    tick(community, {"a": {"load_kw": 2, "energy_kwh": 8}}, 300)
    assert community.schedule.problem.hours[0] == pytest.approx(600 / 3600)
    assert setpoint_kw(community, "a") == pytest.approx(-2, abs=0.01)


def test_a_shadow_battery_is_not_in_the_commitment_and_one_that_runs_itself_is_balanced_around():
    def committed_kw(battery):
        community = Community(import_price=CHEAP_NOW, market={"shortfall_penalty": 0.1})
        community.join("trial", battery=battery)
        community.read("trial", 1, mode="shadow", battery_kw=0, energy_kwh=1 if battery else 0)
        community.step()
        return community.coordinator.controller.scheduler.day.committed_kw

    assert committed_kw(LOSSY) == pytest.approx(committed_kw(None))
    community = Community()
    community.join("steered", 0, battery=LOSSY)
    community.join("trial", 1, battery=LOSSY)
    community.read("trial", 1, mode="shadow", battery_kw=2)
    community.step()
    assert setpoint_kw(community, "steered") == pytest.approx(-3, abs=0.01)


def test_the_commitment_counts_the_loss_of_discharging():
    battery = BATTERY.model_copy(update={"discharge_efficiency": 0.5, "max_charge_kw": 0})
    community = Community(
        import_price=[0.9] * 24 + [0.1] * 24, market={"shortfall_penalty": 0.01, "surplus_penalty": 0.01}
    )
    community.join("a", 4, battery=battery, energy_kwh=10)
    community.step()
    assert community.coordinator.controller.scheduler.day.committed_kw.sum() / 4 == pytest.approx(
        96 - 5, abs=2.5
    )


def test_the_commitment_does_not_promise_a_quick_batterys_power_from_a_slow_ones_energy():
    community = Community(
        import_price=[0.9] + [0.1] * 47, market={"shortfall_penalty": 0.01, "surplus_penalty": 0.01}
    )
    for site, capacity_kwh, power_kw in (("quick", 2, 8), ("slow", 20, 2)):
        ratings = {"capacity_kwh": capacity_kwh, "max_charge_kw": power_kw, "max_discharge_kw": power_kw}
        community.join(site, 10, battery=BATTERY.model_copy(update=ratings), energy_kwh=capacity_kwh)
    community.step()
    committed_kw = community.coordinator.controller.scheduler.day.committed_kw
    assert committed_kw[:4].mean() == pytest.approx(20 - 2 - 2, abs=1.5)  # one pool would give 20 - 10


def test_under_a_tight_limit_the_car_that_leaves_first_is_served_first():
    community = Community(import_price=CHEAP_NOW, grid={"import_limit_kw": 20})
    car = LoadDescription(id="car", kind="car", max_kw=7, min_kw=1.4)

    def read(load_kw):
        for site, hours in (("early", 2), ("late", 9)):
            seen = LoadReading(power_kw=7, energy_kwh=0, range_kw=(0, 7), slack_hours=hours)
            community.read(site, load_kw, energy_kwh=0, steered_kw=7, loads={"car": seen})
        community.step()

    for site in ("early", "late"):
        community.join(site, battery=None, loads=[car])
        community.now_s += 1
        need = StoreForecast(
            id="car", max_kwh=12, max_charge_kw=7, min_kwh=[0] * 7 + [12], shortfall_price=10
        )
        community.forecast(site, 1, stores=[need])
    read(1)
    assert [community.sent[site].loads["car"].power_kw[0] for site in ("early", "late")] == pytest.approx(
        [7, 7], abs=0.01
    )
    community.now_s += 5
    read(5)
    assert [community.sent[site].loads["car"].limit_kw for site in ("early", "late")] == [None, 3]


def test_an_operators_limit_is_prepared_for_and_a_pause_ends_the_plan():
    community = Community(import_price=[0.5, 0.1] + [0.05] * 46)
    community.join("a", 4, battery=LOSSY, energy_kwh=3)
    limit = Order(kind="limit", start=MIDNIGHT_S + 3600, end=MIDNIGHT_S + 5400, import_limit_kw=1)
    community.coordinator.controller.orders = [limit]
    community.step()
    assert community.schedule.plan.grid_kw[4:6].max() <= 1 + 1e-3
    community.coordinator.controller.orders = [Order(kind="pause", site="a")]
    tick(community, {"a": {"load_kw": 4}})
    assert community.sent["a"].expires <= community.now_s + 2


def test_balancing_goes_on_while_a_plan_is_being_made():
    with ThreadPoolExecutor(1) as planning:
        community = Community(planning=planning, grid={"import_limit_kw": 6}, import_price=CHEAP_NOW)
        community.join("a", battery=LOSSY)
        wait_for(lambda: community.step() and community.sent, 60)
        first, busy = community.schedule, threading.Event()
        planning.submit(busy.wait)
        community.now_s += 900
        community.forecast("a", 1)
        tick(community, {"a": {"load_kw": 9}})
        assert community.schedule is first and setpoint_kw(community, "a") == pytest.approx(-3)
        busy.set()
        wait_for(lambda: community.step() is not None and community.schedule is not first, 60)


def test_a_peak_that_later_days_will_surely_pass_is_not_shaved():
    net_kw = np.array([2.0] * 18 + [9, 12, 9] + [2] * 3)
    assert least_peak_kw(net_kw, Fleet.of([BATTERY]), 1, False) == pytest.approx(7)
    days_kw = list(range(1, 29))
    assert (
        _surely_reached_kw(days_kw, 25, 1)
        > _surely_reached_kw(days_kw, 25, 3)
        > _surely_reached_kw(days_kw, 8, 3)
    )
    assert _surely_reached_kw(days_kw, 2, 1) == _surely_reached_kw(days_kw[:3], 25, 1) == 0


def test_reported_errors_set_the_first_days_reserve():
    def protected_kw(error_kw):
        community = Community()
        community.join("a")
        community.now_s += 1
        widths = {"load_below_kw": [0.2] * 24, "load_above_kw": [0.2] * 24}
        errors_kw = np.random.default_rng(0).normal(0, error_kw, (20, 96)).tolist()
        days = [
            m.PastDay(start=MIDNIGHT_S - 86_400 * (20 - n), error_kw=kw, **widths)
            for n, kw in enumerate(errors_kw)
        ]
        community.forecast("a", 1, past_days=days)
        community.step()
        return community.coordinator.controller.scheduler.day.protected_kw.mean()

    assert [protected_kw(kw) for kw in (0.1, 0.4)] == pytest.approx(
        [1 + 1.28 * 0.1, 1 + 1.28 * 0.4], abs=0.04
    )
