"""Deciding when to tell: trouble must last to begin, and stay away to end."""

from collections.abc import Sequence
from typing import NamedTuple

from airobe_coordinator.alerts.troubles import Trouble, silence_key
from airobe_core.database import Database
from airobe_core.fields import Model

LINES_SHOWN = 20
ENDS_AFTER = 3  # times the wait to begin, so that what comes and goes is one trouble
BURST, REFILL_S = 6, 600  # so many messages at once, and then one in so long; what waits is sent together


class Alert(NamedTuple):
    """One message."""

    began: list[str]
    ended: list[str]

    @property
    def title(self) -> str:
        counts = ((len(self.began), "began"), (len(self.ended), "ended"))
        return ", ".join(f"{count} alert{'s' * (count > 1)} {verb}" for count, verb in counts if count)

    @property
    def text(self) -> str:
        lines = [*(f"{text}." for text in self.began), *(f"Over: {text}." for text in self.ended)]
        more = [f"And {len(lines) - LINES_SHOWN:,} more."] if len(lines) > LINES_SHOWN else []
        return "\n".join([*lines[:LINES_SHOWN], *more])


class _Told(Model):
    troubles: list[Trouble] = []


class AlertWatch:
    """What it has told outlasts a restart, so nothing is told twice."""

    def __init__(self, database: Database, after_s: float) -> None:
        self._database, self._after_s = database, after_s
        self._told = {
            trouble.key: trouble for trouble in (database.load("alerts", _Told) or _Told()).troubles
        }
        self._differs_s: dict[str, float] = {}  # since when each has differed from what was told
        self._tokens, self._counted_s = float(BURST), 0.0

    def review(self, troubles: Sequence[Trouble], now_s: float) -> Alert | None:
        """The message that is due, if any."""
        found = {trouble.key: trouble for trouble in troubles}
        # A site that has fallen silent has not recovered.
        found |= {
            key: told for key, told in self._told.items() if told.site and silence_key(told.site) in found
        }
        differing = found.keys() ^ self._told.keys()
        self._differs_s = {key: min(self._differs_s.get(key, now_s), now_s) for key in differing}
        self._tokens = min(self._tokens + max(now_s - self._counted_s, 0) / REFILL_S, BURST)
        self._counted_s = now_s
        waited = {
            key: (now_s - since_s) / (1 if key in found else ENDS_AFTER)
            for key, since_s in self._differs_s.items()
        }
        if self._tokens < 1 or not any(seconds >= self._after_s for seconds in waited.values()):
            return None
        # Sites that fall silent within a minute of each other share a message.
        due = sorted(key for key, seconds in waited.items() if seconds >= 0.8 * self._after_s)
        alert = Alert(
            [found[key].text for key in due if key in found],
            [self._told.pop(key).text for key in due if key not in found],
        )
        self._told |= {key: found[key] for key in due if key in found}
        self._differs_s = {key: self._differs_s[key] for key in differing.difference(due)}
        self._tokens -= 1
        self._database.save("alerts", _Told(troubles=list(self._told.values())))
        return alert
