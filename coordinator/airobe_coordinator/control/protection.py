"""How much reserve to hold, said in a way that survives sites joining and leaving."""

from dataclasses import asdict, dataclass

import numpy as np

from airobe_coordinator.control.outlook import Outlook
from airobe_coordinator.planning.reserve import Budgets, reserve_kw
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
        total_kw = np.zeros(len(outlook))
        for level, part in ((self.pv, Levels(pv=self.pv)), (self.load, Levels(load=self.load))):
            if level:
                total_kw += max(abs(level), 1) * reserve_kw(outlook.load, outlook.pv, part.budgets(outlook))
        return total_kw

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
