"""A period's bills with their working: one document for the report, the dashboard and the command."""

import csv
import io
from collections.abc import Mapping, Sequence

import numpy as np

from airobe_coordinator.books.rule.period import Period
from airobe_coordinator.books.rule.split import split_cost
from airobe_core.fields import Model, Time


class Credits(Model):
    solar: float
    use: float
    battery: float
    peak: float


class Line(Model):
    site: str
    name: str
    load_kwh: float
    alone: float
    credits: Credits
    saving: float
    bill: float
    missing_hours: float


class Statement(Model):
    """Money is in whole cents of `currency`."""

    currency: str
    timezone: str
    start: Time
    end: Time
    energy: float
    penalties: float
    peak_charge: float
    cost: float
    alone: float
    saving: float
    notes: list[str]
    lines: list[Line]

    def bills_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["site", "alone", "bill"])
        writer.writerows([line.site, f"{line.alone:.2f}", f"{line.bill:.2f}"] for line in self.lines)
        return text.getvalue()


def draw_up(
    period: Period,
    names: Mapping[str, str],
    currency: str,
    missing_hours: Sequence[float] | None = None,
    notes: Sequence[str] = (),
) -> Statement:
    """`names` maps each site's id to its name, in the order of the period's rows."""
    split = split_cost(period)
    bill, missing = split.bill, missing_hours or np.zeros(len(names))
    lines = [
        Line(
            site=site,
            name=name,
            load_kwh=round(period.load_kwh[i], 3),
            alone=split.alone[i] / 100,
            credits=Credits(**{kind: cents[i] / 100 for kind, cents in split.credits.items()}),
            saving=split.saving[i] / 100,
            bill=bill[i] / 100,
            missing_hours=missing[i],
        )
        for i, (site, name) in enumerate(names.items())
    ]
    return Statement(
        currency=currency,
        timezone=period.slots.timezone,
        start=period.start_s,
        end=period.start_s + len(period.import_price) * period.slots.seconds,
        energy=split.energy / 100,
        penalties=split.penalties / 100,
        peak_charge=split.peak_charge / 100,
        cost=split.cost / 100,
        alone=split.alone.sum() / 100,
        saving=split.saving.sum() / 100,
        notes=list(notes),
        lines=lines,
    )
