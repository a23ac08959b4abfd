"""Telemetry: onto the disk first, and only then a receipt, on which the agent deletes its copy."""

from collections.abc import Callable, Sequence

from airobe_coordinator.books.ledger import Ledger
from airobe_coordinator.influx.telemetry import telemetry_lines
from airobe_coordinator.members.limits import Limits
from airobe_coordinator.members.roster import Member, Roster
from airobe_core.messages import MAX_SKEW_S, Description, Receipt, Sample, Telemetry
from airobe_core.topics import Envelope

Record = Callable[[list[str]], bool]  # takes InfluxDB lines; True once they are safe on disk


class Intake:
    """Collects the samples that come in between two flushes."""

    def __init__(self, roster: Roster, ledger: Ledger, record: Record | None) -> None:
        self._roster, self._ledger, self._record = roster, ledger, record
        self._samples: dict[str, list[Sample]] = {}
        self._spans: dict[str, list[tuple[Sample, Sample]]] = {}  # the first and last of each receipt

    def hear(self, site_id: str, telemetry: Telemetry, now_s: float) -> None:
        if (site := self._roster.site(site_id)) is None:
            return
        due = [sample for sample in telemetry.samples if sample.time <= now_s + MAX_SKEW_S]
        if len(due) < len(telemetry.samples):  # they stay with the agent, which sends them again
            self._roster.refuse(site_id, "absurd", "samples from the future; set its clock by NTP", now_s)
        if not due:
            return
        due.sort(key=lambda sample: sample.time)
        for number, sample in enumerate(due):
            if (objection := self._roster.objection(site, sample, now_s)) and not self._fitted_then(
                site, sample
            ):
                # Recorded and confirmed all the same, or it would block the site's outbox for good.
                self._roster.refuse(site_id, "absurd", objection, now_s)
                due[number] = sample.model_copy(update={"suspect": True})
        self._samples.setdefault(site_id, []).extend(due)
        first, spans = due[0], self._spans.setdefault(site_id, [])
        # Only with no gap may messages share a receipt: one that was lost in between must come again.
        if spans and spans[-1][1].time + spans[-1][1].seconds == first.time:
            first = spans.pop()[0]
        spans.append((first, due[-1]))

    def _fitted_then(self, site: Member, sample: Sample) -> bool:
        """A late sample is held to the battery and the ratings that the site had at its time."""
        if (terms := self._ledger.site_terms_at(site.id, sample.time)) is None:
            return False
        settings = self._ledger.settings
        # New ratings hold from the start, though the books date them by the next slot.
        ratings = terms.ratings if terms.ratings and sample.time < self._ledger.opened_s else site.ratings
        then = Description(slot_minutes=settings.slot_minutes, battery=terms.battery)
        return Limits(ratings, settings).against_measured(sample, then) is None

    def flush(self) -> Sequence[Envelope]:
        """Save all that has come in, in one go. If that fails there is no receipt, and it comes again."""
        samples, spans = self._samples, self._spans
        if not samples:
            return []
        self._samples, self._spans = {}, {}
        if self._record and not self._record(telemetry_lines(samples)):
            return []
        if not self._ledger.add(samples):
            return []
        return [
            Envelope(site_id, Receipt(first=first.time, last=last.time))
            for site_id, its_spans in spans.items()
            for first, last in its_spans
        ]
