"""The community's sites, as their own messages describe them."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from pydantic import ValidationError

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.site_settings import SiteRatings
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.timetable import Floats

log = logging.getLogger(__name__)

SCHEMA = "CREATE TABLE IF NOT EXISTS sites (site TEXT PRIMARY KEY, description TEXT NOT NULL, forecast TEXT);"
MAX_SITES = 20_000
REFUSAL_SHOWN_S = 3600
Refusal = Literal["malformed", "oversized", "absurd", "flooding"]


@dataclass
class Member:
    id: str
    description: m.Description | None = None
    online: bool = True
    reading: m.Reading | None = None
    heard_s: float | None = None  # when that reading arrived, by our clock
    forecast: m.Forecast | None = None
    bands: Floats | None = None  # that forecast as (load or PV, quantile, slot)
    setpoints: m.Setpoints | None = None  # the last that were sent
    ack: m.Ack | None = None
    refused: Counter[Refusal] = field(default_factory=Counter)
    last_refusal: tuple[float, str] | None = None

    ratings: SiteRatings = field(default_factory=SiteRatings)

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
    def __init__(self, database: Database, settings: CommunitySettings) -> None:
        self._database = database
        self._settings = settings
        self._slots = settings.slots
        self._ratings = {site.id: site.over(settings.site_defaults) for site in settings.sites}
        self.sites: dict[str, Member] = {}
        self.refused: Counter[Refusal] = Counter()
        self._unsaved: set[str] = set()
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
        """The sites that have described themselves, by id, so that the order of arrival changes nothing."""
        return [site for _, site in sorted(self.sites.items()) if site.description]

    def live_reading(self, site: Member, now_s: float) -> m.Reading | None:
        """None for a silent site."""
        if not site.online or site.reading is None or site.heard_s is None:
            return None
        age_s = max(abs(now_s - site.heard_s), now_s - site.reading.time)
        return site.reading if age_s <= self._settings.control.reading_max_age_seconds else None

    def controllable(self, site: Member, now_s: float) -> bool:
        """Whether a plan may count on the site's devices."""
        reading = self.live_reading(site, now_s)
        if reading is None or site.description is None:
            return False
        return not site.refusing and (site.description.battery is None or reading.energy_kwh is not None)

    def warnings(self, site: Member, now_s: float) -> list[str]:
        """Trouble other than silence and fallback, in plain words."""
        found = list(site.reading.warnings) if site.reading else []
        if abs(site.lag_s) > self._settings.control.reading_max_age_seconds:
            found.append(f"its readings are dated {-site.lag_s:+.0f} s; check its clock and its link")
        if site.ack and site.refusing:
            found.append(f"it refused its setpoints: {site.ack.reason}")
        if site.last_refusal and now_s - site.last_refusal[0] < REFUSAL_SHOWN_S:
            found.append(f"{site.refused.total()} messages refused, the last as {site.last_refusal[1]}")
        return found

    def site(self, site_id: str) -> Member | None:
        """A site's entry, which is made if there is room."""
        if site_id not in self.sites and len(self.sites) < MAX_SITES:
            self.sites[site_id] = Member(
                site_id, ratings=self._ratings.get(site_id, self._settings.site_defaults)
            )
        return self.sites.get(site_id)

    def hear(self, site_id: str, message: m.Message, now_s: float) -> None:
        if (site := self.site(site_id)) is None:
            self.refuse(None, "flooding", f"more than {MAX_SITES} sites", now_s)
        elif objection := self.objection(site, message, now_s):
            self.refuse(site_id, "absurd", objection, now_s)
        else:
            self._take(site, message, now_s)

    def refuse(self, site_id: str | None, kind: Refusal, detail: str, now_s: float) -> None:
        self.refused[kind] += 1
        site = self.site(site_id) if site_id else None
        if site:
            site.refused[kind] += 1
            site.last_refusal = (now_s, f"{kind}: {detail}")
        count = (site.refused if site else self.refused)[kind]
        if count & (count - 1) == 0:  # the 1st, 2nd, 4th, 8th...: a flood must not fill the log
            log.warning("refused %s message number %d from %r: %r", kind, count, site_id, detail)

    def forget(self, site_id: str) -> None:
        if self.sites.pop(site_id, None):
            log.info("site %r has left", site_id)
            self._database.write(("DELETE FROM sites WHERE site = ?", [[site_id]]))

    def save(self, with_forecasts: bool = False) -> None:
        """So that a silent site stays in the plan even if both the broker and the coordinator restart."""
        if self._unsaved or with_forecasts:
            rows = [
                (
                    site.id,
                    site.description.model_dump_json(),
                    site.forecast and site.forecast.model_dump_json(),
                )
                for site in self.sites.values()
                if site.description and (with_forecasts or site.id in self._unsaved)
            ]
            self._database.write(("INSERT OR REPLACE INTO sites VALUES (?, ?, ?)", rows))
            self._unsaved.clear()

    def objection(self, site: Member, message: m.Message | m.Sample, now_s: float) -> str | None:
        """Why a well-formed message cannot be true."""
        if type(message) is m.Sample:  # by far the most, and pydantic makes each isinstance slow
            return self._against_measured(site, message)
        slot_minutes, largest_kw = self._settings.slot_minutes, 0.0
        if isinstance(message, m.Description | m.Forecast) and message.slot_minutes != slot_minutes:
            return f"its slots last {message.slot_minutes} minutes; set slot_minutes = {slot_minutes}"
        if isinstance(message, m.Reading | m.Forecast | m.Ack) and message.time > now_s + m.MAX_SKEW_S:
            return f"it is dated {message.time - now_s:.0f} s ahead; set the site's clock by NTP"
        match message:
            case m.Description(battery=battery):
                ratings_kw = (battery.max_charge_kw, battery.max_discharge_kw) if battery else ()
                largest_kw = max([message.pv_peak_kw or 0, *ratings_kw])
            case m.Forecast():
                if message.start != self._slots.floor(message.start):
                    return "its start is not the start of a slot; check the site's timezone"
                largest_kw = max(message.load_kw.mid + (message.pv_kw.mid if message.pv_kw else []))
                largest_kw = max(largest_kw, max((message.pv_kw or message.load_kw).high) / 4)
                largest_kw = max(largest_kw, max(message.load_kw.high) / 4)
            case m.Reading():
                return self._against_measured(site, message)
        return self._against_power(largest_kw)

    def _against_measured(self, site: Member, measured: m.Reading | m.Sample) -> str | None:
        battery = site.description.battery if site.description else None
        if battery and (measured.energy_kwh or 0) > 1.5 * battery.capacity_kwh + 1:
            return f"energy_kwh is {measured.energy_kwh:g}, far above the battery's capacity"
        powers_kw = (measured.load_kw or 0, measured.pv_kw or 0, abs(measured.battery_kw or 0))
        return self._against_power(max(*powers_kw, measured.curtailed_kw))

    def _against_power(self, largest_kw: float) -> str | None:
        if largest_kw > self._settings.control.max_site_kw:
            return f"{largest_kw:g} kW is above max_site_kw; check for W given as kW, or raise that limit"
        return None

    def _take(self, site: Member, message: m.Message, now_s: float) -> None:
        """Duplicates and messages that newer ones have overtaken change nothing.

        After our clock steps back, what was heard before must not pass for newer than all that follows.
        """
        match message:
            case m.Description() if message != site.description:
                site.description = message
                self._unsaved.add(site.id)
            case m.Status():
                site.online = message.state == "online"
            case m.Reading() if (
                site.reading is None or message.time >= site.reading.time or now_s < (site.heard_s or 0)
            ):
                if message != site.reading:
                    # A last will can arrive after the greeting of the next connection.
                    site.reading, site.heard_s, site.online = message, now_s, True
            case m.Forecast() if (
                site.forecast is None or not message.time <= site.forecast.time <= now_s + m.MAX_SKEW_S
            ):
                site.forecast, site.bands = message, np.zeros((2, 3, len(message.load_kw.mid)))
                for index, band in enumerate((message.load_kw, message.pv_kw)):
                    if band:
                        site.bands[index] = band.low, band.mid, band.high
            case m.Ack() if site.setpoints and message.sequence == site.setpoints.sequence:
                site.ack = message
