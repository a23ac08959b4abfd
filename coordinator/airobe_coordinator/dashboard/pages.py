"""What the dashboard and the run report are rendered from: templates, scripts and chart data."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import jinja2
import numpy as np

from airobe_coordinator.books.rule.credits import SUPPLIER_SHARE
from airobe_coordinator.books.rule.statement import Line
from airobe_core.slots import to_iso
from airobe_core.timetable import TimeTable

STATIC = Path(__file__).with_name("static")
_TEMPLATES = Path(__file__).with_name("templates")
_UNKNOWN = "\N{EN DASH}"


def environment(more_templates: Sequence[Path] = ()) -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader([_TEMPLATES, *more_templates]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=_number, percent=_percent, moment=_moment, by_name=_by_name)
    templates.globals["supplier_share"] = SUPPLIER_SHARE
    return templates


def series(table: TimeTable) -> dict[str, Any]:
    """A table as the API gives it and the charts take it, with null for a gap."""
    columns = {
        name: [value if math.isfinite(value) else None for value in np.round(values, 4).tolist()]
        for name, values in table.columns.items()
    }
    return {"start": to_iso(table.start_s), "slot_minutes": table.step_s // 60, "columns": columns}


def name_order(name: str) -> str:
    """A sort key that puts "house 9" before "House 10"."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), name.casefold())


def _by_name(lines: Sequence[Line]) -> list[Line]:
    return sorted(lines, key=lambda line: name_order(line.name))


def _number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return _UNKNOWN
    return f"{value:z,.{digits}f}".replace("-", "\N{MINUS SIGN}")


def _moment(time_s: float, timezone: str) -> str:
    local = datetime.fromtimestamp(time_s, ZoneInfo(timezone))
    return f"{local.day} {local:%b %Y, %H:%M}"


def _percent(share: float | None, digits: int = 0) -> str:
    return _UNKNOWN if share is None or not math.isfinite(share) else f"{_number(100 * share, digits)}%"
