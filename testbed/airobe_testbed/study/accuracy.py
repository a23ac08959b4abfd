"""Tables 1 and 2, and whether weather types help."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from airobe_core.messages import WEATHER_TYPES
from airobe_core.timetable import Floats
from airobe_testbed.scores import known_mean, mape, pinball_kw, ratio, relative_errors, score, wape
from airobe_testbed.study.forecasts import Quantity, Trial, part

ALL = "all"
LARGE_SHARE = 0.1  # of a site's highest: below it, as at dawn, percentages explode
RESAMPLES = 2000
BLOCK_DAYS = 7  # errors last for days, so days are resampled in runs


def accuracy_table(trial: Trial, quantity: Quantity) -> pd.DataFrame:
    """One row for each site and weather type, then for all sites and all types together."""
    sites = [(trial.site_ids[row], [row]) for row in quantity.rows]
    rows = [
        {"site": site, "weather_type": name, "days": days}
        | _measures(quantity, np.ix_(np.array(site_rows), np.flatnonzero(slots)))
        for site, site_rows in [*sites, (ALL, quantity.rows)]
        for name, days, slots in _by_type(trial)
    ]
    return pd.DataFrame(rows)


def community_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The rows for all sites together, by weather type. They come last, so a site may be called "all"."""
    return table.drop_duplicates("weather_type", keep="last").set_index("weather_type")


def type_comparison(trial: Trial) -> pd.DataFrame:
    """Each way of choosing a day's model, against the one pooled model."""
    rows = []
    for quantity in trial.quantities:
        actual_kw = quantity.actual_kw[quantity.rows]
        variants = {name: part(bands, quantity.rows) for name, bands in quantity.variants.items()}
        losses_kw = {
            name: np.array(
                [pinball_kw(actual_kw[:, day.slots], part(bands, day.index)) for day in trial.days]
            )
            for name, bands in variants.items()
        }
        for name, bands in variants.items():
            change, lowest, highest = _change_pct(losses_kw[name], losses_kw["pooled"])
            rows.append(
                {
                    "quantity": quantity.name,
                    "model": name,
                    "wape_pct": 100 * wape(actual_kw, bands.mid),
                    "pinball_kw": pinball_kw(actual_kw, bands),
                    "pinball_change_pct": change,
                    "change_from_pct": lowest,
                    "change_to_pct": highest,
                }
            )
    return pd.DataFrame(rows)


def daily_wape(trial: Trial, quantity: Quantity, rows: list[int]) -> Floats:
    actual_kw, mid_kw = quantity.actual_kw[rows], quantity.bands.mid[rows]
    return np.array([wape(actual_kw[day.index], mid_kw[day.index]) for day in trial.days])


def error_correlation(quantity: Quantity) -> float:
    """The mean correlation between the errors of two sites."""
    errors_kw = (quantity.actual_kw - quantity.bands.mid)[quantity.rows]
    errors_kw = errors_kw[errors_kw.std(axis=1) > 0]
    if len(errors_kw) < 2:
        return float("nan")
    return float(np.corrcoef(errors_kw)[np.triu_indices(len(errors_kw), 1)].mean())


def _by_type(trial: Trial) -> Iterator[tuple[str, int, NDArray[np.bool_]]]:
    for name in WEATHER_TYPES:
        if days := sum(day.observed == name for day in trial.days):
            yield name, days, trial.slots_of(name)
    yield ALL, len(trial.days), np.ones(len(trial.times_s), bool)


def _measures(quantity: Quantity, index: Any) -> dict[str, float]:
    actual_kw, bands = quantity.actual_kw[index], part(quantity.bands, index)
    scores = score(actual_kw, bands, part(quantity.baseline, index))
    errors = relative_errors(actual_kw, bands.mid).ravel()
    large = (quantity.actual_kw > LARGE_SHARE * quantity.actual_kw.max(axis=1, keepdims=True))[index]
    return {
        "over_pct": 100 * known_mean(errors[errors > 0]),
        "under_pct": 100 * known_mean(-errors[errors < 0]),
        "largest_pct": 100 * np.fmax.reduce(np.abs(errors)),
        "smallest_pct": 100 * np.fmin.reduce(np.abs(errors)),
        "mape_pct": 100 * scores.mape,
        "mape_large_pct": 100 * mape(np.where(large, actual_kw, np.nan), bands.mid),
        "wape_pct": 100 * scores.wape,
        "bias_pct": 100 * ratio((bands.mid - actual_kw).sum(), actual_kw.sum()),
        "band_above_pct": 100 * ratio((bands.high - bands.mid).sum(), bands.mid.sum()),
        "band_below_pct": 100 * ratio((bands.mid - bands.low).sum(), bands.mid.sum()),
        "coverage_pct": 100 * scores.coverage,
        "pinball_kw": scores.pinball_kw,
        "baseline_wape_pct": 100 * scores.baseline_wape,
        "pinball_vs_baseline": scores.pinball_vs_baseline,
    }


def _change_pct(daily_kw: Floats, reference_kw: Floats) -> Floats:
    """The change in loss, and its 95% interval by a circular block bootstrap; none under two blocks."""
    count = len(daily_kw)
    change = ratio(daily_kw.sum(), reference_kw.sum()) - 1
    if count < 2 * BLOCK_DAYS:
        return np.array([100 * change, np.nan, np.nan])
    firsts = np.random.default_rng(0).integers(count, size=(RESAMPLES, count // BLOCK_DAYS, 1))
    drawn = ((firsts + np.arange(BLOCK_DAYS)) % count).reshape(RESAMPLES, -1)
    changes = [ratio(daily_kw[days].sum(), reference_kw[days].sum()) - 1 for days in drawn]
    return np.array([100 * change, *100 * np.quantile(changes, (0.025, 0.975))])
