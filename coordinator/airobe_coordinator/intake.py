"""Telemetry: onto the disk first, and only then a receipt, on which the agent deletes its copy."""

from collections.abc import Callable, Sequence

from airobe_coordinator import points
from airobe_coordinator.ledger import Ledger
from airobe_coordinator.roster import Roster
from airobe_core.messages import MAX_SKEW_S, Receipt, Sample, Telemetry
from airobe_core.topics import Envelope

Record = Callable[[list[str]], bool]  # takes InfluxDB lines; True once they are safe on disk


class Intake:
    def __init__(self, roster: Roster, ledger: Ledger, record: Record | None) -> None:
        self._roster, self._ledger, self._record = roster, ledger, record
        self._samples: dict[str, list[Sample]] = {}
        self._receipts: list[Envelope] = []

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
            if objection := self._roster.objection(site, sample, now_s):
                # Recorded and confirmed all the same, or it would block the site's outbox for good.
                self._roster.refuse(site_id, "absurd", objection, now_s)
                due[number] = sample.model_copy(update={"suspect": True})
        self._samples.setdefault(site_id, []).extend(due)
        self._receipts.append(Envelope(site_id, Receipt(first=due[0].time, last=due[-1].time)))

    def flush(self) -> Sequence[Envelope]:
        """Save all that has come in, in one go. If that fails there is no receipt, and it comes again."""
        samples, receipts = self._samples, self._receipts
        if not receipts:
            return []
        self._samples, self._receipts = {}, []
        if self._record and not self._record(points.telemetry(samples)):
            return []
        return receipts if self._ledger.add(samples) else []
