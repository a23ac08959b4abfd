"""Two coordinators of one community would fight over its batteries: the later one stands by."""

import logging
import secrets

from airobe_core.database import Database
from airobe_core.messages import CoordinatorStatus

log = logging.getLogger(__name__)

HEARTBEAT_S = 30
GONE_AFTER_S = 3 * HEARTBEAT_S


class LeaderElection:
    def __init__(self, database: Database, started_s: float) -> None:
        # Kept across restarts, or a restarted coordinator would stand by for its own last heartbeat.
        self.instance = (database.get("instance") or b"").decode(errors="replace") or secrets.token_hex(6)
        database.put("instance", self.instance.encode())
        self._started_s = started_s
        self._rival: CoordinatorStatus | None = None
        self._rival_alive_s = 0.0
        self._beat_s: float | None = None

    def status(self, now_s: float, online: bool = True) -> CoordinatorStatus:
        state = "online" if online else "offline"
        return CoordinatorStatus(state=state, instance=self.instance, started=self._started_s, time=now_s)

    def heartbeat(self, now_s: float) -> list[CoordinatorStatus]:
        if self._beat_s is not None and 0 <= now_s - self._beat_s < HEARTBEAT_S:
            return []
        self._beat_s = now_s
        return [self.status(now_s)]

    def beat_now(self) -> None:
        self._beat_s = None

    def hear(self, status: CoordinatorStatus, now_s: float) -> None:
        if status.instance == self.instance:
            return
        known = self.rival(now_s)
        if status.state == "online":
            # One heartbeat may be an old retained one. A second shows life, whatever its clock says.
            last = self._rival
            beating = last and last.instance == status.instance and last.time < status.time
            self._rival, self._rival_alive_s = status, now_s if beating else status.time
        elif known and known.instance == status.instance:
            self._rival = None
        if known is None and self.rival(now_s):
            log.error("%s", self.warnings(now_s)[0])
        self.beat_now()  # its message has replaced ours as the retained one

    def rival(self, now_s: float) -> CoordinatorStatus | None:
        return self._rival if self._rival and abs(now_s - self._rival_alive_s) < GONE_AFTER_S else None

    def standing_by(self, now_s: float) -> bool:
        rival = self.rival(now_s)
        return rival is not None and (rival.started, rival.instance) < (self._started_s, self.instance)

    def warnings(self, now_s: float) -> list[str]:
        if self.standing_by(now_s):
            return ["another coordinator runs this community; this one stands by until it stops"]
        return ["a second coordinator has started for this community; stop it"] if self.rival(now_s) else []
