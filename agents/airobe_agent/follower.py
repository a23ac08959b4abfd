"""The last word on the battery: which plan holds, and what may be asked of the devices now."""

from airobe_agent.devices.interface import Command
from airobe_core.battery import NO_BATTERY, Battery, clamp_kw
from airobe_core.database import Database
from airobe_core.fields import Model, Time
from airobe_core.messages import MAX_SKEW_S, Ack, Reading, Setpoints
from airobe_core.slots import HOUR_S

SAVE_EVERY_S = 60  # corrections come every few seconds, and an SD card wears


class _Accepted(Model):
    plan: Setpoints
    until: Time


class Follower:
    def __init__(
        self, database: Database, battery: Battery | None, curtailable: bool, hold_s: float, seen_s: float
    ) -> None:
        """`hold_s` is how long a device may go on with one command, and `seen_s` when the agent last ran."""
        self._database = database
        self._battery = battery
        self._curtailable = curtailable
        self._hold_s = hold_s
        self._accepted = database.load("plan", _Accepted)
        self._saved_s = 0.0
        self._seen_s = seen_s
        self.warning: str | None = None

    def hear(self, plan: Setpoints, now_s: float) -> Ack:
        self._note_time(now_s)
        reason = self._objection(plan, now_s)
        if reason is None and (self._accepted is None or plan != self._accepted.plan):
            # A slow clock must not stretch a plan beyond the life that it was given.
            until_s = min(plan.expires, now_s + plan.expires - plan.time)
            self._accepted = _Accepted(plan=plan, until=max(until_s, 0))
            if abs(now_s - self._saved_s) >= SAVE_EVERY_S:
                self._database.save("plan", self._accepted)
                self._saved_s = now_s
        return Ack(time=now_s, sequence=plan.sequence, accepted=reason is None, reason=reason)

    def following(self, now_s: float) -> bool:
        return self._planned(now_s) is not None

    def command(self, reading: Reading) -> Command | None:
        """None when the charge level is not known, and the devices are safer left to themselves."""
        if self._battery and reading.energy_kwh is None:
            return None
        wish = self._planned(reading.time) or self._self_consumption(reading)
        hours = wish.valid_s / HOUR_S
        battery_kw = clamp_kw(self._battery or NO_BATTERY, reading.energy_kwh or 0.0, wish.battery_kw, hours)
        return Command(float(battery_kw) + 0.0, wish.pv_limit_kw, wish.valid_s)

    def _objection(self, plan: Setpoints, now_s: float) -> str | None:
        self.warning = None
        if plan.time > now_s + MAX_SKEW_S:
            self.warning = f"setpoints are dated {plan.time - now_s:.0f} s ahead; set both clocks by NTP"
            return self.warning
        if plan.expires <= now_s:
            return "expired"
        if self._accepted and self._accepted.plan.time <= now_s + MAX_SKEW_S:
            current = self._accepted.plan
            if (plan.time, plan.sequence) < (current.time, current.sequence):
                return "superseded"
        return None

    def _note_time(self, now_s: float) -> None:
        """A clock that steps back takes the plan's end along, so that it gives no plan a longer life."""
        if self._accepted and now_s < self._seen_s:
            until_s = self._accepted.until - (self._seen_s - now_s)
            self._accepted = _Accepted(plan=self._accepted.plan, until=max(until_s, 0))
        self._seen_s = now_s

    def _planned(self, now_s: float) -> Command | None:
        self._note_time(now_s)
        if self._accepted is None:
            return None
        plan, slot_s = self._accepted.plan, self._accepted.plan.slot_minutes * 60
        until_s = min(self._accepted.until, plan.start + slot_s * len(plan.battery_kw))
        if not plan.start - MAX_SKEW_S <= now_s < until_s:
            return None
        if now_s < plan.start and plan.time < plan.start:  # meant for later, and not just a slow clock
            return None
        slot = max(0, int((now_s - plan.start) // slot_s))
        limit_kw = plan.pv_limit_kw[slot] if self._curtailable and slot < len(plan.pv_limit_kw) else None
        return Command(plan.battery_kw[slot], limit_kw, min(self._hold_s, until_s - now_s))

    def _self_consumption(self, reading: Reading) -> Command:
        if reading.load_kw is None or reading.pv_kw is None:
            return Command(0.0, None, self._hold_s)
        return Command(reading.pv_kw - reading.load_kw, None, self._hold_s)
