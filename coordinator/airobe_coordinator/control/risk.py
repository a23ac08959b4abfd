"""Choose a risk, not a Gamma: budgets tuned on the community's own realised errors."""

import logging
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from airobe_coordinator.control.day_ahead import DayAhead
from airobe_coordinator.control.outlook import LOAD, PV, Outlook
from airobe_coordinator.control.protection import Levels, reserve_curve
from airobe_core.database import Database
from airobe_core.fields import Model
from airobe_core.messages import PastDay
from airobe_core.past_days import unpack_day
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import Floats

log = logging.getLogger(__name__)

LEVELS = np.array([-3, -1, -0.5, -0.2, 0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1, 3])
PV_CHOICES = np.flatnonzero((LEVELS >= 0) & (LEVELS <= 1))
KEPT_DAYS = 28
PRIOR_DAYS = 1.0  # the weight of the bands' own story against realised errors
PRIOR_PATHS = 8
PRIOR_MEMORY_S = 4 * 3600
CORRECTION_PER_DAY = 0.15
LEAST_METERED_SHARE = 0.8  # of the sites, for a slot to be learnt from
WILD_SPREADS = 10  # a day's mean error beyond this is a fault, and would bias the plans of weeks


class _ScoredDay(Model):
    """Powers are in units of the day's mean spread, so that days with more or fewer sites compare."""

    start_s: int
    error: list[float]  # net demand less the summed medians
    z: list[float]  # net demand less the summed means, in units of its own slot's spread
    pv_reserve: list[list[float]]  # (slot, level)
    load_reserve: list[list[float]]
    violations: int
    lived_kw: list[list[float]] = []  # of a lone site: its net demand, and the median forecast of that
    reported: bool = False  # by the agents, from before this coordinator protected anything
    least_peak_kw: float | None = None  # the lowest peak that the batteries could have made of that day


class _Memory(Model):
    days: list[_ScoredDay] = []
    excess: float = 0.0  # realised less asked risk, summed over days, as a share of the asked


class RiskTuner:
    """The last four weeks' forecast errors, and the budgets that follow from them."""

    def __init__(self, database: Database, risk: float | None) -> None:
        """Without a risk it only learns the errors."""
        self._database = database
        self._risk = risk
        self._adopt(database.load("risk", _Memory) or _Memory())

    @property
    def realised_risk(self) -> float | None:
        """The share of the last four weeks' slots in which net demand exceeded `protected_kw`."""
        slots = sum(len(day.error) for day in self._memory.days if not day.reported)
        return sum(day.violations for day in self._memory.days) / slots if slots else None

    def error_quantiles(self, shares: Floats) -> Floats:
        """Quantiles of net demand less its summed means, in units of `Outlook.spread_kw`."""
        prior = np.array([NormalDist().inv_cdf(share) for share in shares])
        if not len(self._z):
            return prior
        return self._blend(prior, np.interp(shares * (len(self._z) - 1), np.arange(len(self._z)), self._z))

    def error_paths(self, most: int, count: int, step_s: int) -> Floats:
        """Whole days of such errors, as (path, slot). At first some are made up, in mirrored pairs.

        Where there is room, each is taken an hour early and an hour late, as errors are not punctual and a
        commitment would else fit these few days too closely.
        """
        whole = [day.z for day in self._memory.days if len(day.z) >= 0.9 * count][-most:]
        paths = [np.interp(np.linspace(0, len(z) - 1, count), np.arange(len(z)), z) for z in whole]
        apart_s = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) * step_s
        smoothing = np.linalg.cholesky(np.exp(-apart_s / PRIOR_MEMORY_S))
        made_up = np.random.default_rng(0).standard_normal((max(PRIOR_PATHS - len(paths), 0), count))
        bias = self.error_quantiles(np.array([0.3, 0.5, 0.7])).mean()
        found = np.array([*paths, *(bias + np.concatenate([made_up, -made_up]) @ smoothing.T)])
        if 2 * len(found) > most:
            return found
        return np.concatenate([np.roll(found, way * HOUR_S // step_s, axis=1) for way in (-1, 1)])

    def lived_days_kw(self, per_day: int) -> Floats:
        """A lone site's whole recent days, as (net demand or its median forecast, day, slot)."""
        days = [day.lived_kw for day in self._memory.days if day.lived_kw and len(day.z) == per_day]
        return np.array(days).reshape(-1, 2, per_day).swapaxes(0, 1)

    @property
    def least_peaks_kw(self) -> list[float]:
        """Of the recent days."""
        return [day.least_peak_kw for day in self._memory.days if day.least_peak_kw is not None]

    def learn(self, day: DayAhead, net_kw: Floats, least_peak_kw: float | None = None) -> None:
        """Score a day that has ended. `net_kw` is (site, slot), and NaN where it is not known."""
        if (scored := self._score(day.outlook, net_kw, day.protected_kw)) is None:
            return
        excess = self._memory.excess
        if self._risk:
            excess += (scored.violations / self._risk - len(scored.error)) / len(day.outlook)
            excess = float(np.clip(excess, -1.5 / CORRECTION_PER_DAY, 3 / CORRECTION_PER_DAY))
        self._remember([scored.model_copy(update={"least_peak_kw": least_peak_kw})], excess)

    def learn_reported(self, sites: Sequence[Sequence[PastDay]], slots: Slots) -> None:
        """Score the past days that the agents have reported, so that the risk holds from the first week."""
        by_start = [{int(day.start): day for day in days} for days in sites]
        known_s, scored = {day.start_s for day in self._memory.days}, []
        for start_s in sorted({start_s for days in by_start for start_s in days} - known_s)[-KEPT_DAYS:]:
            count = slots.count(start_s, slots.day_start(start_s, 1))
            parts = [unpack_day(days[start_s], slots.minutes, count) for days in by_start if start_s in days]
            if count and len(parts) >= LEAST_METERED_SHARE * len(sites):
                bands, net_kw = (np.array(part) for part in zip(*parts, strict=True))
                outlook = Outlook(start_s, slots.seconds, [""] * len(parts), bands)
                if day := self._score(outlook, net_kw, np.full(count, np.inf)):
                    scored.append(day.model_copy(update={"reported": True}))
        self._remember(scored, self._memory.excess)

    def save(self) -> None:
        """Keep what has been learnt."""
        self._database.save("risk", self._memory)

    def _remember(self, days: list[_ScoredDay], excess: float) -> None:
        kept = [day for day in (*days, *self._memory.days) if day.reported]
        kept = sorted(kept, key=lambda day: day.start_s) + [
            d for d in (*self._memory.days, *days) if not d.reported
        ]
        self._adopt(_Memory(days=kept[-KEPT_DAYS:], excess=excess))

    def _score(self, outlook: Outlook, net_kw: Floats, protected_kw: Floats) -> _ScoredDay | None:
        usable = (~np.isnan(net_kw)).sum(axis=0) >= max(LEAST_METERED_SHARE * len(net_kw), 1)
        if not usable.any() or any(scored.start_s == outlook.start_s for scored in self._memory.days):
            return None
        total_kw = np.where(np.isnan(net_kw), outlook.mean_kw, net_kw).sum(axis=0)
        unit_kw = outlook.spread_kw.mean()
        if np.abs(total_kw - outlook.mean_kw.sum(axis=0))[usable].mean() > WILD_SPREADS * unit_kw:
            log.warning("not learning from a day far outside its forecasts; check the sites' meters")
            return None
        pv_reserve, load_reserve = np.round(_reserve_curves(outlook)[:, usable] / unit_kw, 4).tolist()
        return _ScoredDay(
            start_s=outlook.start_s,
            error=np.round((total_kw - outlook.total_median_kw)[usable] / unit_kw, 4).tolist(),
            z=np.round(((total_kw - outlook.mean_kw.sum(axis=0)) / outlook.spread_kw)[usable], 4).tolist(),
            pv_reserve=pv_reserve,
            load_reserve=load_reserve,
            lived_kw=np.round([total_kw, outlook.median_kw[0]], 3).tolist() if len(net_kw) == 1 else [],
            violations=int((total_kw > protected_kw)[usable].sum()),
        )

    def choose(self, outlook: Outlook, risk: float) -> Levels:
        """Of the budgets that would have held the risk on recent days, those with the least pinball loss."""
        # Adaptive conformal inference: a run of violations tightens the aim until the count is even again.
        aim = min(risk * float(np.exp(-CORRECTION_PER_DAY * self._memory.excess)), 0.7)
        error_kw = outlook.mean_kw.sum(axis=0) - outlook.total_median_kw
        error_kw += NormalDist().inv_cdf(1 - aim) * outlook.spread_kw
        prior = float(np.median(_level_needed(_reserve_curves(outlook).sum(axis=0), error_kw)))
        if not (days := self._memory.days):
            return Levels(prior, prior)
        error = np.concatenate([day.error for day in days])
        pv_reserve = np.concatenate([day.pv_reserve for day in days])
        load_reserve = np.concatenate([day.load_reserve for day in days])
        candidates = []
        for index in PV_CHOICES:
            rest = error - pv_reserve[:, index]
            level = float(np.quantile(_level_needed(load_reserve, rest), 1 - aim))
            weights = np.array([np.interp(level, LEVELS, unit) for unit in np.eye(len(LEVELS))])
            miss = rest - load_reserve @ weights
            candidates.append((np.maximum((1 - aim) * miss, -aim * miss).mean(), LEVELS[index], level))
        pv, load = self._blend(np.array([prior, prior]), np.array(min(candidates)[1:]))
        return Levels(float(pv), float(load))

    def _adopt(self, memory: _Memory) -> None:
        self._memory = memory
        self._z = np.sort([z for day in memory.days for z in day.z])

    def _blend(self, prior: Floats, realised: Floats) -> Floats:
        days = len(self._memory.days)
        return (PRIOR_DAYS * prior + days * realised) / (PRIOR_DAYS + days)


def _reserve_curves(outlook: Outlook) -> Floats:
    """The reserve for PV alone and for load alone, as (quantity, slot, level). The two add."""
    return np.array([reserve_curve(outlook, quantity, LEVELS.tolist()).T for quantity in (PV, LOAD)])


def _level_needed(curves: Floats, error: Floats) -> Floats:
    """For each slot, the lowest level at which its reserve, which rises with the level, covers its error."""
    upper = np.clip((curves < error[:, None]).sum(axis=1), 1, len(LEVELS) - 1)
    slots = np.arange(len(error))
    below, above = curves[slots, upper - 1], curves[slots, upper]
    share = np.clip((error - below) / np.maximum(above - below, 1e-9), 0, 1)
    needed: Floats = LEVELS[upper - 1] + share * (LEVELS[upper] - LEVELS[upper - 1])
    return needed
