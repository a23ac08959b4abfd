"""The snapshot as Prometheus metrics. A value that is not known has no sample."""

import time
from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from airobe_coordinator.dashboard import views
from airobe_coordinator.dashboard.snapshot import Snapshot

_NOW = {
    "load_kw": "Load of the sites that report.",
    "pv_kw": "PV before curtailment.",
    "curtailed_kw": "Curtailed PV.",
    "battery_kw": "Battery power; above zero charges.",
    "grid_kw": "Exchange with the grid; above zero imports.",
    "energy_kwh": "Stored energy.",
    "capacity_kwh": "Capacity of the batteries that report.",
    "import_price": "Import price per kWh.",
    "export_price": "Export price per kWh.",
}


def exposition(snapshot: Snapshot) -> bytes:
    return generate_latest(_Metrics(snapshot))


class _Metrics(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        snapshot = self._snapshot
        for name, meaning, value in _gauges(snapshot):
            if value is not None:
                yield GaugeMetricFamily(f"airobe_{name}", meaning, value)
        sites = GaugeMetricFamily("airobe_sites", "Sites in each state.", labels=["state"])
        for state, count in snapshot.count_states().items():
            sites.add_metric([state], count)
        up = GaugeMetricFamily(
            "airobe_site_up", "1 while a site reports, 0 while it is silent.", labels=["site"]
        )
        for site in snapshot.sites.values():
            up.add_metric([site.id], site.state != "silent")
        refused = CounterMetricFamily("airobe_refused_messages", "Messages refused.", labels=["reason"])
        for reason, count in snapshot.refused.items():
            refused.add_metric([reason], count)
        yield from (sites, up, refused)


def _gauges(snapshot: Snapshot) -> list[tuple[str, str, float | None]]:
    now, schedule = views.now(snapshot, list(snapshot.sites.values())), snapshot.schedule
    control = snapshot.settings.control
    plan_age_s = snapshot.time_s - schedule.made_s if schedule else None
    return [
        *((name, meaning, now[name]) for name, meaning in _NOW.items()),
        ("warnings", "Lines of warning on the dashboard.", len(views.warnings(snapshot))),
        ("control_age_seconds", "Time since the control loop last ran.", time.monotonic() - snapshot.taken_s),
        ("plan_age_seconds", "Time since the plan was made.", plan_age_s),
        ("solve_seconds", "Time that the plan took to make.", schedule.plan.solve_s if schedule else None),
        ("risk_asked_ratio", "The risk asked for.", control.asked_risk if control.plans else None),
        (
            "risk_realised_ratio",
            "Share of four weeks' slots that passed the reserve.",
            snapshot.realised_risk,
        ),
    ]
