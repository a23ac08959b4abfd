"""Samples wait on disk until the coordinator confirms them: a broker's acknowledgement proves nothing."""

import logging
import math
from itertools import pairwise

from pydantic import ValidationError

from airobe_agent import confirmed
from airobe_core.database import Database, Statement, putting
from airobe_core.fields import Model
from airobe_core.messages import MAX_SKEW_S, Receipt, Sample, Telemetry
from airobe_core.slots import DAY_S, HOUR_S

log = logging.getLogger(__name__)

SCHEMA = "CREATE TABLE IF NOT EXISTS outbox (time INTEGER PRIMARY KEY, sample TEXT NOT NULL);"
SCHEMA += confirmed.SCHEMA
MAX_WAITING = 200_000  # 139 days at one sample a minute, in about 45 MB
MAX_UNSAVED = 10_000  # held in memory while the disk is full
BATCH = 200
RESEND_S = 15
NO_SPAN = (math.inf, -math.inf)
STRETCHES_KEPT = 8


class _Recorded(Model):
    """The first and the last sample's time in each of the latest unbroken stretches, oldest first."""

    stretches: list[tuple[float, float]]


class Outbox:
    """One batch is under way at a time, so that catching up leaves room for live control."""

    def __init__(self, database: Database, max_waiting: int = MAX_WAITING, simulated: bool = False) -> None:
        self._newest_s = int(database.get("newest-sample-s") or 0)
        confirmed.drop_synthetic(database, simulated, self._newest_s)
        self._database = database
        self._max_waiting = max_waiting
        self._unsaved: list[Sample] = []
        self._sent_s: float | None = None
        self._undeleted = NO_SPAN  # confirmed, but a full disk refuses even to delete
        self._saved = self._count()
        self.dropped = int(database.get("dropped-samples") or 0)
        self._dropping = False
        recorded = database.load("recorded-stretches", _Recorded)
        self._stretches = recorded.stretches if recorded else [(0, self._newest_s)]

    @property
    def waiting(self) -> int:
        return self._saved + len(self._unsaved)

    @property
    def newest_s(self) -> int:
        """The start of the sample that was recorded last, in this run or an earlier one."""
        return self._newest_s

    @property
    def warnings(self) -> list[str]:
        return [f"the outbox is full; {self.dropped} samples were dropped"] if self._dropping else []

    def is_new(self, sample: Sample) -> bool:
        """After the clock steps back, intervals come round again and must not replace their first record.

        Those that a clock skipped while it ran ahead were never recorded, so they are new.
        A step back of over a day within one stretch is taken for the mending of a wrong clock.
        """
        return not any(
            first_s <= sample.time <= last_s < sample.time + DAY_S for first_s, last_s in self._stretches
        )

    def add(self, sample: Sample, *along: Statement) -> None:
        """Save the sample, in one transaction with other changes."""
        self._unsaved.append(sample)
        self._extend_stretches(sample)
        recorded = putting(
            "recorded-stretches", _Recorded(stretches=self._stretches).model_dump_json().encode()
        )
        self._newest_s = int(sample.time)
        newest = putting("newest-sample-s", b"%d" % self._newest_s)
        rows = [(waiting.time, waiting.model_dump_json()) for waiting in self._unsaved]
        # Only a sample that a wrong clock dated ahead can be in the way.
        saving = ("INSERT OR REPLACE INTO outbox VALUES (?, ?)", rows)
        if self._database.write(saving, newest, recorded, *along):
            self._saved += len(rows)
            self._unsaved.clear()
        if len(self._unsaved) > MAX_UNSAVED:
            del self._unsaved[0]
            self._report_drop(1)
        if self._saved > self._max_waiting and (excess := self._count() - self._max_waiting) > 0:
            oldest = "DELETE FROM outbox WHERE time IN (SELECT time FROM outbox ORDER BY time LIMIT ?)"
            if self._database.write((oldest, [[excess]])):
                self._saved = self._max_waiting
                self._report_drop(excess)

    def due(self, now_s: float) -> list[Telemetry]:
        if not self.waiting or (self._sent_s is not None and 0 <= now_s - self._sent_s < RESEND_S):
            return []
        samples = {sample.time: sample for sample in (*self._oldest_saved(), *self._unsaved[:BATCH])}
        if not samples:  # the file was damaged and replaced
            self._saved = 0
            return []
        # The coordinator would refuse samples from the future again and again.
        times_s = [time_s for time_s in sorted(samples)[:BATCH] if time_s <= now_s + MAX_SKEW_S]
        # A receipt names only a batch's ends: across a jump it would cover samples that are yet to be taken.
        jumps = (n for n, (a, b) in enumerate(pairwise(times_s), 1) if b - a > HOUR_S)
        if not (times_s := times_s[: next(jumps, BATCH)]):
            return []
        self._sent_s = now_s
        follows_s = confirmed.newest_before(self._database, times_s[0])
        return [Telemetry(samples=[samples[time_s] for time_s in times_s], follows=follows_s)]

    def confirm(self, receipt: Receipt) -> None:
        span = (min(receipt.first, self._undeleted[0]), max(receipt.last, self._undeleted[1]))
        before = self.waiting
        self._unsaved = [s for s in self._unsaved if not receipt.first <= s.time <= receipt.last]
        deleting = ("DELETE FROM outbox WHERE time BETWEEN ? AND ?", [span])
        # A disk that has no room for the copies may still allow the deletion, which makes room.
        deleted = self._database.write(*confirmed.keeping(*span), deleting) or self._database.write(deleting)
        self._undeleted = NO_SPAN if deleted else span
        self._saved = self._count()
        if self.waiting < before:  # a repeated receipt must not start a second stream of batches
            self._dropping = False
            self.send_again()
            if receipt.resend_after is not None:
                self._database.write(*confirmed.requeuing(receipt.resend_after))
                self._saved = self._count()
                log.info("the coordinator lacks samples that were confirmed; sending %d", self._saved)

    def send_again(self) -> None:
        self._sent_s = None

    def _extend_stretches(self, sample: Sample) -> None:
        """What lies ahead of a new sample is forgotten, so that it is recorded anew when its time comes."""
        earlier = [stretch for stretch in self._stretches if stretch[1] < sample.time]
        unbroken = earlier and sample.time - earlier[-1][1] <= max(sample.seconds, MAX_SKEW_S)
        first_s = earlier.pop()[0] if unbroken else sample.time
        self._stretches = [*earlier, (first_s, sample.time)][-STRETCHES_KEPT:]

    def _oldest_saved(self) -> list[Sample]:
        samples = []
        sql = "SELECT * FROM outbox WHERE time NOT BETWEEN ? AND ? ORDER BY time LIMIT ?"
        for time_s, text in self._database.read(sql, [*self._undeleted, BATCH]):
            try:
                samples.append(Sample.model_validate_json(text))
            except ValidationError:
                log.error("the stored sample of %s is damaged and is dropped", time_s)
                self._database.write(("DELETE FROM outbox WHERE time = ?", [[time_s]]))
        return samples

    def _count(self) -> int:
        sql = "SELECT (SELECT count(*) FROM outbox) - count(*) FROM outbox WHERE time BETWEEN ? AND ?"
        return sum(count for (count,) in self._database.read(sql, self._undeleted))

    def _report_drop(self, count: int) -> None:
        if not self._dropping:
            log.error("the outbox is full: the oldest samples are being dropped; reach the coordinator")
        self._dropping = True
        self.dropped += count
        self._database.put("dropped-samples", b"%d" % self.dropped)
