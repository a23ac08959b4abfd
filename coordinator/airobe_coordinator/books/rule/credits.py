"""What each site did for the community, in money.

Start from every site alone. Joining them behind one meter saves what `sharing` and `peak` hand out;
steering their batteries together then saves what `steering` hands out.
Less the penalties, the three add up to the community's gain exactly.
"""

import numpy as np

from airobe_coordinator.books.rule.period import BillingPeriod
from airobe_core.timetable import Floats

# Sharing takes a supplier and a user, so both gain; but it was the supplier who bought the panels.
SUPPLIER_SHARE = 0.75
_TINY_KW = 1e-6


def sharing(period: BillingPeriod) -> tuple[Floats, Floats]:
    """Credits for supplying neighbours and for using their surplus, had every battery served only its site.

    A kWh that stays in the community saves the import price less the export price and any fee. In each
    slot the suppliers share their part by their surplus, and the users theirs by their need.
    """
    surplus_kw, need_kw = np.maximum(-period.alone_kw, 0), np.maximum(period.alone_kw, 0)
    all_surplus_kw, all_need_kw = surplus_kw.sum(axis=0), need_kw.sum(axis=0)
    spread = period.import_price - period.export_price - period.sharing_fee
    saved = np.minimum(all_surplus_kw, all_need_kw) * spread * period.hours
    supplied = surplus_kw @ (saved / np.maximum(all_surplus_kw, _TINY_KW))
    used = need_kw @ (saved / np.maximum(all_need_kw, _TINY_KW))
    return SUPPLIER_SHARE * supplied, (1 - SUPPLIER_SHARE) * used


def peak(period: BillingPeriod) -> Floats:
    """Credit for a site's own peak charge, less that on what it would draw at each month's joint peak."""
    credit, joint_kw = period.peak.cost(period.alone_kw), period.alone_kw.sum(axis=0)
    for weights in period.peak.weights(joint_kw):
        if (peak_kw := joint_kw @ weights) > 0:
            credit = credit - period.peak.charge(peak_kw) * (period.alone_kw @ weights) / peak_kw
    return credit


def steering(period: BillingPeriod) -> Floats:
    """Credit for what a battery, or curtailment, did differently from serving its own site."""
    moved_kw = period.grid_kw - period.alone_kw
    return _trading(period, moved_kw) + _fees_saved(period, moved_kw) + _peak_shaving(period, moved_kw)


def _trading(period: BillingPeriod, moved_kw: Floats) -> Floats:
    """A kWh more delivered earns, and a kWh more taken costs, the price of the exchange that it changed.

    That is the import price, the export price, or their blend if the community crossed between them.
    """
    before_kw, all_moved_kw = period.alone_kw.sum(axis=0), moved_kw.sum(axis=0)
    # Where the moves cancel, the price is that of a little more.
    step_kw = np.where(np.abs(all_moved_kw) < _TINY_KW, _TINY_KW, all_moved_kw)
    cost_per_kw = (period.energy_cost(before_kw + step_kw) - period.energy_cost(before_kw)) / step_kw
    return -(moved_kw @ cost_per_kw)


def _fees_saved(period: BillingPeriod, moved_kw: Floats) -> Floats:
    """A change in a slot's sharing fee goes to those who moved in that slot."""
    saved, size_kw = period.fees(period.alone_kw) - period.fees(period.grid_kw), np.abs(moved_kw)
    return np.asarray(size_kw @ (saved / np.maximum(size_kw.sum(axis=0), _TINY_KW)))


def _peak_shaving(period: BillingPeriod, moved_kw: Floats) -> Floats:
    """A change in a month's peak goes to those who moved during the higher peak, old or new."""
    before_kw, after_kw, tariff = period.alone_kw.sum(axis=0), period.grid_kw.sum(axis=0), period.peak
    credit = np.zeros(len(moved_kw))
    for old, new in zip(tariff.weights(before_kw), tariff.weights(after_kw), strict=True):
        saved = tariff.charge(before_kw @ old) - tariff.charge(after_kw @ new)
        moves_kw = moved_kw @ (old if saved > 0 else new)
        if saved and abs(moves_kw.sum()) > _TINY_KW:
            credit += saved * moves_kw / moves_kw.sum()
    return credit
