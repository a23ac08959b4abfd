"""Turning a schedule and its correction into each site's setpoints."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.control.balancing import Correction
from airobe_coordinator.control.layout import Layout
from airobe_coordinator.control.orders import Order
from airobe_coordinator.control.present import SHADOW
from airobe_coordinator.control.schedule import Schedule, limit_kw
from airobe_coordinator.members.roster import Member, Roster
from airobe_core.messages import Setpoints
from airobe_core.stores import LoadSetpoints
from airobe_core.timetable import Floats
from airobe_core.topics import Envelope

RESEND_S = 15  # without an ack
LAST_PLAN_S = 2  # the life of the plan that ends a paused site's steering; a shorter one could arrive expired


class Dispatcher:
    """Sends a site its setpoints when they have changed, or have not been answered."""

    def __init__(self, settings: CommunitySettings, roster: Roster, at_once: float = math.inf) -> None:
        """With more than `at_once` sites to tell it stops, is `behind`, and the next call goes on there."""
        self._roster, self._at_once = roster, at_once
        self.behind = False
        self._next_row = 0
        self._slots = settings.slots
        self._life_s = settings.control.plan_life_minutes * 60
        self._count = math.ceil(self._life_s / self._slots.seconds)  # what a plan can live to see
        self._sequence = 0
        self._made_from: tuple[Schedule | None, Correction | None, int] = (None, None, 0)
        self._ahead: list[dict[str, Any]] = []
        self._contents: list[dict[str, Any]] = []
        self._sent: dict[str, tuple[int, dict[str, Any]]] = {}

    def send_rest(self, layout: Layout, orders: Sequence[Order], now_s: float) -> list[Envelope]:
        """Keep every battery idle."""
        return self._send(layout, [{"battery_kw": [0.0] * self._count}] * len(layout.ids), orders, now_s)

    def send(
        self, schedule: Schedule, correction: Correction | None, orders: Sequence[Order], now_s: float
    ) -> list[Envelope]:
        """The schedule from the running slot on. A site in shadow gets the advice."""
        layout, start_s = schedule.situation.layout, self._slots.floor(now_s)
        old_schedule, old_correction, old_start_s = self._made_from
        if is_new := schedule is not old_schedule or start_s != old_start_s:
            self._ahead = self._planned(schedule, start_s)
        if is_new or correction is not old_correction:
            self._contents = _corrected(schedule, self._ahead, correction) if correction else self._ahead
        self._made_from = (schedule, correction, start_s)
        return self._send(layout, self._contents, orders, now_s)

    def resume(self, orders: Sequence[Order], now_s: float) -> list[Envelope]:
        """The next portion of the last `send`."""
        schedule, correction, _ = self._made_from
        return self.send(schedule, correction, orders, now_s) if schedule else []

    def _planned(self, schedule: Schedule, start_s: int) -> list[dict[str, Any]]:
        situation, first = schedule.situation, self._slots.count(schedule.outlook.start_s, start_s)
        periods, shadow = (
            situation.periods.of_slot[first : first + self._count],
            situation.present.state == SHADOW,
        )

        def tables(source: Schedule) -> Floats:
            limits_kw = limit_kw(source.generation_kw[:, periods], source.curtailed_kw[:, periods])
            return np.array([source.battery_kw[:, periods], limits_kw])

        both = (
            np.where(shadow[:, None], tables(schedule.advice), tables(schedule))
            if schedule.advice
            else tables(schedule)
        )
        contents: list[dict[str, Any]] = [{"battery_kw": kw} for kw in _rounded(both[0])]
        for row in np.flatnonzero(np.isfinite(both[1]).any(axis=1)).tolist():
            contents[row]["pv_limit_kw"] = _rounded(both[1, row])
        for (row, load), load_kw in zip(
            situation.layout.loads, _rounded(schedule.load_kw[:, periods]), strict=True
        ):
            if load_kw[0] is not None:
                contents[row].setdefault("loads", {})[load.id] = LoadSetpoints(power_kw=load_kw)
        return contents

    def _send(
        self, layout: Layout, contents: list[dict[str, Any]], orders: Sequence[Order], now_s: float
    ) -> list[Envelope]:
        start_s, sent = self._slots.floor(now_s), list[Envelope]()
        paused = {order.site for order in orders if order.kind == "pause" and order.holds_at(now_s)}
        self._sequence += 1
        first, self._next_row, self.behind = self._next_row, 0, False
        for row in (*range(first, len(contents)), *range(min(first, len(contents)))):
            if len(sent) >= self._at_once:
                self._next_row, self.behind = row, True
                break
            site, content = layout.members[row], contents[row]
            expires_s: float = start_s + min(self._life_s, len(content["battery_kw"]) * self._slots.seconds)
            if paused and not paused.isdisjoint((None, site.id)):
                if _has_stopped(site, now_s):
                    continue
                content, expires_s = {"battery_kw": [0.0]}, now_s + LAST_PLAN_S
            elif (
                site.setpoints
                and self._sent.get(site.id) == (start_s, content)
                and not _unanswered(site, now_s)
            ):
                continue
            if self._roster.live_reading(site, now_s) is not None:
                header = {"time": now_s, "sequence": self._sequence, "start": start_s, "expires": expires_s}
                site.setpoints = Setpoints(slot_minutes=self._slots.minutes, **content | header)
                self._sent[site.id] = (start_s, content)
                sent.append(Envelope(site.id, site.setpoints))
        return sent


def _corrected(
    schedule: Schedule, ahead: list[dict[str, Any]], correction: Correction
) -> list[dict[str, Any]]:
    contents, band_kw = [], correction.band_kw
    bands = [None] * len(ahead) if band_kw is None else _rounded(band_kw.T)
    rows = zip(ahead, _rounded(correction.battery_kw), _rounded(correction.pv_limit_kw), bands, strict=True)
    shadow = (schedule.situation.present.state == SHADOW).tolist()
    for row, (planned, battery_kw, pv_limit_kw, band) in enumerate(rows):
        content = dict(planned)
        if not shadow[row]:
            content["battery_kw"] = [battery_kw, *planned["battery_kw"][1:]]
            if pv_limit_kw is not None or "pv_limit_kw" in planned:
                content["pv_limit_kw"] = [pv_limit_kw, *planned.get("pv_limit_kw", ())[1:]]
            if band:
                content["grid_band_kw"] = [tuple(band)]
        contents.append(content)
    for row in np.flatnonzero(correction.holds_limit).tolist():
        contents[row]["holds_limit"] = True
    for number in np.flatnonzero(np.isfinite(correction.load_limit_kw)).tolist():
        row, load = schedule.situation.layout.loads[number]
        loads, most_kw = contents[row].get("loads", {}), round(float(correction.load_limit_kw[number]), 3)
        power_kw = loads[load.id].power_kw if load.id in loads else [most_kw]
        contents[row]["loads"] = loads | {load.id: LoadSetpoints(power_kw=power_kw, limit_kw=most_kw)}
    return contents


def _rounded(power_kw: Floats) -> Any:
    """As lists, with None for NaN."""
    rounded: Any = power_kw.round(6) + 0.0
    if (unknown := np.isnan(rounded)).any():
        rounded = rounded.astype(object)
        rounded[unknown] = None
    return rounded.tolist()


def _quiet_s(site: Member, now_s: float) -> float:
    return now_s - site.setpoints.time if site.setpoints else math.inf


def _has_stopped(site: Member, now_s: float) -> bool:
    """Whether a paused site has had its last plan, and is not seen to follow an earlier one."""
    told = site.setpoints is not None and site.setpoints.expires <= site.setpoints.time + LAST_PLAN_S
    follows = site.reading is not None and site.reading.mode == "plan"
    return told and not (follows and _quiet_s(site, now_s) >= RESEND_S)


def _unanswered(site: Member, now_s: float) -> bool:
    if site.setpoints is None or _quiet_s(site, now_s) < RESEND_S:
        return False
    return site.ack is None or site.ack.sequence != site.setpoints.sequence or not site.ack.accepted
