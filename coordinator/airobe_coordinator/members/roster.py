"""The community's sites, as their messages describe them and as far as the operator's ratings allow."""

import copy
import logging
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from pydantic import ValidationError

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.config.sites import SiteRatings
from airobe_coordinator.members.held_forecast import HeldForecast
from airobe_coordinator.members.limits import Limits
from airobe_core import messages as m
from airobe_core.database import Database

log = logging.getLogger(__name__)

SCHEMA = """
CREATE TABLE IF NOT EXISTS sites (site TEXT PRIMARY KEY, description TEXT NOT NULL, forecast TEXT);
CREATE TABLE IF NOT EXISTS departed (site TEXT PRIMARY KEY);
"""
MAX_SITES = 20_000
REFUSAL_SHOWN_S = 3600
MOST_PAST_DAYS = 20_000  # of all sites together: each takes 6 kB
SAVED_AT_ONCE = 250  # sites: about a tenth of a second
Refusal = Literal["malformed", "oversized", "absurd", "flooding"]


@dataclass(eq=False)
class Member:
    """One site's entry in the roster: the latest that was accepted from it, and sent to it."""

    id: str
    description: m.Description | None = None  # cut to its ratings
    online: bool = True
    reading: m.Reading | None = None
    heard_s: float | None = None  # when that reading arrived, by our clock
    forecast: HeldForecast | None = None
    past_days: list[m.PastDay] = field(default_factory=list)  # until the risk has learnt from them
    setpoints: m.Setpoints | None = None  # the last that were sent
    ack: m.Ack | None = None
    refused: Counter[Refusal] = field(default_factory=Counter)
    last_refusal: tuple[float, str] | None = None

    ratings: SiteRatings = field(default_factory=SiteRatings)
    claim: m.Description | None = None  # the description as the site gave it
    overclaims: list[str] = field(default_factory=list)  # a warning for each rating that the claim exceeds
    says_simulated: bool = False  # in its last description, even one that was refused

    @property
    def simulated(self) -> bool:
        """Whether its load and PV are invented."""
        described = self.description is not None and self.description.simulated
        return described or self.says_simulated or bool(self.ratings.simulated)

    @property
    def feeder(self) -> str | None:
        """The feeder that the operator has put it on; None is the community's connection."""
        return self.ratings.feeder

    @property
    def import_limit_kw(self) -> float | None:
        """Its fuse, as the operator gives it."""
        return self.ratings.import_limit_kw

    @property
    def export_limit_kw(self) -> float | None:
        """The most that it may feed in, as the operator gives it."""
        return self.ratings.export_limit_kw

    @property
    def refusing(self) -> bool:
        """Turning down an old plan, such as the one that the broker kept through an outage, is no refusal."""
        return bool(self.ack and not self.ack.accepted and self.ack.reason not in ("superseded", "expired"))

    @property
    def lag_s(self) -> float:
        """How old the last reading was on arrival: delay, and the difference between the clocks."""
        return self.heard_s - self.reading.time if self.reading and self.heard_s is not None else 0.0


class Roster:
    """Every site that has been heard, and the judge of what each says."""

    def __init__(self, database: Database, settings: CommunitySettings) -> None:
        self._database = database
        self._settings = settings
        self._slots = settings.slots
        self._max_age_s = settings.control.reading_max_age_seconds
        self._default_limits = Limits(settings.site_defaults, settings)
        self._limits = {
            site_id: Limits(ratings, settings) for site_id, ratings in settings.ratings_by_site().items()
        }
        self._of_simulated = False
        self.has_heard_simulated = False
        self._revoked: set[str] = set()
        # Until they describe themselves again. The broker keeps their other messages for good.
        self._departed: set[str] = {site_id for (site_id,) in database.read("SELECT site FROM departed")}
        self.sites: dict[str, Member] = {}
        self.refused: Counter[Refusal] = Counter()
        self._unsaved: set[str] = set()
        self.changed: set[str] = set()  # sites that have new ratings or have left, until the books have that
        for site_id, description, forecast in database.read("SELECT * FROM sites"):
            try:
                self.hear(site_id, m.Description.model_validate_json(description), 0)
                if forecast:
                    saved = m.Forecast.model_validate_json(forecast)
                    self.hear(site_id, saved, saved.time)
            except ValidationError:
                log.error("what was stored of site %r is damaged; waiting for its messages", site_id)
        self._unsaved.clear()

    def members(self) -> list[Member]:
        """The real sites that have described themselves, by id: the order of arrival changes nothing."""
        return [
            site
            for _, site in sorted(self.sites.items())
            if site.description and site.simulated == self._of_simulated
        ]

    def simulated_view(self) -> "Roster":
        """The same entries, with the simulated sites as the members."""
        view = copy.copy(self)  # shares every container, so none is ever replaced
        view._of_simulated, view.has_heard_simulated = True, False
        return view

    def live_reading(self, site: Member, now_s: float) -> m.Reading | None:
        """None for a silent site."""
        if not site.online or site.reading is None or site.heard_s is None:
            return None
        age_s = max(abs(now_s - site.heard_s), now_s - site.reading.time)
        return site.reading if age_s <= self._max_age_s else None

    def controllable(self, site: Member, now_s: float) -> bool:
        """Whether a plan may count on the site's devices."""
        reading = self.live_reading(site, now_s)
        if reading is None or site.description is None:
            return False
        return not site.refusing and (site.description.battery is None or reading.energy_kwh is not None)

    def warnings(self, site: Member, now_s: float) -> list[str]:
        """Trouble other than silence and fallback, in plain words."""
        found = [*site.overclaims, *(site.reading.warnings if site.reading else [])]
        if abs(site.lag_s) > self._max_age_s:
            found.append(f"its readings are dated {-site.lag_s:+.0f} s; check its clock and its link")
        if site.ack and site.refusing:
            found.append(f"it refused its setpoints: {site.ack.reason}")
        if site.last_refusal and now_s - site.last_refusal[0] < REFUSAL_SHOWN_S:
            found.append(f"{site.refused.total()} messages refused, the last as {site.last_refusal[1]}")
        return found

    def site(self, site_id: str) -> Member | None:
        """A site's entry, which is made if it may join and there is room."""
        if (site := self.sites.get(site_id)) is None:
            if site_id in self._revoked or site_id in self._departed or len(self.sites) >= MAX_SITES:
                return None
            site = self.sites[site_id] = Member(site_id, ratings=self._limits_of(site_id).ratings)
        return site

    def hear(self, site_id: str, message: m.Message, now_s: float) -> None:
        """Take a site's message into its entry, or refuse it."""
        if (site := self.sites.get(site_id) or self._admit(site_id, message, now_s)) is None:
            return
        if type(message) is m.Description:
            site.says_simulated = message.simulated
            self.has_heard_simulated |= site.simulated
        if objection := self.objection(site, message, now_s):
            self.refuse(site_id, "absurd", objection, now_s)
        # By exact type, as pydantic makes each isinstance slow.
        elif type(message) is m.Reading:
            self._take_reading(site, message, now_s)
        elif type(message) is m.Ack:
            if site.setpoints and message.sequence == site.setpoints.sequence:
                site.ack = message
        else:
            self._take(site, message, now_s)

    def refuse(self, site_id: str | None, kind: Refusal, detail: str, now_s: float) -> None:
        """Count and log a message that is not used."""
        if site_id in self._revoked:
            return
        self.refused[kind] += 1
        site = self.site(site_id) if site_id else None
        if site:
            site.refused[kind] += 1
            site.last_refusal = (now_s, f"{kind}: {detail}")
        count = (site.refused if site else self.refused)[kind]
        if count & (count - 1) == 0:  # the 1st, 2nd, 4th, 8th...: a flood must not fill the log
            log.warning("refused %s message number %d from %r: %r", kind, count, site_id, detail)

    def forget(self, site_id: str) -> None:
        """Drop a site that has left. Only a new description brings it back, not a late reading."""
        if self.sites.pop(site_id, None):
            self._departed.add(site_id)
            self.changed.add(site_id)
            log.info("site %r has left", site_id)
            self._database.write(
                ("DELETE FROM sites WHERE site = ?", [[site_id]]),
                ("INSERT OR IGNORE INTO departed VALUES (?)", [[site_id]]),
            )

    def revoke(self, site_ids: Collection[str]) -> None:
        """Shut out these sites, and no others, whatever they send."""
        self._revoked.clear()
        self._revoked.update(site_ids)
        for site_id in site_ids:
            self.forget(site_id)

    def save(self) -> None:
        """So that a silent site stays in the plan even if both the broker and the coordinator restart."""
        if self._unsaved:
            popped = [
                self.sites.get(self._unsaved.pop()) for _ in range(min(len(self._unsaved), SAVED_AT_ONCE))
            ]
            rows = [
                (
                    site.id,
                    site.description.model_dump_json(),
                    site.forecast and site.forecast.message(self._slots.minutes).model_dump_json(),
                )
                for site in popped
                if site and site.description
            ]
            self._database.write(("INSERT OR REPLACE INTO sites VALUES (?, ?, ?)", rows))

    def save_forecasts(self) -> None:
        """Begin saving every site anew; `save` goes on with it."""
        self._unsaved.update(self.sites)
        if len(self._unsaved) <= SAVED_AT_ONCE:
            self.save()

    def objection(self, site: Member, message: m.Message | m.Sample, now_s: float) -> str | None:
        """Why a well-formed message or sample cannot be true, and so is neither acted on nor billed."""
        limits = self._limits_of(site.id)
        if type(message) is m.Sample:
            return limits.against_measured(message, site.description)
        if type(message) is m.Reading:
            # By its claim: a battery that is larger than its rating is still steered, up to the rating.
            return _against_date(message.time, now_s) or limits.against_measured(message, site.claim)
        if type(message) is m.Ack:
            return _against_date(message.time, now_s)
        slot_minutes = self._settings.slot_minutes
        match message:
            case m.Description() | m.Forecast() if message.slot_minutes != slot_minutes:
                return f"its slots last {message.slot_minutes} minutes; set slot_minutes = {slot_minutes}"
            case m.Description():
                return limits.against_description(message)
            case m.Forecast() if objection := _against_date(message.time, now_s):
                return objection
            case m.Forecast() if message.start != self._slots.floor(message.start):
                return "its start is not the start of a slot; check the site's timezone"
            case m.Forecast():
                return limits.against_forecast(message, site.description)
        return None

    def _limits_of(self, site_id: str) -> Limits:
        return self._limits.get(site_id, self._default_limits)

    def _admit(self, site_id: str, message: m.Message, now_s: float) -> Member | None:
        if isinstance(message, m.Status) and message.state == "offline":
            return None  # the last will of a site that has left
        if isinstance(message, m.Description) and site_id in self._departed:
            self._departed.discard(site_id)
            self._database.write(("DELETE FROM departed WHERE site = ?", [[site_id]]))
        if len(self.sites) >= MAX_SITES:
            self.refuse(None, "flooding", f"more than {MAX_SITES} sites", now_s)
        return self.site(site_id)

    def _take_reading(self, site: Member, reading: m.Reading, now_s: float) -> None:
        """Duplicates and readings that newer ones have overtaken change nothing.

        After our clock steps back, what was heard before must not pass for newer than all that follows.
        """
        battery = site.description.battery if site.overclaims and site.description else None
        if battery and (reading.energy_kwh or 0) > battery.capacity_kwh:
            reading = reading.model_copy(update={"energy_kwh": battery.capacity_kwh})
        last = site.reading
        if (
            last is None
            or reading.time > last.time
            or ((reading.time == last.time or now_s < (site.heard_s or 0)) and reading != last)
        ):
            # A last will can arrive after the greeting of the next connection.
            site.reading, site.heard_s, site.online = reading, now_s, True

    def _take(self, site: Member, message: m.Message, now_s: float) -> None:
        match message:
            case m.Description() if message != site.claim:
                was_simulated = site.description is not None and site.description.simulated
                site.description, overclaims = self._limits_of(site.id).accept(message)
                for warning in overclaims:
                    if not site.overclaims:  # once, however often it changes its claim
                        log.warning("site %r: %s", site.id, warning)
                site.claim, site.overclaims = message, overclaims
                if was_simulated and not site.simulated:
                    site.reading = site.forecast = None
                self._unsaved.add(site.id)
                self.changed.add(site.id)
            case m.Status():
                site.online = message.state == "online"
            case m.Forecast() if (
                site.forecast is None or not message.time <= site.forecast.time <= now_s + m.MAX_SKEW_S
            ):
                if message.past_days:
                    site.past_days = message.past_days[-max(MOST_PAST_DAYS // len(self.sites), 3) :]
                site.forecast = self._limits_of(site.id).hold(message, site.description)


def _against_date(time_s: float, now_s: float) -> str | None:
    if time_s > now_s + m.MAX_SKEW_S:
        return f"it is dated {time_s - now_s:.0f} s ahead; set the site's clock by NTP"
    return None
