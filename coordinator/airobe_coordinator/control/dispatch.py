"""Turning a schedule into each site's setpoints."""

import math
from collections.abc import Sequence

import numpy as np

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.members.roster import Member, Roster
from airobe_core.messages import Setpoints
from airobe_core.timetable import Floats
from airobe_core.topics import Envelope

RESEND_S = 15  # without an ack


class Dispatcher:
    def __init__(self, settings: CommunitySettings, roster: Roster) -> None:
        self._roster = roster
        self._slots = settings.slots
        self._life_s = settings.control.plan_life_minutes * 60
        self._sequence = 0

    @property
    def slots_sent(self) -> int:
        """Only what a plan can live to see is sent."""
        return math.ceil(self._life_s / self._slots.seconds)

    def send(
        self, members: Sequence[Member], battery_kw: Floats, pv_limit_kw: Floats, now_s: float
    ) -> list[Envelope]:
        """Both arrays are (site, slot) from the running slot. Sites that have this already are left alone."""
        start_s = self._slots.floor(now_s)
        expires_s = min(start_s + self._life_s, start_s + battery_kw.shape[1] * self._slots.seconds)
        powers, limits = (np.round(battery_kw, 6) + 0.0).tolist(), np.round(pv_limit_kw, 6).tolist()
        limited = np.isfinite(pv_limit_kw).sum(axis=1).tolist()
        self._sequence += 1
        sent = []
        for site, site_kw, site_limits, is_limited in zip(members, powers, limits, limited, strict=True):
            if self._roster.live_reading(site, now_s) is None:
                continue
            limits_kw = [None if math.isnan(kw) else kw for kw in site_limits] if is_limited else []
            last = site.setpoints
            same = last and (last.start, last.battery_kw, last.pv_limit_kw) == (start_s, site_kw, limits_kw)
            if same and not _unanswered(site, now_s):
                continue
            site.setpoints = Setpoints(
                time=now_s,
                sequence=self._sequence,
                start=start_s,
                slot_minutes=self._slots.minutes,
                expires=expires_s,
                battery_kw=site_kw,
                pv_limit_kw=limits_kw,
            )
            sent.append(Envelope(site.id, site.setpoints))
        return sent


def _unanswered(site: Member, now_s: float) -> bool:
    if site.setpoints is None or now_s - site.setpoints.time < RESEND_S:
        return False
    return site.ack is None or site.ack.sequence != site.setpoints.sequence or not site.ack.accepted
