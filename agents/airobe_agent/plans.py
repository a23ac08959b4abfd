"""Which of the coordinator's plans holds, and what it asks for at a given moment."""

from collections.abc import Mapping
from typing import NamedTuple

from airobe_core.database import Database
from airobe_core.fields import Model, Time
from airobe_core.messages import MAX_SKEW_S, Ack, Setpoints

SAVE_EVERY_S = 60  # corrections come every few seconds, and an SD card wears


class Planned(NamedTuple):
    """A plan's wish for the running slot."""

    battery_kw: float
    pv_limit_kw: float | None
    left_s: float  # until the plan ends
    grid_band_kw: tuple[float, float] | None
    holds_limit: bool
    loads: Mapping[str, tuple[float, float | None]]  # each load's mean power, and its limit now


class _Accepted(Model):
    plan: Setpoints
    until: Time


class PlanKeeper:
    """Accepts or refuses setpoints, and keeps the plan in force across restarts."""

    def __init__(self, database: Database, seen_s: float) -> None:
        """`seen_s` is when the agent last ran."""
        self._database = database
        stored = database.load("plan", _Accepted)
        self._plan: Setpoints | None = stored.plan if stored else None
        self._until_s = stored.until if stored else 0.0
        self._saved_s, self._saved_until_s = 0.0, self._until_s
        self._seen_s = seen_s
        self.warning: str | None = None

    def hear(self, plan: Setpoints, now_s: float) -> Ack:
        self._note_time(now_s)
        reason, held = self._objection(plan, now_s), self._plan
        if reason is None and (held is None or plan.time != held.time or plan != held):
            # A slow clock must not stretch a plan beyond the life that it was given.
            self._plan, self._until_s = plan, max(min(plan.expires, now_s + plan.expires - plan.time), 0)
            # A restart must not bring back a plan that this one cuts short, as an operator's pause does.
            cuts_short = self._until_s < self._saved_until_s - SAVE_EVERY_S
            if self._database.path and (cuts_short or abs(now_s - self._saved_s) >= SAVE_EVERY_S):
                self._database.save("plan", _Accepted(plan=plan, until=self._until_s))
                self._saved_s, self._saved_until_s = now_s, self._until_s
        return Ack(time=now_s, sequence=plan.sequence, accepted=reason is None, reason=reason)

    def planned(self, now_s: float) -> Planned | None:
        self._note_time(now_s)
        if (plan := self._plan) is None:
            return None
        slot_s, start_s = plan.slot_minutes * 60, plan.start
        until_s = min(self._until_s, start_s + slot_s * len(plan.battery_kw))
        if not start_s - MAX_SKEW_S <= now_s < until_s:
            return None
        if now_s < start_s and plan.time < start_s:  # meant for later, and not just a slow clock
            return None
        slot = max(0, int((now_s - start_s) // slot_s))
        limit_kw = plan.pv_limit_kw[slot] if slot < len(plan.pv_limit_kw) else None
        band_kw = plan.grid_band_kw[slot] if slot < len(plan.grid_band_kw) else None
        loads = {
            load_id: (load.power_kw[slot], None if slot else load.limit_kw)
            for load_id, load in plan.loads.items()
            if slot < len(load.power_kw)
        }
        return Planned(plan.battery_kw[slot], limit_kw, until_s - now_s, band_kw, plan.holds_limit, loads)

    def _objection(self, plan: Setpoints, now_s: float) -> str | None:
        self.warning = None
        if plan.time > now_s + MAX_SKEW_S:
            self.warning = f"setpoints are dated {plan.time - now_s:.0f} s ahead; set both clocks by NTP"
            return self.warning
        if plan.expires <= now_s:
            return "expired"
        held = self._plan
        if (
            held
            and held.time <= now_s + MAX_SKEW_S
            and (plan.time, plan.sequence) < (held.time, held.sequence)
        ):
            return "superseded"
        return None

    def _note_time(self, now_s: float) -> None:
        """A clock that steps back takes the plan's end along, so that it gives no plan a longer life."""
        if now_s < self._seen_s:
            self._until_s = max(self._until_s - (self._seen_s - now_s), 0)
        self._seen_s = now_s
