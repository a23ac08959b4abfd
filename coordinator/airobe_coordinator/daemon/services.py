"""The coordinator's two optional outlets, InfluxDB and the dashboard, started and stopped together."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from airobe_coordinator.books.intake import Record
from airobe_coordinator.config.dashboard import DashboardSettings
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.influx.recorder import Recorder
from airobe_coordinator.influx.settings import InfluxSettings

log = logging.getLogger(__name__)


class Services(ExitStack):
    def __init__(
        self, influx: InfluxSettings | None, dashboard: DashboardSettings | None, state_dir: Path
    ) -> None:
        super().__init__()
        self._influx, self._state_dir = influx, state_dir
        self.recorder: Recorder | None = None
        self._dashboard = None
        if dashboard:
            from airobe_coordinator.dashboard.server import Dashboard  # a web stack is slow to import

            self._dashboard = Dashboard(dashboard)

    def __enter__(self) -> Self:
        if self._dashboard:
            self._dashboard.start()
            self.callback(self._dashboard.close)
            log.info("dashboard at %s", self._dashboard.url)
        self.callback(self.record_to, None)
        self.record_to(self._influx)
        return self

    def record_to(self, influx: InfluxSettings | None) -> None:
        """The outbox stays the same, wherever it is sent."""
        if self.recorder:
            self.recorder.close()
        self.recorder = Recorder(influx, self._state_dir) if influx else None
        if self.recorder:
            self.recorder.start()

    @property
    def record(self) -> Record | None:
        return (lambda lines: bool(self.recorder and self.recorder.append(lines))) if self._influx else None

    def show(
        self, coordinator: Coordinator, now_s: float, warnings: list[str], connected: bool = True
    ) -> None:
        """`warnings` are those from outside the coordinator: its feeds and its link."""
        if self._dashboard:
            influx = self.recorder.warnings if self.recorder else []
            warnings = [*coordinator.warnings(now_s), *warnings, *influx]
            self._dashboard.show(coordinator, now_s, warnings, connected)
