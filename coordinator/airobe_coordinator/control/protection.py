"""How much reserve to hold, said in a way that survives sites joining and leaving."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from airobe_coordinator.control.outlook import LOAD, PV, Outlook
from airobe_coordinator.planning.reserve import Budgets, one_sided_kw, reserve_kw
from airobe_core.timetable import Floats


@dataclass(frozen=True)
class Levels:
    """For PV and for load: Gamma as a share of the sites, or below zero Theta as one.

    Beyond 1 and -1 every site is at its band's end, and the bands are stretched by that factor:
    a lone site cannot be 95% safe inside its 90% quantile.
    """

    pv: float = 0.0
    load: float = 0.0

    def budgets(self, outlook: Outlook) -> Budgets:
        count = len(outlook.sites)
        with_pv = int(outlook.pv.high.any(axis=1).sum())
        pv, load = (min(max(level, -1.0), 1.0) for level in (self.pv, self.load))
        return Budgets(
            gamma_pv=max(pv, 0.0) * with_pv,
            theta_pv=count - with_pv - pv * with_pv if pv < 0 else 0.0,  # sites without PV absorb it first
            gamma_load=max(load, 0.0) * count,
            theta_load=max(-load, 0.0) * count,
        )

    def reserve_kw(self, outlook: Outlook) -> Floats:
        """For each slot."""
        return np.asarray(
            reserve_curve(outlook, PV, [self.pv])[0] + reserve_curve(outlook, LOAD, [self.load])[0]
        )

    def reported(self, outlook: Outlook) -> dict[str, float]:
        stretch = {"stretch_pv": max(abs(self.pv), 1.0), "stretch_load": max(abs(self.load), 1.0)}
        return {key: float(value) for key, value in (asdict(self.budgets(outlook)) | stretch).items()}


@dataclass(frozen=True)
class FixedBudgets:
    """The user's own Gamma and Theta, cut down to the number of sites that there are."""

    asked: dict[str, float]

    def reserve_kw(self, outlook: Outlook) -> Floats:
        return reserve_kw(outlook.load, outlook.pv, Budgets(**self.reported(outlook)))

    def reported(self, outlook: Outlook) -> dict[str, float]:
        budgets = asdict(Budgets()) | self.asked
        return {key: float(min(value, len(outlook.sites))) for key, value in budgets.items()}


Protection = Levels | FixedBudgets


def reserve_curve(outlook: Outlook, quantity: int, levels: Sequence[float]) -> Floats:
    """The reserve for one quantity alone at each of these levels, as (level, slot)."""
    low, mid, high = outlook.bands[:, quantity].swapaxes(0, 1)
    budgets = [
        (Levels(pv=level) if quantity == PV else Levels(load=level)).budgets(outlook) for level in levels
    ]
    gammas = np.array([each.gamma_pv + each.gamma_load for each in budgets])
    thetas = np.array([each.theta_pv + each.theta_load for each in budgets])
    reserve = np.zeros((len(levels), len(outlook)))
    if gammas.any():
        reserve -= one_sided_kw(low - mid if quantity == PV else mid - high, gammas)
    if thetas.any():
        reserve -= one_sided_kw(high - mid if quantity == PV else mid - low, thetas)
    return reserve * np.maximum(np.abs(levels), 1)[:, None]
