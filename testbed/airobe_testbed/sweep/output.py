"""A sweep's table as text, as CSV and as a plot."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from airobe_core.textfiles import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LINES = 12
SEASONS_DAYS = 330  # a shorter run misses a season
_FORMATS = {
    "yearly_cost": "z,.0f",
    "yearly_saving": "z,.0f",
    "battery_saving": "z,.0f",
    "yearly_cycles": ".0f",
    "overrun_kwh": ",.1f",
    "failures": ",.0f",
    "investment": ",.0f",
    "payback_years": ".1f",
}


def table_text(table: pd.DataFrame, keys: list[str], currency: str) -> str:
    """Without the columns that say nothing."""
    dull = {name for name in ("overrun_kwh", "failures") if not table[name].any()}
    if np.allclose(table["battery_saving"], table["yearly_saving"]):
        dull.add("battery_saving")
    shown = table[keys].map(_label)
    for name in (name for name in _FORMATS if name in table and name not in dull):
        shown[name] = [
            "-" if math.isnan(value) else "never" if math.isinf(value) else format(value, _FORMATS[name])
            for value in table[name]
        ]
    lines = [
        shown.to_string(index=False),
        "",
        f"Money is in {currency}. The saving is against no control and no battery.",
    ]
    if "battery_saving" not in dull:
        lines.append("The battery's part of it, which gives the payback, is against control with no battery.")
    if "payback_years" in table:
        lines.append(
            "Payback is the investment over the saving, with no interest, ageing or change in prices."
        )
    else:
        lines.append("For the payback, run it again with --battery-price; finished runs are reused.")
    if (days := table["days"].min()) < SEASONS_DAYS:
        span = "1 day" if days == 1 else f"{days:g} days"
        lines.append(f"The year is scaled up from {span}; other seasons may save far more or less.")
    return "\n".join(lines)


def write_outputs(folder: Path, table: pd.DataFrame, keys: list[str], currency: str) -> None:
    """`sweep.csv` and `sweep.svg`."""
    from airobe_testbed.study.drawing import to_svg  # loads matplotlib

    figures = table.drop(columns=keys).round(3) + 0
    cells = pd.concat([table[keys].map(_as_text).rename(columns=_as_text), figures], axis=1)
    write_text(folder / "sweep.csv", cells.to_csv(index=False, lineterminator="\n"))
    write_text(folder / "sweep.svg", to_svg(lambda: _figure(table, keys, currency)))


def _label(value: Any) -> str:
    """In a table, a None among other values has become NaN."""
    return "None" if isinstance(value, float) and math.isnan(value) else str(value)


def _as_text(value: Any) -> Any:
    """A spreadsheet would run some text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value


def _figure(table: pd.DataFrame, keys: list[str], currency: str) -> "Figure":
    """The first key that varies runs along the axis, and each combination of the others is a line."""
    from airobe_testbed.study.drawing import BLUE, GREEN, GREY, ORANGE, RED, SKY, panels

    across, *others = [key for key in keys if table[key].map(_label).nunique() > 1] or keys[:1]
    numeric = table[across].dtype.kind in "iuf" and not table[across].hasnans
    titles = {"yearly_saving": f"Saving, {currency} a year", "yearly_cycles": "Full cycles a year"}
    titles |= {"payback_years": "Payback, years"} if "payback_years" in table else {}
    labels = [", ".join(f"{key} = {_label(row[key])}" for key in others) for row in table.to_dict("records")]
    lines = list(table.groupby(np.array(labels), sort=False))
    more = f"; the first {MOST_LINES} of {len(lines)} lines" if len(lines) > MOST_LINES else ""
    figure, (row,) = panels(f"From {table['days'].min():g} days{more}", 1, len(titles), 3.6)
    colours = (BLUE, ORANGE, GREEN, RED, SKY, GREY)
    for axes, (column, title) in zip(row, titles.items(), strict=True):
        for number, (label, rows) in enumerate(lines[:MOST_LINES]):
            rows = rows.sort_values(across) if numeric else rows
            axes.plot(
                rows[across] if numeric else rows[across].map(_label),
                rows[column].replace(np.inf, np.nan),
                color=colours[number % len(colours)],
                marker="os^Dv"[number % 5],
                linestyle="-" if numeric else "none",
                label=label,
            )
        axes.set(title=title, xlabel=across)
        lowest, highest = axes.get_ylim()
        axes.set_ylim(min(lowest, 0), highest + 0.05 * abs(highest))
        axes.tick_params("x", labelrotation=0 if numeric else 20)
    if others:
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
