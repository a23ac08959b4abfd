"""A period's bills with their working: one document for the report, the dashboard and the command."""

import csv
import io
from collections.abc import Mapping, Sequence

import numpy as np

from airobe_coordinator.books.rule.period import BillingPeriod
from airobe_coordinator.books.rule.split import split_cost
from airobe_core.fields import Model, Time


class Credits(Model):
    """What a site earned for the community, by kind."""

    solar: float
    use: float
    battery: float
    peak: float


class Correction(Model):
    """A change to a month that was already closed. Above zero, the member owes more."""

    month: str
    reason: str
    amount: float


class Line(Model):
    """One site's bill with its working."""

    site: str
    name: str
    load_kwh: float
    alone: float
    credits: Credits
    saving: float
    bill: float
    missing_hours: float
    import_kwh: float = 0.0
    export_kwh: float = 0.0
    corrections: list[Correction] = []

    @property
    def due(self) -> float:
        """The bill with its corrections."""
        return round(self.bill + sum(correction.amount for correction in self.corrections), 2)


class Statement(Model):
    """Money is in whole cents of `currency`."""

    currency: str
    timezone: str
    start: Time
    end: Time
    energy: float
    sharing_fee: float = 0.0
    penalties: float
    peak_charge: float
    cost: float
    alone: float
    saving: float
    notes: list[str]
    lines: list[Line]
    closed: Time | None = None  # from then on it never changes

    def bills_csv(self) -> str:
        """Only a statement with corrections has their columns."""
        text, corrected = io.StringIO(), any(line.corrections for line in self.lines)
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["site", "alone", "bill", *(["correction", "due"] if corrected else [])])
        for line in self.lines:
            amounts = [line.alone, line.bill, *([line.due - line.bill, line.due] if corrected else [])]
            writer.writerow([line.site, *(f"{amount:z.2f}" for amount in amounts)])
        return text.getvalue()


def draw_up(
    period: BillingPeriod,
    names: Mapping[str, str],
    currency: str,
    missing_hours: Sequence[float] | None = None,
    notes: Sequence[str] = (),
) -> Statement:
    """`names` maps each site's id to its name, in the order of the period's rows."""
    split = split_cost(period)
    bill, missing = split.bill, missing_hours or np.zeros(len(names))
    import_kwh, export_kwh = (
        (np.maximum(kw, 0) + period.crossed_kw) @ period.hours for kw in (period.grid_kw, -period.grid_kw)
    )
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
            import_kwh=round(import_kwh[i], 3),
            export_kwh=round(export_kwh[i], 3),
        )
        for i, (site, name) in enumerate(names.items())
    ]
    return Statement(
        currency=currency,
        timezone=period.slots.timezone,
        start=period.start_s,
        end=period.end_s,
        energy=split.energy / 100,
        sharing_fee=split.sharing_fee / 100,
        penalties=split.penalties / 100,
        peak_charge=split.peak_charge / 100,
        cost=split.cost / 100,
        alone=split.alone.sum() / 100,
        saving=split.saving.sum() / 100,
        notes=list(notes),
        lines=lines,
    )
