"""Serves the dashboard from a thread of its own, so that no visitor can hold up control."""

import socket
import threading
import time

import uvicorn
from starlette.middleware.gzip import GZipMiddleware

from airobe_coordinator.config.dashboard import DashboardSettings
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.dashboard.changes import Changes
from airobe_coordinator.dashboard.guard import Guard
from airobe_coordinator.dashboard.links import LinkWatch
from airobe_coordinator.dashboard.routes import Routes
from airobe_coordinator.dashboard.snapshot import Snapshot, take
from airobe_coordinator.dashboard.statements import Statements
from airobe_core.errors import RunError

SHORTEST_GAP_S, LONGEST_GAP_S = 0.15, 10
CONTROL_SHARE = 0.01  # of the control thread's time goes to snapshots, within those gaps
MOST_CONNECTIONS = 100


class Dashboard:
    def __init__(self, settings: DashboardSettings) -> None:
        self._settings = settings
        self._host, self._port = settings.host, settings.port
        self._snapshot: Snapshot | None = None
        self._due_s = 0.0
        self._statements = Statements()
        self._changes = Changes()
        routes = Routes(lambda: self._snapshot, self._statements, self._changes)
        token = settings.token.get_secret_value() if settings.token else None
        config = uvicorn.Config(
            Guard(GZipMiddleware(routes.app(), compresslevel=1), token, LinkWatch(settings.links_file)),
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            proxy_headers=True,  # from a proxy on loopback, so that one guesser does not shut out all
            limit_concurrency=MOST_CONNECTIONS,
            timeout_graceful_shutdown=2,
        )
        self._server = uvicorn.Server(config)
        self._thread: threading.Thread | None = None

    @property
    def url(self) -> str:
        return self._settings.model_copy(update={"port": self._port}).url

    def start(self) -> None:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        try:
            listener = socket.create_server((self._host, self._port), family=family)
        except OSError as error:
            reason = (error.strerror or "").partition(" (")[0]
            raise RunError(
                f"the dashboard cannot listen on {self._host} port {self._port}: {reason}; choose another"
            ) from None
        self._port = listener.getsockname()[1]
        self._thread = threading.Thread(target=self._server.run, args=([listener],), name="web", daemon=True)
        self._thread.start()

    def show(
        self, coordinator: Coordinator, now_s: float, warnings: list[str], connected: bool = True
    ) -> None:
        """Call it from the control thread, as often as you like. It also makes the changes asked for."""
        if self._changes.serve(coordinator, now_s):
            self._due_s = min(self._due_s, time.monotonic() + SHORTEST_GAP_S)
        if time.monotonic() >= self._due_s:
            began_s = time.thread_time()
            self._snapshot = take(coordinator, now_s, warnings, self._snapshot, connected)
            gap_s = (time.thread_time() - began_s) / CONTROL_SHARE
            self._due_s = time.monotonic() + min(max(gap_s, SHORTEST_GAP_S), LONGEST_GAP_S)

    def close(self) -> None:
        self._server.should_exit = True
        if self._thread:
            self._thread.join(5)
        self._statements.close()
