"""Figures 1 to 4, and the weather types' centroids."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airobe_core.messages import WEATHER_TYPES
from airobe_core.timetable import Floats
from airobe_testbed.scores import relative_errors
from airobe_testbed.study.accuracy import daily_wape
from airobe_testbed.study.days import Day
from airobe_testbed.study.drawing import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    day_axis,
    legend_below,
    panels,
    type_title,
)
from airobe_testbed.study.forecasts import Quantity, Trial, part

_BIN_EDGES_PCT = np.arange(-100, 111, 10)  # the last bin takes all that lies beyond it
_TYPE_STYLES = ((ORANGE, "-"), (RED, "--"), (GREY, "-."), (BLUE, ":"))
_CENTROID_LABELS = {
    "relative_irradiance": "Irradiance / mean of the brightest recent day",
    "temperature_from_mean_c": "Temperature less the day's mean (°C)",
    "humidity_pct": "Relative humidity (%)",
}


def centroids(table: pd.DataFrame) -> Figure:
    columns = [column for column in _CENTROID_LABELS if column in table]
    figure, grid = panels("The centroids of the four weather types", 1, len(columns), 3.2)
    for axes, column in zip(grid[0], columns, strict=True):
        for name, (colour, dashes) in zip(WEATHER_TYPES, _TYPE_STYLES, strict=True):
            own = table[table.weather_type == name]
            axes.plot(own.hour, own[column], color=colour, linestyle=dashes, label=type_title(name))
        axes.set(xlabel="Hours after midnight", ylabel=_CENTROID_LABELS[column], xticks=range(0, 25, 6))
    legend_below(figure, grid[0, 0])
    return figure


def error_histograms(trial: Trial) -> Figure:
    groups = _day_groups(trial)
    title = "Figure 1. Over- and under-prediction"
    figure, grid = panels(title, len(trial.quantities), len(groups), sharey="row")
    for row, quantity in zip(grid, trial.quantities, strict=True):
        errors_pct = 100 * relative_errors(quantity.actual_kw, quantity.bands.mid)[quantity.featured]
        for axes, (name, days) in zip(row, groups.items(), strict=True):
            _histogram(axes, np.concatenate([errors_pct[day.slots] for day in days]))
            axes.set_title(f"{name} ({len(days)} {'day' if len(days) == 1 else 'days'})")
        row[0].set_ylabel(f"{_subject(trial, quantity)}\nShare of slots (%)")
    legend_below(figure, grid[0, 0])
    return figure


def deviations(trial: Trial, day: Day) -> Figure:
    figure, grid = panels(
        f"Figure 2. Deviations from the forecast on {day.date}", 1, len(trial.quantities), 3.2
    )
    for axes, quantity in zip(grid[0], trial.quantities, strict=True):
        index = quantity.featured, day.slots
        bands, edges_h = part(quantity.bands, index), day_axis(axes, day, trial.scenario.slots.hours)
        axes.stairs(bands.high - bands.mid, edges_h, fill=True, color=SKY, label="Up to the 0.9 quantile")
        axes.stairs(bands.low - bands.mid, edges_h, fill=True, color=ORANGE, label="Down to the 0.1 quantile")
        axes.plot(_middles(edges_h), quantity.actual_kw[index] - bands.mid, "k.", label="Measured")
        axes.set(title=_subject(trial, quantity), ylabel="Deviation from the forecast (kW)")
    legend_below(figure, grid[0, 0])
    return figure


def forecasts_by_type(trial: Trial, quantity: Quantity, number: int) -> Figure:
    """For each type, the day whose error is the median: neither the best nor the worst."""
    groups = _day_groups(trial)
    title = f"Figure {number}. {_subject(trial, quantity)}: day-ahead forecast on a typical day"
    figure, grid = panels(title, 1, len(groups), 3.0, sharey=True)
    errors = np.nan_to_num(daily_wape(trial, quantity, [quantity.featured]), nan=np.inf)
    error_on = {day.date: error for day, error in zip(trial.days, errors, strict=True)}
    for axes, (name, days) in zip(grid[0], groups.items(), strict=True):
        day = sorted(days, key=lambda day: error_on[day.date])[(len(days) - 1) // 2]
        index = quantity.featured, day.slots
        bands, hours = part(quantity.bands, index), _middles(day_axis(axes, day, trial.scenario.slots.hours))
        axes.fill_between(hours, bands.low, bands.high, color=SKY, alpha=0.4, lw=0, label="0.1 to 0.9 band")
        axes.plot(hours, bands.mid, color=BLUE, label="Forecast")
        axes.plot(hours, quantity.actual_kw[index], "k.", label="Measured")
        axes.set_title(f"{name}, {day.date}")
    grid[0, 0].set(ylabel="Power (kW)", ylim=(0, None))
    legend_below(figure, grid[0, 0])
    return figure


def _histogram(axes: Axes, errors_pct: Floats) -> None:
    errors_pct = np.minimum(errors_pct[~np.isnan(errors_pct)], _BIN_EDGES_PCT[-1])
    shares_pct = 100 * np.histogram(errors_pct, _BIN_EDGES_PCT)[0] / max(len(errors_pct), 1)
    starts_pct = _BIN_EDGES_PCT[:-1]
    for side, colour, label in ((starts_pct < 0, BLUE, "Under"), (starts_pct >= 0, ORANGE, "Over")):
        axes.bar(starts_pct[side] + 5, shares_pct[side], 9, color=colour, label=f"{label}-prediction")
    axes.set_xticks([-100, -50, 0, 50, 105], ["-100", "-50", "0", "50", ">100"])
    axes.set_xlabel("Error (% of measured)")


def _day_groups(trial: Trial) -> dict[str, list[Day]]:
    groups = {type_title(name): [day for day in trial.days if day.observed == name] for name in WEATHER_TYPES}
    return {name: days for name, days in groups.items() if days} or {"All weather": trial.days}


def _subject(trial: Trial, quantity: Quantity) -> str:
    return f"{trial.site_ids[quantity.featured]}, {quantity.label}"


def _middles(edges_h: Floats) -> Floats:
    return (edges_h[:-1] + edges_h[1:]) / 2
