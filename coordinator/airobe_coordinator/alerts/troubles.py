"""What is wrong at this moment, of the things that are worth an alert."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from airobe_coordinator.control.order_book import beyond, exchanges_kw
from airobe_coordinator.coordinator import Coordinator
from airobe_core.slots import DAY_S

CERTIFICATE_NOTICE_S = 30 * DAY_S
LATE_PRICES_S = 3 * 3600  # prices that end sooner are late: day-ahead markets publish ten hours before
# How an agent's warnings say that a device does not obey.
_DISOBEYS = (
    "does not follow its setpoint",
    "does not keep the",
    "runs against its setpoint",
    ": cannot set ",
    ": cannot release ",
)


class Trouble(NamedTuple):
    """`key` stays the same while it lasts. `site` is the one whose readings show it."""

    key: str
    text: str
    site: str | None = None


def troubles(coordinator: Coordinator, certificates: Mapping[str, float], now_s: float) -> list[Trouble]:
    """`certificates` has the time at which each ends."""
    found = [*_of_sites(coordinator, now_s), *_overruns(coordinator.shown, now_s)]
    slots = coordinator.slots
    ahead = coordinator.prices.values("import_price", slots.floor(now_s), LATE_PRICES_S // slots.seconds)
    if np.isnan(ahead).any():
        found.append(Trouble("prices", "Prices are late, so the plan runs on estimates"))
    for name, end_s in certificates.items():
        if end_s - now_s < CERTIFICATE_NOTICE_S:
            text = f"The certificate of {name} ends on {slots.local(end_s):%Y-%m-%d}; see `airobe rotate`"
            found.append(Trouble(f"certificate/{name}", text))
    return found


def _of_sites(coordinator: Coordinator, now_s: float) -> Iterator[Trouble]:
    for site in coordinator.roster.sites.values():
        if site.description is None:
            continue
        if (reading := coordinator.roster.live_reading(site, now_s)) is None:
            yield Trouble(silence_key(site.id), f"Site {site.id} is silent")
            continue
        symptoms = [text for text in reading.warnings if any(words in text for words in _DISOBEYS)]
        symptoms += [f"it refuses its setpoints: {site.ack.reason}"] if site.ack and site.refusing else []
        if symptoms:
            yield Trouble(f"disobeys/{site.id}", f"Site {site.id} does not obey: {symptoms[0]}", site.id)
        for load in site.description.loads:
            if (seen := reading.loads.get(load.id)) and seen.at_risk:
                text = f"At site {site.id}, {load.id} will not be ready in time"
                yield Trouble(
                    f"late/{site.id}/{load.id}", text + f" ({seen.status})" * bool(seen.status), site.id
                )


def silence_key(site: str) -> str:
    return f"silent/{site}"


def _overruns(coordinator: Coordinator, now_s: float) -> Iterator[Trouble]:
    if (seen := coordinator.controller.present) is None:
        return
    layout, power_kw = seen[0], exchanges_kw(*seen)[0]
    limits_kw = layout.limits_kw(coordinator.controller.orders, np.array([now_s, now_s + 1]))
    for way, kw, limit_kw in zip(("import", "export"), (power_kw, -power_kw), limits_kw, strict=True):
        for node in np.flatnonzero(kw > limit_kw[:, 0]).tolist():
            if beyond(kw[node], limit_kw[node, 0]):
                name = layout.node_name(node)
                text = (
                    f"The {way} limit of {name} is overrun: {kw[node]:.1f} kW, against {limit_kw[node, 0]:g}"
                )
                yield Trouble(f"overrun/{way}/{name}", text)
