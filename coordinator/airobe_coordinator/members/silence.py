"""Log lines for sites that fall silent and for those that return."""

import logging

from airobe_coordinator.members.roster import Roster

log = logging.getLogger(__name__)

NAMES_LOGGED = 10


class SilenceLog:
    """Watches the roster, and logs each change once. Sites that change together share a line."""

    def __init__(self, roster: Roster, grace_s: float) -> None:
        """A site that has not been heard yet is given `grace_s` for its first reading."""
        self._roster, self._grace_s = roster, grace_s
        self._awaited_since_s: dict[str, float] = {}
        self._silent_since_s: dict[str, float] = {}

    def watch(self, now_s: float) -> None:
        """Log what has changed since the last call."""
        sites, fallen, returned = self._roster.sites, [], []
        for since in (self._awaited_since_s, self._silent_since_s):
            for departed in since.keys() - sites.keys():
                del since[departed]
        for site in sites.values():
            if self._roster.live_reading(site, now_s):
                if (since_s := self._silent_since_s.pop(site.id, None)) is not None:
                    returned.append(f"{site.id!r} after {now_s - since_s:.0f} s")
            elif site.id not in self._silent_since_s:
                awaited_s = self._awaited_since_s.setdefault(site.id, now_s)
                if site.reading or now_s - awaited_s > self._grace_s:
                    self._silent_since_s[site.id] = site.heard_s or awaited_s
                    fallen.append(f"{site.id!r} ({'no usable reading' if site.online else 'disconnected'})")
        if fallen:
            log.warning("silent: site %s", listed(fallen))
        if returned:
            log.info("back again: site %s", listed(returned))


def listed(names: list[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - NAMES_LOGGED:,} more" if len(names) > NAMES_LOGGED else ""
    return ", ".join(sorted(names)[:NAMES_LOGGED]) + more
