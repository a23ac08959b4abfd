"""Rendering a run's report, with the dashboard's style and charts inside it."""

import base64
import hashlib
import re
from pathlib import Path

from airobe_coordinator.dashboard.pages import STATIC, environment, series
from airobe_core.textfiles import write_text
from airobe_testbed.loop.results import knowledge, service
from airobe_testbed.report import contents
from airobe_testbed.runs import load_run

_HERE = Path(__file__).parent
_MODULES = [STATIC / f"{name}.js" for name in ("dom", "format", "axes", "chart", "panels")] + [
    _HERE / "report.js"
]


def write_report(folder: Path) -> Path:
    """Write report.html and bills.csv into a run's folder, and return the page's path."""
    run = load_run(folder)
    summary, statement = run.summary, contents.statement(run, folder)
    style, script = (STATIC / "style.css").read_text(encoding="utf-8"), _script()
    page = (
        environment([_HERE])
        .get_template("report.html")
        .render(
            community=summary.name,
            summary=summary,
            statement=statement,
            troubles=contents.troubles(summary),
            knowledge=knowledge(summary),
            service=service(summary),
            names=contents.names(run),
            quality=contents.forecast_quality(run, slice(None)),
            site_quality=[
                (name, contents.forecast_quality(run, [row]))
                for row, name in enumerate(contents.names(run).values())
            ],
            charts={
                "timezone": summary.timezone,
                "currency": summary.currency,
                "series": series(contents.timeline(run)),
            },
            style=style,
            script=script,
            policy=f"default-src 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'",
        )
    )
    write_text(folder / "bills.csv", statement.bills_csv())
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _script() -> str:
    """The modules as one, since a page opened from disk may not import any."""
    sources = "\n".join(path.read_text(encoding="utf-8") for path in _MODULES)
    return re.sub(r"^import .*\n", "", sources, flags=re.MULTILINE)


def _digest(text: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"
