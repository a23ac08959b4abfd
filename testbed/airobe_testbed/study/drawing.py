"""What the figures share."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airobe_core.timetable import Floats
from airobe_testbed.study.days import Day

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#777777"
SERIES_STYLES = (
    {"color": "black", "linestyle": "-"},
    {"color": BLUE, "linestyle": "--"},
    {"color": ORANGE, "linestyle": "-."},
    {"color": GREEN, "linestyle": ":"},
)
WIDTH_IN = 11
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.edgecolor": "none",
    "text.parse_math": False,  # a site's name may hold dollar signs
    "svg.fonttype": "none",
    "svg.hashsalt": "airobe",  # the same study gives the same files
}


def to_svg(draw: Callable[[], Figure]) -> str:
    text = io.StringIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw the text
        draw().savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()


def panels(
    title: str, rows: int, columns: int, row_height_in: float = 2.7, **sharing: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes as (row, column)."""
    figure = Figure(figsize=(WIDTH_IN, rows * row_height_in + 0.7), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def legend_below(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))


def day_axis(axes: Axes, day: Day, slot_hours: float) -> Floats:
    """Label the axis with the day's hours, and return the edges of its slots."""
    edges_h = np.arange(day.count + 1, dtype=float) * slot_hours
    axes.set(xlabel="Hours after midnight", xlim=(0, edges_h[-1]), xticks=range(0, 25, 6))
    return edges_h


def type_title(weather_type: str) -> str:
    return weather_type.replace("-", " ").capitalize()
