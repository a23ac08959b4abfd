import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from airobe_coordinator.planning.reserve import Budgets, reserve_kw
from airobe_core.bands import Bands
from support.paper import worst_deviation


def by_linear_program(load, pv, budgets):
    slots = load.mid.shape[1]
    sides = [
        (load.high - load.mid, load.mid - load.low, budgets.gamma_load, budgets.theta_load),
        (pv.mid - pv.low, pv.high - pv.mid, budgets.gamma_pv, budgets.theta_pv),
    ]
    return [
        sum(worst_deviation(bad[:, t], good[:, t], gamma[t], theta[t]) for bad, good, gamma, theta in sides)
        for t in range(slots)
    ]


@st.composite
def bands_and_budgets(draw):
    """Quarters, so that ties, empty bands and whole budgets are all common."""
    sites, slots = draw(st.integers(1, 7)), draw(st.integers(1, 3))
    levels = draw(arrays(int, (2, 3, sites, slots), elements=st.integers(0, 12), fill=st.nothing()))
    budgets = draw(arrays(int, (4, slots), elements=st.integers(0, 4 * sites), fill=st.nothing()))
    load, pv = np.sort(levels, axis=1) / 4
    return Bands(*load), Bands(*pv), Budgets(*budgets / 4)


@settings(max_examples=120)
@given(bands_and_budgets())
def test_reserve_is_the_value_of_the_papers_linear_program(case):
    assert reserve_kw(*case) == pytest.approx(by_linear_program(*case), abs=1e-9)


def test_reserve_is_right_for_many_sites_and_any_fraction():
    rng = np.random.default_rng(0)
    load, pv = (Bands(*np.sort(rng.exponential(size=(3, 60, 20)), axis=0)) for _ in range(2))
    budgets = Budgets(*rng.uniform(0, 45, (4, 20)))
    assert reserve_kw(load, pv, budgets) == pytest.approx(by_linear_program(load, pv, budgets))


def test_ten_thousand_sites_can_all_go_bad_or_all_go_good():
    load = Bands(*np.sort(np.random.default_rng(0).random((3, 10_000, 2)), axis=0))
    no_pv = Bands(*np.zeros((3, 10_000, 2)))
    assert reserve_kw(load, no_pv, Budgets(gamma_load=1e9)) == pytest.approx(
        (load.high - load.mid).sum(axis=0)
    )
    assert reserve_kw(load, no_pv, Budgets(theta_load=1e4)) == pytest.approx(
        (load.low - load.mid).sum(axis=0)
    )


def test_no_sites_need_no_reserve():
    nobody = Bands(*np.zeros((3, 0, 4)))
    assert reserve_kw(nobody, nobody, Budgets(1, 1, 1, 1)).tolist() == [0] * 4
