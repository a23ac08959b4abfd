"""`airobe-coordinator check`: try everything that the coordinator needs, beside a running one if need be."""

import errno
import socket
import time
from collections.abc import Iterator
from contextlib import closing, suppress

import numpy as np

from airobe_coordinator.config import CoordinatorConfig
from airobe_coordinator.config.dashboard import DashboardSettings
from airobe_coordinator.feeds.cents import cents_doubt
from airobe_coordinator.feeds.feeds import Feeds
from airobe_coordinator.influx.recorder import Recorder
from airobe_coordinator.planning.cbc import find_cbc
from airobe_coordinator.planning.plain import plain_problem
from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.problem import Problem
from airobe_core.battery import Battery, Fleet
from airobe_core.errors import RunError
from airobe_core.findings import Finding, check_state_dir, print_findings
from airobe_core.probe import ECHO_S, listen, probe_access, visit_beside
from airobe_core.topics import Topics


def check_coordinator(config: CoordinatorConfig) -> bool:
    """Print the findings, and say whether all is well."""
    sections = {
        "Files": [check_state_dir(config.state_dir)],
        "Broker": _broker(config),
        "Feeds": _feeds(config),
        "Solver": _solver(config),
        "InfluxDB": _influx(config),
        "Dashboard": _dashboard(config.dashboard),
    }
    return print_findings(sections, "No setpoint was sent.")


def _broker(config: CoordinatorConfig) -> Iterator[Finding]:
    yield from probe_access(config.broker, Topics(config.community), None, [site.id for site in config.sites])


def _feeds(config: CoordinatorConfig) -> Iterator[Finding]:
    slots, cache_dir = config.slots, config.state_dir / "feeds"
    feeds = Feeds(config.prices, config.weather, slots, config.currency, cache_dir, config.community)
    with closing(feeds):
        yield from feeds.check()
        if prices := feeds.take_prices():
            now = slots.floor(time.time())
            bought, sold = (prices.values(column, now, 1)[0] for column in ("import_price", "export_price"))
            if np.isfinite(bought):
                yield True, f"now, with fees: import {bought:.4g}, export {sold:.4g} {config.currency}/kWh"
        if doubt := cents_doubt(config.prices, prices, config.currency):
            yield None, f"prices: {doubt}"
        if feeds.topics:
            yield from _feed_topics(config, feeds.topics)


def _feed_topics(config: CoordinatorConfig, topics: list[str]) -> Iterator[Finding]:
    heard: set[str] = set()
    # A broker that cannot be reached has been reported already.
    with suppress(RunError), visit_beside(config.broker, topics) as link:
        listen(link, lambda packet: heard.add(packet.topic), ECHO_S, until=lambda: heard >= set(topics))
    for topic in topics:
        if topic in heard:
            yield True, f"a message is waiting on {topic}"
        else:
            yield False, f"nothing arrives on {topic}; publish it retained, and let the broker's ACL read it"


def _solver(config: CoordinatorConfig) -> Iterator[Finding]:
    with closing(Planner(config.control.solver)) as planner:
        plan = planner.plan(_buy_low_use_high())
    if plan.failure or not np.allclose(plan.power_kw, [[1, -1]], atol=1e-3):
        yield False, f"{config.control.solver} failed a test plan ({plan.failure}); try the other solver"
    elif config.control.solver == "cbc" and find_cbc() is None:
        yield True, "no CBC runs here, so HiGHS stands in; it made a test plan"
    else:
        yield True, f"{config.control.solver} made a test plan"


def _buy_low_use_high() -> Problem:
    return plain_problem(
        slot_hours=1,
        net_kw=np.ones(2),
        import_price=np.array([1.0, 2.0]),
        export_price=np.zeros(2),
        fleet=Fleet.of([Battery(capacity_kwh=1, max_charge_kw=1, max_discharge_kw=1)]),
        energy_kwh=np.zeros(1),
    )


def _influx(config: CoordinatorConfig) -> Iterator[Finding]:
    if config.influx is None:
        yield True, "not used; an [influx] table turns it on"
        return
    with closing(Recorder(config.influx, None)) as recorder:
        yield from recorder.check()


def _dashboard(settings: DashboardSettings | None) -> Iterator[Finding]:
    if settings is None:
        yield True, "not served; a [dashboard] table turns it on"
        return
    place = f"{settings.host} port {settings.port}"
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        socket.create_server((settings.host, settings.port), family=family).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            yield True, f"{place} is in use; unless that is the running coordinator, choose another port"
        else:
            yield False, f"cannot listen on {place} ({error.strerror}); change host or port"
    else:
        yield True, f"{place} is free"
