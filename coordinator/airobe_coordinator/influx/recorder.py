"""Takes lines from the control thread, and delivers them to InfluxDB from a thread of its own."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from airobe_coordinator.influx.lines import line
from airobe_coordinator.influx.outbox import BATCH_LINES, CHUNK_LINES, Outbox
from airobe_coordinator.influx.server import Server, Unavailable
from airobe_coordinator.influx.settings import InfluxSettings

log = logging.getLogger(__name__)

GATHER_S = 0.25  # between writes, unless a whole chunk waits
FIRST_BACKOFF_S, LAST_BACKOFF_S = 1.0, 30.0
DROP_LOG_S = 60
MAX_UNSAVED_LINES = 50_000


class Recorder:
    def __init__(self, settings: InfluxSettings, state_dir: Path | None) -> None:
        self.dropped = 0
        self._settings = settings
        self._server = Server(settings)
        self._problem: str | None = None
        self._drop_reason = ""
        self._drops_logged_s: dict[str, float] = {}
        self._drop_lock = threading.Lock()
        path = state_dir and state_dir / "influx-outbox.db"
        self._outbox = Outbox(path, int(settings.outbox_mb * 1e6), self._drop)
        # What the disk would not take is still offered to InfluxDB, from memory.
        self._unsaved: deque[str] = deque()
        self._unsaved_in_hand: list[bytes] = []
        self._backoff_s = self._held_until_s = 0.0
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="influx", daemon=True)

    @property
    def pending(self) -> int:
        return self._outbox.pending + len(self._unsaved) + len(self._unsaved_in_hand)

    @property
    def warnings(self) -> list[str]:
        texts = [f"InfluxDB outbox: {text}" for text in self._outbox.warnings]
        if problem := self._problem:
            texts.append(f"InfluxDB {problem}")
        if self.dropped:
            texts.append(f"{self.dropped} points will never reach InfluxDB: {self._drop_reason}")
        return [text[:200] for text in texts]

    def start(self) -> None:
        self._thread.start()

    def append(self, lines: Sequence[str]) -> bool:
        """True once the lines are on disk. It costs one commit, so give it many lines at a time."""
        if not lines or self._outbox.add(lines):
            if len(lines) >= CHUNK_LINES and not self._problem:
                self._wake.set()  # enough for a write of their own
            return True
        room = max(MAX_UNSAVED_LINES - len(self._unsaved), 0)
        self._unsaved.extend(lines[:room])
        self._drop(len(lines[room:]), "neither the disk nor InfluxDB takes them")
        return False

    def drain(self, timeout_s: float) -> bool:
        """Wait for all lines to be delivered, skipping our own back-off but not the server's Retry-After."""
        deadline_s = time.monotonic() + timeout_s
        woken_s = -GATHER_S
        while self.pending and (now_s := time.monotonic()) < deadline_s:
            if not self._problem or now_s - woken_s >= GATHER_S:
                woken_s = now_s
                self._wake.set()
            time.sleep(0.01)
        return not self.pending

    def close(self) -> None:
        """Stop. What is pending stays on disk for the next start."""
        self._closing = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(2)  # a server that hangs must not hold up the exit
        else:
            self._release()

    def check(self) -> list[tuple[bool, str]]:
        """Write one point to the measurement `check`: nothing less proves the right to write."""
        name = f"InfluxDB at {self._settings.url}"
        try:
            refusal = self._server.write([str(line("check", {}, {"ok": True}, time.time())).encode()])
        except Unavailable as error:
            return [(False, f"{name} {error}")]
        if refusal:
            return [(False, f"{name} refused a test point: {refusal.reason}")]
        return [(True, f"{name} took a test point into {self._settings.bucket}")]

    def _run(self) -> None:
        while not self._closing:
            self._wake.clear()
            if time.monotonic() >= self._held_until_s:
                self._try_to_deliver()
            if (self._problem or self._outbox.pending < CHUNK_LINES) and not self._closing:
                self._wake.wait(max(self._backoff_s, GATHER_S))
        self._release()

    def _release(self) -> None:
        self._server.close()
        self._outbox.close()

    def _try_to_deliver(self) -> None:
        try:
            self._deliver()
        except Unavailable as error:
            self._held_until_s = time.monotonic() + error.retry_after_s
            self._fail(str(error))
        except Exception as error:  # this thread must outlive any surprise
            self._fail(f"could not be written to ({type(error).__name__})")
        else:
            if self._problem:
                log.info("InfluxDB takes points again; %d are waiting", self.pending)
            self._problem, self._backoff_s = None, 0

    def _deliver(self) -> None:
        if batch := self._outbox.oldest():
            self._write(batch.lines)
            self._outbox.remove(batch)
        while self._unsaved and len(self._unsaved_in_hand) < BATCH_LINES:
            self._unsaved_in_hand.append(self._unsaved[0].encode(errors="replace"))
            self._unsaved.popleft()
        if self._unsaved_in_hand:
            self._write(self._unsaved_in_hand)
            self._unsaved_in_hand = []

    def _write(self, lines: Sequence[bytes]) -> None:
        if refusal := self._server.write(lines):
            self._drop(refusal.lines, f"it refused them: {refusal.reason[:300]}")

    def _fail(self, problem: str) -> None:
        if problem != self._problem:
            log.warning("InfluxDB %s. Points are kept until it works.", problem[:500])
        self._problem = problem
        self._backoff_s = min(max(2 * self._backoff_s, FIRST_BACKOFF_S), LAST_BACKOFF_S)

    def _drop(self, count: int, reason: str) -> None:
        if not count:
            return
        with self._drop_lock:
            self.dropped += count
            self._drop_reason = reason
            cause, now_s = reason.partition(":")[0], time.monotonic()
            if now_s - self._drops_logged_s.get(cause, -DROP_LOG_S) >= DROP_LOG_S:
                self._drops_logged_s[cause] = now_s
                log.error("DROPPED %d points for InfluxDB (%d in all): %s", count, self.dropped, reason)
