"""Figures 5 to 7."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from airobe_testbed.study.budgets import replayed_days, surface, surfaces
from airobe_testbed.study.drawing import SERIES_STYLES, day_axis, panels
from airobe_testbed.study.results import Results
from airobe_testbed.study.violations import DRAWS

_BUDGET_LABELS = {"gamma_pv": "Γ PV", "theta_pv": "Θ PV", "gamma_load": "Γ load", "theta_load": "Θ load"}


def cost_surfaces(results: Results) -> Figure:
    pairs, currency = surfaces(results.trial), results.trial.scenario.spec.currency
    title = f"Figure 5. Planned cost of {results.day.date} under the budgets"
    figure, grid = panels(title, 1, len(pairs), 3.7)
    for axes, letter, (across, up) in zip(grid[0], "abc", pairs, strict=False):
        costs = surface(results.costs, across, up)
        mesh = axes.pcolormesh(
            costs.columns, costs.index, costs.to_numpy(), cmap="viridis", edgecolors="face"
        )
        figure.colorbar(mesh, location="bottom", label=f"Cost ({currency})", ticks=MaxNLocator(5))
        _label_corners(axes, costs)
        axes.grid(False)
        axes.set(xlabel=f"{_BUDGET_LABELS[across]} (sites)", ylabel=f"{_BUDGET_LABELS[up]} (sites)")
        axes.set(xticks=costs.columns, yticks=costs.index)
        axes.set_title(f"({letter}) {_BUDGET_LABELS[across]} and {_BUDGET_LABELS[up]}")
    return figure


def stored_energy(results: Results) -> Figure:
    trial, day = results.trial, results.day
    title = f"Figure 6. Energy planned in all batteries on {day.date}"
    figure, grid = panels(title, len(trial.quantities), 2, sharey=True)
    for row, quantity in zip(grid, trial.quantities, strict=True):
        own = results.storage[results.storage.quantity == quantity.name]
        for axes, (theta, table) in zip(row, own.groupby("theta"), strict=True):
            edges_h = day_axis(axes, day, trial.scenario.slots.hours)
            for style, (gamma, path) in zip(SERIES_STYLES, table.groupby("gamma"), strict=False):
                stored_kwh = np.r_[trial.scenario.start_kwh.sum(), path.energy_kwh]
                axes.plot(edges_h, stored_kwh, label=f"Γ {quantity.label} = {gamma}", **style)
            spread_kwh = np.ptp(
                table.pivot(index="time", columns="gamma", values="energy_kwh").to_numpy(), axis=1
            ).max()
            axes.set_title(f"Θ {quantity.label} = {theta}: the lines differ by at most {spread_kwh:,.1f} kWh")
            axes.legend(frameon=True)
        row[0].set_ylabel("Stored energy (kWh)")
    return figure


def drawn_robustness(results: Results) -> Figure:
    title = f"Figure 7. Robustness on {results.day.date}, with {DRAWS:,} scenarios drawn within the bands"
    return _robustness(
        results,
        title,
        {"day_price_pct": "Price of robustness (%)", "drawn_violation_pct": "Violation probability (%)"},
    )


def real_robustness(results: Results) -> Figure:
    days = len(replayed_days(results.trial))
    return _robustness(
        results,
        f"Figure 7, again. Robustness under the errors of the {len(results.trial.days)} test days",
        {
            "period_price_pct": f"Price of robustness, as planned\n(%, {days} days)",
            "paid_price_pct": f"Price of robustness, as paid\n(%, {days} days)",
            "real_violation_pct": "Slots with a violation (%)",
        },
    )


def _robustness(results: Results, title: str, labels: dict[str, str]) -> Figure:
    quantities = results.trial.quantities
    figure, grid = panels(title, len(quantities), len(labels), 2.9)
    for row, quantity in zip(grid, quantities, strict=True):
        own = results.robustness[results.robustness.quantity == quantity.name]
        for axes, (column, label) in zip(row, labels.items(), strict=True):
            for style, (theta, curve) in zip(SERIES_STYLES, own.groupby("theta"), strict=False):
                axes.plot(
                    curve.gamma, curve[column], marker=".", label=f"Θ {quantity.label} = {theta}", **style
                )
            axes.set(xlabel=f"Γ {quantity.label} (sites)", ylabel=label)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        row[-1].set_ylim(-2, 102)
        row[-1].legend()
    return figure


def _label_corners(axes: Axes, costs: pd.DataFrame) -> None:
    values = costs.to_numpy()
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    for row, y, vertical in ((0, 0.015, "bottom"), (-1, 0.985, "top")):
        for column, x, horizontal in ((0, 0.015, "left"), (-1, 0.985, "right")):
            text = f"{values[row, column]:,.2f}"
            axes.text(x, y, text, transform=axes.transAxes, ha=horizontal, va=vertical, bbox=box)
