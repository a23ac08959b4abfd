"""Writing a study's folder: tables, figures, and the page that holds them all."""

import base64
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from airobe_agent.forecasting.paper_trees import FEWEST_TYPE_DAYS, POOLED
from airobe_core.messages import WEATHER_TYPES
from airobe_core.textfiles import write_text
from airobe_testbed.progress import progress
from airobe_testbed.study import budget_figures, forecast_figures
from airobe_testbed.study.accuracy import error_correlation
from airobe_testbed.study.budgets import replayed_days
from airobe_testbed.study.claims import Claim
from airobe_testbed.study.days import centroid_table
from airobe_testbed.study.drawing import to_svg
from airobe_testbed.study.results import Results, prices_are_positive
from airobe_testbed.study.violations import DRAWS

PAGE = "study.html"


def write_study(folder: Path, results: Results, claims: list[Claim]) -> Path:
    """Returns the page, which needs none of the other files."""
    drawings, images = _drawings(results), {}
    with progress("Figures", len(drawings)) as advance:
        for name, draw in drawings.items():
            svg = to_svg(draw)
            write_text(folder / f"{name}.svg", svg)
            images[name] = base64.b64encode(svg.encode()).decode()
            advance()
    verdicts = pd.DataFrame(
        [{"paper": c.paper, "ours": " ".join(c.ours), "verdict": c.verdict} for c in claims]
    )
    tables = results.tables() | {"claims.csv": verdicts}
    for name, table in tables.items():
        write_text(folder / name, table.to_csv(index=False, float_format="%.7g", lineterminator="\n"))
    write_text(folder / PAGE, _render(results, claims, images, list(tables)))
    return folder / PAGE


def cautions(results: Results) -> list[str]:
    """What a reader must know before trusting this study's numbers."""
    trial, found = results.trial, list(results.trial.broadcasts.warnings)
    if not trial.broadcasts.types:
        found.append("Without two weeks of irradiance there are no weather types; one pooled model serves.")
    elif borrowing := _borrowing_types(results):
        names = ", ".join(borrowing)
        found.append(f"With under {FEWEST_TYPE_DAYS} training days, these borrow the pooled model: {names}.")
    if not trial.pv.rows:
        found.append("No site has PV, so Table 1, Figure 4 and the PV budgets are left out.")
    if trial.stand_in_slots:
        found.append(
            f"In {trial.stand_in_slots:,} site-slots the weather forecast or recent history was missing, "
            "and the 28-day baseline stands in for the model."
        )
    if not prices_are_positive(trial, results.day):
        found.append(f"Not all prices of {results.day.date} are positive, so more demand may cost less.")
    if exceeded := results.plan_statuses.count("limits-exceeded"):
        found.append(f"{exceeded} plans cannot keep the grid limits; their costs are of the nearest plan.")
    return found


def _borrowing_types(results: Results) -> list[str]:
    counts = results.trial.models.model.value_counts()
    return [name for name in WEATHER_TYPES if counts.get(name, 0) < counts[POOLED]]


def _drawings(results: Results) -> dict[str, Callable[[], Figure]]:
    trial, types = results.trial, results.trial.broadcasts.types
    drawings: dict[str, Callable[[], Figure]] = {
        "figure1-errors": partial(forecast_figures.error_histograms, trial),
        "figure2-deviations": partial(forecast_figures.deviations, trial, results.day),
        "figure3-load": partial(forecast_figures.forecasts_by_type, trial, trial.load, 3),
        "figure5-costs": partial(budget_figures.cost_surfaces, results),
        "figure6-stored-energy": partial(budget_figures.stored_energy, results),
        "figure7-drawn": partial(budget_figures.drawn_robustness, results),
        "figure7-real": partial(budget_figures.real_robustness, results),
    }
    if trial.pv.rows:
        drawings["figure4-pv"] = partial(forecast_figures.forecasts_by_type, trial, trial.pv, 4)
    if types:
        drawings["centroids"] = partial(forecast_figures.centroids, centroid_table(types))
    return drawings


def _render(results: Results, claims: list[Claim], images: dict[str, str], files: list[str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("airobe_testbed.study", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = _number
    trial = results.trial
    typed_days = [day for day in trial.days if day.observed]
    return environment.get_template("study.html").render(
        results=results,
        trial=trial,
        spec=trial.scenario.spec,
        claims=claims,
        cautions=cautions(results),
        images=images,
        files=files,
        typed_days=len(typed_days),
        foreseen_days=sum(day.expected == day.observed for day in typed_days),
        replayed_days=len(replayed_days(trial)),
        correlations={quantity.label: error_correlation(quantity) for quantity in trial.quantities},
        draws=DRAWS,
    )


def _number(value: float, form: str = ",.1f") -> str:
    return "n/a" if np.isnan(value) else format(value, form)
