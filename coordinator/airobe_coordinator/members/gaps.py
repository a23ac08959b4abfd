"""Finds telemetry that was confirmed once but is not in this state, and asks the agents for it again.

That happens after a restore, after a damaged file, and after a standby has led. As in Raft's log
matching, each batch names the sample before it, and the coordinator checks that it has come that far.
"""

import logging
from collections.abc import Sequence

from airobe_core.database import Database
from airobe_core.messages import Receipt, Telemetry
from airobe_core.slots import to_iso
from airobe_core.topics import Envelope

log = logging.getLogger(__name__)

SCHEMA = "CREATE TABLE IF NOT EXISTS delivered (site TEXT PRIMARY KEY, time REAL NOT NULL);"


class GapFinder:
    """Knows for each site the time up to which its samples have arrived without a gap."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._until_s: dict[str, float] = dict(database.read("SELECT site, time FROM delivered"))
        self._batches: dict[str, list[tuple[float, float]]] = {}  # what each follows, and its last sample
        self._asked: set[str] = set()

    def hear(self, site: str, telemetry: Telemetry) -> None:
        """Note a batch that is on its way to the books."""
        last_s = max(sample.time for sample in telemetry.samples)
        self._batches.setdefault(site, []).append((telemetry.follows or 0, last_s))

    def review(self, receipts: Sequence[Envelope], ask: bool = True) -> list[Envelope]:
        """The receipts for the noted batches. If `ask`, they ask for what is missing before those."""
        batches, self._batches = self._batches, {}
        reviewed, advanced = [], {}
        for site, receipt in receipts:
            if site is not None and type(receipt) is Receipt:
                until_s, gap = self._until_s.get(site, 0.0), False
                for follows_s, last_s in sorted(batches.get(site, ())):
                    if follows_s > until_s:
                        gap = True
                    elif receipt.first <= last_s <= receipt.last and last_s > until_s:
                        until_s = advanced[site] = self._until_s[site] = last_s
                if gap and ask:
                    receipt = receipt.model_copy(update={"resend_after": until_s})
                    self._log_once(site, until_s)
            reviewed.append(Envelope(site, receipt))
        if advanced:  # after the books, so a crash in between only has samples sent twice
            self._database.write(("INSERT OR REPLACE INTO delivered VALUES (?, ?)", advanced.items()))
        return reviewed

    def _log_once(self, site: str, until_s: float) -> None:
        if site not in self._asked:
            self._asked.add(site)
            wanted = f"its samples after {to_iso(until_s)}" if until_s else "all the samples that it has kept"
            log.info("asking site %r to resend %s", site, wanted)
