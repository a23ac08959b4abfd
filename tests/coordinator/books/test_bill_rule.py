import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airobe_coordinator.books.rule import credits
from airobe_coordinator.books.rule.cents import apportion, round_to_cover
from airobe_coordinator.books.rule.period import BillingPeriod
from airobe_coordinator.books.rule.split import split_cost
from airobe_coordinator.books.rule.statement import draw_up
from airobe_core.battery import Battery, Fleet
from airobe_core.slots import Slots, from_iso
from airobe_core.terms import Grid

START_S = int(from_iso("2025-01-31T21:00:00Z"))  # a month ends three slots in
TEN_KWH = Battery(capacity_kwh=10, max_charge_kw=10, max_discharge_kw=10)


def period(net_kw, battery_kw=0, batteries=None, buy=0.30, sell=0.10, **terms):
    net_kw = np.array(net_kw, dtype=float)
    sites, count = net_kw.shape
    return BillingPeriod(
        slots=Slots(60, "UTC"),
        start_s=START_S,
        hours=np.ones(count),
        fleets=[(0, Fleet.of(batteries or [None] * sites))],
        start_kwh=np.zeros(sites),
        load_kwh=np.maximum(net_kw, 0).sum(axis=1),
        net_kw=net_kw,
        grid_kw=net_kw + np.array(battery_kw),
        import_price=np.broadcast_to(buy, count),
        export_price=np.broadcast_to(sell, count),
        **{"committed_kw": np.full(count, np.nan), **terms},
    )


@st.composite
def periods(draw):
    """Any community, well or badly run, at any prices, with amounts from under a cent to millions."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (draw(st.integers(1, 12)), draw(st.integers(1, 30)))
    scale = draw(st.sampled_from([0.003, 0.05, 3, 1e5]))
    owners = random.random(shape[0]) < 0.6
    buy = random.normal(0.2, 0.2, shape[1])
    alone = period(
        scale * random.normal(0.3, 1, shape),
        batteries=[TEN_KWH if owns else None for owns in owners],
        buy=buy,
        sell=buy - draw(st.sampled_from([0, 0.2, -0.02])),
        committed_kw=scale * random.normal(0, 1, shape[1]),
        shortfall_penalty=draw(st.sampled_from([0, 0.03])),
        surplus_penalty=draw(st.sampled_from([0, 0.01])),
        sharing_fee=draw(st.sampled_from([0, 0.05])),
        grid=Grid(peak_price_per_kw=draw(st.sampled_from([0, 4.5]))),
    )
    moved_kw = draw(st.sampled_from([0, 0.2, 2])) * scale * random.normal(0, 1, shape) * owners[:, None]
    return replace(alone, grid_kw=alone.alone_kw + moved_kw)


def cost_by_hand(period, grid_kw, committed=True):
    cost = sum(
        kw * (period.import_price if kw > 0 else period.export_price)[t] for t, kw in enumerate(grid_kw)
    )
    cost += period.grid.peak_price_per_kw * (max([0, *grid_kw[:3]]) + max([0, *grid_kw[3:]]))
    if committed:
        offs_kw = grid_kw - period.committed_kw
        cost += sum(
            off * (period.shortfall_penalty if off > 0 else -period.surplus_penalty) for off in offs_kw
        )
        cost += period.sharing_fee * sum(min(kw[kw > 0].sum(), -kw[kw < 0].sum()) for kw in period.grid_kw.T)
    return cost


def alone_by_hand(period):
    return np.array([cost_by_hand(period, site_kw, committed=False) for site_kw in period.alone_kw])


@settings(max_examples=300)
@given(periods())
def test_bills_add_up_to_the_cent_and_nobody_loses_when_the_community_gains(period):
    split, cost, alone = (
        split_cost(period),
        cost_by_hand(period, period.grid_kw.sum(0)),
        alone_by_hand(period),
    )
    assert split.bill.sum() == split.cost == round(100 * cost)
    assert np.abs(split.alone - 100 * alone).max() < 1
    if alone.sum() >= cost + 1e-9:
        assert (split.bill <= split.alone).all()


@given(periods())
def test_the_credits_explain_the_whole_gain(period):
    gain = alone_by_hand(period).sum() - cost_by_hand(period, period.grid_kw.sum(0))
    earned = np.sum([*credits.sharing(period), credits.steering(period), credits.peak(period)])
    assert earned - period.penalties() == pytest.approx(gain, abs=1e-4)


@given(periods())
def test_the_order_of_the_sites_moves_no_more_than_rounding(period):
    rows = {name: getattr(period, name)[::-1] for name in ("load_kwh", "net_kw", "grid_kw")}
    backwards = replace(period, fleets=[(0, period.fleets[0][1].take(slice(None, None, -1)))], **rows)
    assert np.abs(split_cost(backwards).bill[::-1] - split_cost(period).bill).max() <= 1


@given(st.integers(-(10**11), 10**11), st.lists(st.floats(0, 1e9), min_size=1, max_size=30))
def test_apportioning_keeps_every_cent(total, weights):
    parts = apportion(total, np.array(weights))
    assert parts.sum() == total
    if sum(weights) > 0:
        assert np.abs(parts - total * (np.array(weights) / sum(weights))).max() < 1.001


def test_rounding_down_many_small_bills_does_not_turn_a_gain_into_a_loss():
    assert round_to_cover(np.full(10, 0.014), 0.139).tolist() == [2] * 4 + [1] * 6
    assert round_to_cover(np.full(10, 0.014), 0.2).tolist() == [1] * 10


def test_the_worked_example_of_the_manual():
    sun_battery_flat = [[-10, 0], [0, 0], [4, 6]]
    split = split_cost(period(sun_battery_flat, [[0, 0], [6, -6], [0, 0]], [None, TEN_KWH, None]))
    assert split.alone.tolist() == [-100, 0, 300]
    assert {name: cents.tolist() for name, cents in split.credits.items()} == {
        "solar": [60, 0, 0],
        "use": [0, 0, 20],
        "battery": [0, 120, 0],
        "peak": [0, 0, 0],
    }
    assert split.bill.tolist() == [-160, -120, 280]


def test_a_battery_that_trades_keeps_what_it_earned():
    prices = np.array([0.1, 0.5])
    batteries = [TEN_KWH, TEN_KWH, None]
    split = split_cost(period(np.ones((3, 2)), [[8, -8], [2, -2], [0, 0]], batteries, prices, prices))
    assert split.saving.tolist() == [320, 80, 0]


def test_a_battery_that_shaves_the_peak_is_rewarded_though_it_earns_nothing_on_energy():
    split = split_cost(
        period([[0, 0], [2, 10]], [[4, -4], [0, 0]], [TEN_KWH, None], grid=Grid(peak_price_per_kw=5))
    )
    assert split.saving.tolist() == [2000, 0]


def test_a_shaved_peak_is_credited_to_the_battery_that_gave_during_it():
    net_kw, battery_kw = [[0, 0, 0], [0, 0, 0], [2, 10, 1]], [[4, -4, 0], [1, 0, -1], [0, 0, 0]]
    split = split_cost(period(net_kw, battery_kw, [TEN_KWH, TEN_KWH, None], grid=Grid(peak_price_per_kw=5)))
    assert split.saving.tolist() == [1500, 0, 0]


def test_a_loss_is_shared_by_load():
    missed = period([[1], [3]], committed_kw=np.zeros(1), shortfall_penalty=0.5)
    assert split_cost(missed).saving.tolist() == [-50, -150]


def test_the_csv_has_the_three_promised_columns_whatever_a_site_is_called():
    statement = draw_up(period([[-1], [1], [0]]), {'a,"b"': "A", "007": "B", "å": "C"}, "EUR")
    assert list(csv.reader(io.StringIO(statement.bills_csv()))) == [
        ["site", "alone", "bill"],
        ['a,"b"', "-0.10", "-0.25"],
        ["007", "0.30", "0.25"],
        ["å", "0.00", "0.00"],
    ]
