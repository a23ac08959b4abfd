"""The bill rule: a site pays what it would alone, less its share of the community's gain."""

from dataclasses import dataclass

import numpy as np

from airobe_coordinator.books.rule import credits
from airobe_coordinator.books.rule.cents import Cents, apportion, round_to_cover, to_cents
from airobe_coordinator.books.rule.period import BillingPeriod


@dataclass(frozen=True)
class Split:
    """All in cents; arrays have one value a site."""

    energy: int
    sharing_fee: int
    penalties: int
    peak_charge: int
    alone: Cents
    credits: dict[str, Cents]
    saving: Cents

    @property
    def cost(self) -> int:
        return self.energy + self.sharing_fee + self.penalties + self.peak_charge

    @property
    def bill(self) -> Cents:
        return self.alone - self.saving


def split_cost(period: BillingPeriod) -> Split:
    """A gain is shared in proportion to the credits, and a loss in proportion to the load."""
    cost = period.cost() if period.invoiced is None else period.invoiced
    cost_cents, fee_cents, penalty_cents, peak_cents = (
        round(100 * money) for money in (cost, period.sharing_cost(), period.penalties(), period.peak_cost())
    )
    alone_cents = round_to_cover(period.alone_cost(), cost)
    earned = _credits(period)
    gain_cents = int(alone_cents.sum()) - cost_cents
    weights = np.sum(list(earned.values()), axis=0, dtype=float) if gain_cents >= 0 else period.load_kwh
    return Split(
        energy=cost_cents - fee_cents - penalty_cents - peak_cents,
        sharing_fee=fee_cents,
        penalties=penalty_cents,
        peak_charge=peak_cents,
        alone=alone_cents,
        credits=earned,
        saving=apportion(gain_cents, weights),
    )


def _credits(period: BillingPeriod) -> dict[str, Cents]:
    """None is below zero: the coordinator, not the member, decides what a battery does."""
    supplied, used = credits.sharing(period)
    earned = {
        "solar": supplied,
        "use": used,
        "battery": credits.steering(period),
        "peak": credits.peak(period),
    }
    return {name: to_cents(np.maximum(money, 0)) for name, money in earned.items()}
