"""Leader election by heartbeats, since two coordinators of one community would fight over its batteries."""

import secrets

from airobe_core.database import Database
from airobe_core.messages import CoordinatorStatus

HEARTBEAT_S = 30
GONE_AFTER_S = 3 * HEARTBEAT_S
STANDBY_SUFFIX = "@standby"  # of its username: a broker may allow one connection for each account


class LeaderElection:
    """Decides whether this coordinator leads. A standby gives way; between equals, the later one does."""

    def __init__(self, database: Database, started_s: float, standby: bool = False) -> None:
        # Kept across restarts, or a restarted coordinator would stand by for its own last heartbeat.
        self.instance = (database.get("instance") or b"").decode(errors="replace") or secrets.token_hex(6)
        database.put("instance", self.instance.encode())
        if standby:  # its state may be a copy of the leader's
            self.instance += "-standby"
        self._started_s, self.is_standby = started_s, standby
        self._peer: CoordinatorStatus | None = None
        self._peer_alive_s = 0.0
        self._beat_s: float | None = None

    def status(self, now_s: float, online: bool = True) -> CoordinatorStatus:
        """Our heartbeat, or our last will."""
        return CoordinatorStatus(
            state="online" if online else "offline",
            instance=self.instance,
            started=self._started_s,
            time=now_s,
            standby=self.is_standby,
        )

    def heartbeat(self, now_s: float) -> list[CoordinatorStatus]:
        """The heartbeat, if one is due."""
        if self._beat_s is not None and 0 <= now_s - self._beat_s < HEARTBEAT_S:
            return []
        self._beat_s = now_s
        return [self.status(now_s)]

    def beat_now(self) -> None:
        """Make a heartbeat due."""
        self._beat_s = None

    def hear(self, status: CoordinatorStatus, now_s: float) -> None:
        """Take in a heartbeat or a last will."""
        if status.instance == self.instance:
            return
        known = self.peer(now_s)
        if status.state == "online":
            # One heartbeat may be an old retained one. A second shows life, whatever its clock says.
            last = self._peer
            beating = last and last.instance == status.instance and last.time < status.time
            self._peer, self._peer_alive_s = status, now_s if beating else status.time
        elif known and known.instance == status.instance:
            self._peer = None
        self.beat_now()  # its message has replaced ours as the retained one

    def peer(self, now_s: float) -> CoordinatorStatus | None:
        """The last heartbeat of another coordinator, while that one is alive."""
        return self._peer if self._peer and abs(now_s - self._peer_alive_s) < GONE_AFTER_S else None

    def standing_by(self, now_s: float) -> bool:
        """Whether another coordinator leads."""
        peer, own_rank = self.peer(now_s), (self.is_standby, self._started_s, self.instance)
        return peer is not None and (peer.standby, peer.started, peer.instance) < own_rank

    def warnings(self, now_s: float) -> list[str]:
        """What the operator should know of the election."""
        if self.standing_by(now_s):
            return ["another coordinator runs this community; this one stands by until it stops"]
        if self.is_standby:
            return ["this standby has taken over, as no other coordinator is heard"]
        peer = self.peer(now_s)
        if peer and not peer.standby:
            return ["a second coordinator has started for this community; stop it, or run it with --standby"]
        return []
