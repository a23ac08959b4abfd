"""What the running slot and the month have come to, in figures that can be checked by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from airobe_coordinator.control.month_peak import MonthSoFar, least_peak_kw, month_so_far, peak_charges
from airobe_coordinator.control.running_slot import RECENT_S, Exchanged, RunningSlot
from airobe_core.battery import Battery, Fleet
from airobe_core.slots import HOUR_S, Slots, from_iso
from airobe_core.terms import Grid
from support.messages import MIDNIGHT_S
from support.puppets import Puppets

SLOTS = Slots(15, "UTC")


def read(running, second, *sites_kw, layout="the same"):
    flows_kw = np.array(sites_kw, float)
    running.add(layout, SimpleNamespace(grid_kw=flows_kw, net_kw=flows_kw), MIDNIGHT_S + second)
    return np.array(running.exchanged) * HOUR_S  # in kW s, s and s


def test_a_slots_energy_is_added_up_from_its_start_and_leaves_out_gaps():
    running = RunningSlot(SLOTS)
    assert read(running, -20, 9) == pytest.approx([0, 0, 20])
    assert read(running, -10, 9) == pytest.approx([90, 10, 10])
    assert read(running, 20, 3) == pytest.approx([60, 20, 880])
    assert read(running, 50, -1) == pytest.approx([30, 50, 850])
    assert read(running, 300, 7) == pytest.approx([30, 50, 600])
    assert read(running, 100, 7) == pytest.approx([0, 0, 800])  # the clock has stepped back


@pytest.mark.parametrize(("unknown", "kws"), [(1, 90), (2, 0)])
def test_a_slots_energy_counts_while_nine_sites_in_ten_are_known(unknown, kws):
    running, sites_kw = RunningSlot(SLOTS), [np.nan] * unknown + [1] * (10 - unknown)
    read(running, 0, *sites_kw)
    assert read(running, 10, *sites_kw)[0] == pytest.approx(kws)


def test_recent_demand_is_smoothed_but_not_across_a_gap_or_new_members():
    running = RunningSlot(SLOTS)
    read(running, 0, 1, np.nan)
    read(running, 60, 5, 2)
    assert running.recent_kw == pytest.approx([5 - 4 * math.exp(-60 / RECENT_S), 2])
    read(running, 600, 8, 8)
    assert running.recent_kw == pytest.approx([8, 8])
    read(running, 605, 3, 3, layout="another")
    assert running.recent_kw == pytest.approx([3, 3])


def test_the_rest_of_a_slot_makes_up_for_its_start_but_not_in_its_last_seconds():
    assert Exchanged(kwh=0.5, hours=0.1, left_hours=0.15).rest_kw(2) == pytest.approx(0)
    assert Exchanged(kwh=0.6, hours=0.25, left_hours=1e-9).rest_kw(2) == pytest.approx(2 - 0.1 * 80)


@pytest.mark.parametrize(("peak_hours", "so_far"), [(None, ((10,), 0, 0)), (2, ((3, 4), 2.5, 0.5))])
def test_the_months_peak_is_of_its_slots_or_of_its_whole_hours(peak_hours, so_far):
    community = Puppets(None, "2025-05-31T23:45:00+02:00", slot_minutes=15)
    for load_kw in (50, *(10, 2, 2, 2), *(1, 1, 1, 1), *(3, 3, 3, 3), *(4, 6)):
        community.live({"a": {"load_kw": load_kw}})
    assert month_so_far(community.coordinator.ledger, Grid(peak_hours=peak_hours), community.now_s) == so_far


class Quarters:
    """Periods of one slot each."""

    def __init__(self, start, count):
        self.edges_s = from_iso(start) + 900.0 * np.arange(count + 1)

    def __len__(self):
        return len(self.edges_s) - 1


def test_only_the_running_month_has_a_past_and_only_an_early_one_a_level_that_will_come_anyway():
    grid, so_far = Grid(peak_price_per_kw=5, peak_hours=2, peak_free_kw=1), MonthSoFar((3, 4), 2.5, 0.5)
    periods, days_kw = Quarters("2025-05-31T23:30:00Z", 7), list(range(1, 29))
    may, june = peak_charges(grid, SLOTS, periods, so_far, Exchanged(0.5, 0.1), days_kw)
    assert may.period.tolist() == [23, 23, -1, -1, -1, -1, -1]
    assert june.period.tolist() == [-1, -1, 24, 24, 24, 24, 25]
    assert (may.highest_kw, may.elapsed_kwh, may.elapsed_hours, may.free_kw) == ((3, 4), 3, 0.6, 1)
    # Of 27 days, 3.8 pass 24 kW: two of them do, nine times in ten.
    assert (june.highest_kw, june.elapsed_kwh, june.elapsed_hours, june.free_kw) == ((), 0, 0, 24)
    assert (may.count, may.period_hours) == (2, 1)


@pytest.mark.parametrize(
    ("discharge_kw", "by_hour", "peak_kw"), [(50, False, 12 - 2 / 0.5), (1, False, 11), (50, True, 7 - 2)]
)
def test_the_least_peak_is_bound_by_the_batteries_energy_or_power(discharge_kw, by_hour, peak_kw):
    battery = Battery(
        capacity_kwh=5, min_kwh=1, max_charge_kw=5, max_discharge_kw=discharge_kw, discharge_efficiency=0.5
    )
    net_kw = np.array([2.0] * 5 + [12, 12] + [2] * 5)
    assert least_peak_kw(net_kw, Fleet.of([battery]), 0.25, by_hour) == pytest.approx(peak_kw)
