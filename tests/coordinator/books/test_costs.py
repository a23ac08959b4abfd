import numpy as np
import pytest

from airobe_coordinator.books.rule.costs import PeakTariff, energy_cost, self_consumption_kw, shared_kw
from airobe_core.battery import Fleet
from airobe_core.slots import Slots, from_iso
from airobe_core.terms import Grid
from support.messages import BATTERY

SLOTS = Slots(15, "UTC")


def test_import_and_export_each_have_their_price():
    cost = energy_cost(np.array([4.0, -4.0, -4.0]), np.full(3, 0.3), np.array([0.1, 0.1, -0.1]), 0.25)
    assert cost == pytest.approx([0.3, -0.1, 0.1])


def test_what_a_meter_counts_both_ways_can_be_shared():
    sites_kw = np.array([[3.0, 1], [-1, 1]])
    assert shared_kw(sites_kw).tolist() == [1, 0]
    assert shared_kw(sites_kw, np.array([[0.5, 0], [0, 0.25]])).tolist() == [1.5, 0.25]


@pytest.mark.parametrize(
    ("terms", "cost"),
    [({}, 10 * (8 + 4)), ({"peak_free_kw": 5}, 10 * 3), ({"peak_hours": 2}, 10 * ((3 + 2) / 2 + 1 / 2))],
)
def test_each_month_pays_for_its_own_peak(terms, cost):
    grid_kw = np.array([3.0, 3, 3, 3, 0, 8, 0, 0, 4, 0, 0, 0])  # the month ends after two hours
    times_s = SLOTS.times(int(from_iso("2025-05-31T22:00:00Z")), 12)
    tariff = PeakTariff(Grid(peak_price_per_kw=10, **terms), SLOTS, times_s, np.full(12, 0.25))
    assert tariff.cost(grid_kw) == pytest.approx(cost)
    assert sum(tariff.charge(grid_kw @ weights) for weights in tariff.weights(grid_kw)) == pytest.approx(cost)


def test_self_consumption_follows_the_ratings_that_held():
    small = BATTERY.model_copy(update={"max_discharge_kw": 1, "discharge_efficiency": 0.5})
    fleets = [(0, Fleet.of([BATTERY])), (2, Fleet.of([small]))]
    power_kw = self_consumption_kw(fleets, np.zeros(1), np.array([[-9.0, 2, 2, 2]]), np.full(4, 0.25))
    assert power_kw[0] == pytest.approx([5, -2, -1, -0.5])
