"""The paper's claims, each judged by a stated rule on this study's results."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy.stats import kruskal

from airobe_core.messages import WEATHER_TYPES
from airobe_core.timetable import Floats
from airobe_testbed.scores import ratio
from airobe_testbed.study.accuracy import ALL, community_rows, daily_wape
from airobe_testbed.study.budgets import surface
from airobe_testbed.study.forecasts import EXPECTED, Quantity
from airobe_testbed.study.results import Results

Verdict = Literal["confirmed", "not confirmed", "not comparable"]
Finding = tuple[str, bool | None]
Judge = Callable[[Results, Quantity], Finding]

PAPER_MOST_MAPE_PCT = {"pv": 6, "load": 9}
PAPER_LEAN = {"sunny": 1, "partly-overcast": -1}  # the sign of forecast less measured
SIGNIFICANCE = 0.05
FEWEST_DAYS = 5  # of a type, to compare it with another
NOTABLE_RATIO = 1.25
COVERAGE_PCT = (75, 85)
MORE_ENERGY = 1.01
SAME_PCT = 1  # percentage points
NO_TYPES = "too few days of the types", None
NO_BANDS = "the bands have no width", None


@dataclass(frozen=True)
class Claim:
    paper: str
    ours: list[str]
    holds: bool | None  # None: the two cannot be compared

    @property
    def verdict(self) -> Verdict:
        return "not comparable" if self.holds is None else "confirmed" if self.holds else "not confirmed"


def judge_claims(results: Results) -> list[Claim]:
    claims = []
    for paper, judge in _OF_EACH_QUANTITY:
        findings = {quantity.label: judge(results, quantity) for quantity in results.trial.quantities}
        ours = [f"{label[0].upper()}{label[1:]}: {text}." for label, (text, _) in findings.items()]
        verdicts = [holds for _, holds in findings.values() if holds is not None]
        claims.append(Claim(paper, ours, all(verdicts) if verdicts else None))
    return [*claims, _amounts(results)]


def _types_help(results: Results, quantity: Quantity) -> Finding:
    table = results.comparison.set_index(["quantity", "model"]).T
    if (quantity.name, EXPECTED) not in table:
        return NO_TYPES
    row = table[quantity.name, EXPECTED]
    text = f"pinball loss {row.pinball_change_pct:+.1f}% against one pooled model"
    if np.isnan(row.change_to_pct):
        return f"{text}, on too few days to judge", None
    interval = f"95% interval {row.change_from_pct:+.1f} to {row.change_to_pct:+.1f}"
    return f"{text} ({interval})", bool(row.change_to_pct < 0)


def _errors_differ(results: Results, quantity: Quantity) -> Finding:
    errors = daily_wape(results.trial, quantity, quantity.rows)
    observed = np.array([day.observed for day in results.trial.days])
    groups = {name: errors[(observed == name) & ~np.isnan(errors)] for name in WEATHER_TYPES}
    groups = {name: group for name, group in groups.items() if len(group) >= FEWEST_DAYS}
    if len(groups) < 2 or np.ptp(np.concatenate(list(groups.values()))) == 0:
        return NO_TYPES
    chance = float(kruskal(*groups.values()).pvalue)
    wapes = community_rows(results.accuracy[quantity.name]).wape_pct[list(groups)]
    test = "p < 0.001" if chance < 0.001 else f"p = {chance:.3f}"
    return f"WAPE from {wapes.min():.1f}% to {wapes.max():.1f}% ({test})", chance < SIGNIFICANCE


def _leaning(results: Results, quantity: Quantity) -> Finding:
    table = community_rows(results.accuracy[quantity.name])
    if not all(table.days.get(name, 0) >= FEWEST_DAYS for name in PAPER_LEAN):
        return NO_TYPES
    text = ", ".join(f"{name.replace('-', ' ')} {table.bias_pct[name]:+.1f}%" for name in PAPER_LEAN)
    return f"bias {text}", all(sign * table.bias_pct[name] > 0 for name, sign in PAPER_LEAN.items())


def _asymmetry(_results: Results, quantity: Quantity) -> Finding:
    bands = quantity.bands
    shorter_kw, longer_kw = np.sort([bands.high - bands.mid, bands.mid - bands.low], axis=0).sum(axis=(1, 2))
    times = ratio(longer_kw, shorter_kw)
    return _by_ratio(f"a band's longer side is {times:.1f} times its shorter", times)


def _varying_bands(results: Results, quantity: Quantity) -> Finding:
    hours = [results.trial.scenario.slots.local(time_s).hour for time_s in results.trial.times_s.tolist()]
    widths_kw = pd.Series((quantity.bands.high - quantity.bands.low).sum(axis=0)).groupby(hours).mean()
    times = ratio(widths_kw.max(), widths_kw[widths_kw > 0].mean())
    return _by_ratio(f"the widest hour's band is {times:.1f} times the mean", times)


def _mape(results: Results, quantity: Quantity) -> Finding:
    table = community_rows(results.accuracy[quantity.name])
    table = table.drop(ALL) if len(table) > 1 else table
    if table.mape_pct.isna().all():
        return "nothing was measured", None
    text = f"{_span(table.mape_pct)} ({_span(table.mape_large_pct)} without the smallest values)"
    return text, bool(table.mape_pct.max() <= PAPER_MOST_MAPE_PCT[quantity.name])


def _coverage(results: Results, quantity: Quantity) -> Finding:
    covered_pct = float(community_rows(results.accuracy[quantity.name]).coverage_pct[ALL])
    if np.isnan(covered_pct):
        return "nothing was measured", None
    return f"{covered_pct:.0f}% inside", COVERAGE_PCT[0] <= covered_pct <= COVERAGE_PCT[1]


def _gamma_costs(results: Results, quantity: Quantity) -> Finding:
    return _cost_trend(results, _costs(results, quantity), 1)


def _theta_saves(results: Results, quantity: Quantity) -> Finding:
    return _cost_trend(results, _costs(results, quantity).T, -1)


def _gamma_stores(results: Results, quantity: Quantity) -> Finding:
    return _storage_trend(*_curves(results, quantity, "period_stored_kwh")[0].iloc[[0, -1]])


def _theta_stores(results: Results, quantity: Quantity) -> Finding:
    return _storage_trend(*_curves(results, quantity, "period_stored_kwh").iloc[0, [0, -1]])


def _theta_lowers_price(results: Results, quantity: Quantity) -> Finding:
    prices_pct = _curves(results, quantity, "day_price_pct").iloc[-1]
    if prices_pct.isna().any():
        return "the nominal plan costs nothing", None
    text = f"{_listed(prices_pct)} {_thetas(prices_pct)}"
    return text, bool(prices_pct.iloc[-1] < prices_pct.iloc[0])


def _vanishing(column: str, results: Results, quantity: Quantity) -> Finding:
    violations_pct = _curves(results, quantity, column)[0]
    if violations_pct.isna().any():
        return NO_BANDS
    first_pct, last_pct = violations_pct.iloc[[0, -1]]
    return f"{first_pct:.1f}% at Γ = 0, {last_pct:.1f}% at full Γ", bool(last_pct == 0)


def _theta_is_free(results: Results, quantity: Quantity) -> Finding:
    drawn, real = (_curves(results, quantity, f"{kind}_violation_pct") for kind in ("drawn", "real"))
    if drawn.isna().any(axis=None):
        return NO_BANDS
    text = f"drawn {_listed(drawn.iloc[-1])} and real {_listed(real.iloc[-1])}, {_thetas(real.iloc[-1])}"
    return text, bool(np.ptp(drawn.to_numpy(), axis=1).max() <= SAME_PCT)


def _amounts(results: Results) -> Claim:
    """The paper names neither its day, nor its prices, nor its batteries."""
    costs = surface(results.costs, "gamma_load", "gamma_pv").to_numpy()
    currency = results.trial.scenario.spec.currency
    return Claim(
        "The day costs 2399.89 unprotected and 5007.48 fully protected.",
        [f"{costs[0, 0]:,.2f} and {costs[-1, -1]:,.2f} {currency}, with other prices and batteries."],
        None,
    )


def _costs(results: Results, quantity: Quantity) -> Floats:
    return surface(results.costs, f"gamma_{quantity.name}", f"theta_{quantity.name}").to_numpy(float)


def _cost_trend(results: Results, costs: Floats, sign: int) -> Finding:
    """Along each row, within what the solver has proven."""
    slack = results.costs.gap.max() + 1e-6 * np.abs(costs).max()
    wrong_steps = int((sign * np.diff(costs) < -slack).sum())
    text = f"from {costs[0, 0]:,.2f} to {costs[0, -1]:,.2f} {results.trial.scenario.spec.currency}"
    if wrong_steps:
        return f"{text}, but the other way in {wrong_steps} steps", False
    return text, bool(sign * (costs[0, -1] - costs[0, 0]) > slack)


def _storage_trend(before_kwh: float, after_kwh: float) -> Finding:
    if max(before_kwh, after_kwh) == 0:
        return "nothing is stored", None
    return f"from {before_kwh:,.1f} to {after_kwh:,.1f} kWh on average", bool(
        after_kwh > MORE_ENERGY * before_kwh
    )


def _curves(results: Results, quantity: Quantity, column: str) -> pd.DataFrame:
    own = results.robustness[results.robustness.quantity == quantity.name]
    return own.pivot(index="gamma", columns="theta", values=column)


def _listed(values_pct: "pd.Series[float]") -> str:
    return ", ".join(f"{value:.1f}%" for value in values_pct)


def _thetas(values_pct: "pd.Series[float]") -> str:
    return f"at full Γ and Θ = {', '.join(map(str, values_pct.index))}"


def _by_ratio(text: str, times: float) -> Finding:
    return NO_BANDS if np.isnan(times) else (text, times >= NOTABLE_RATIO)


def _span(values_pct: "pd.Series[float]") -> str:
    return " to ".join(dict.fromkeys(f"{value:.0f}%" for value in (values_pct.min(), values_pct.max())))


def _only_pv(judge: Judge) -> Judge:
    """For what the paper claims of PV alone: load is reported, and not judged."""

    def judged(results: Results, quantity: Quantity) -> Finding:
        text, holds = judge(results, quantity)
        return text, holds if quantity.name == "pv" else None

    return judged


_OF_EACH_QUANTITY: tuple[tuple[str, Judge], ...] = (
    ("A model for each weather type is more accurate.", _types_help),
    ("Errors differ between weather types.", _errors_differ),
    ("Sunny days are over-predicted, partly overcast days under-predicted.", _leaning),
    ("Deviations are asymmetrical.", _asymmetry),
    ("Deviations vary over the day.", _varying_bands),
    ("MAPE is 2% to 6% for PV and 4% to 9% for load.", _mape),
    ("The 0.1 and 0.9 quantiles make an 80% interval.", _coverage),
    ("Cost rises with Γ.", _gamma_costs),
    ("Cost falls with Θ.", _theta_saves),
    ("More Γ for PV stores more energy.", _only_pv(_gamma_stores)),
    ("More Θ for PV stores more energy.", _only_pv(_theta_stores)),
    ("Θ lowers the price of robustness (there, from 1.92% to 0.82%).", _theta_lowers_price),
    ("Violations fall to zero as Γ rises, in drawn scenarios.", partial(_vanishing, "drawn_violation_pct")),
    ("The same under real errors, which the paper does not try.", partial(_vanishing, "real_violation_pct")),
    ("Θ leaves the violation probability unchanged.", _theta_is_free),
)
