"""Where a site lies, and how high the sun stands there."""

import re
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from zoneinfo import TZPATH

import numpy as np

from airobe_agent.forecasting.days import Ints
from airobe_core.slots import DAY_S
from airobe_core.timetable import Floats

_J2000_S = 946_728_000


class Location(NamedTuple):
    """In degrees north and east."""

    latitude: float
    longitude: float


def location_of(timezone: str) -> Location | None:
    """That of the city for which a time zone is named; None for zones such as UTC."""
    angle = r"([-+])(\d{%d})(\d\d)(?:\d\d)?"
    found = re.search(rf"\t{angle % 2}{angle % 3}\t{re.escape(timezone)}(?!\S)", _zone_table())
    if not found:
        return None
    parts = found.groups()[:3], found.groups()[3:]
    return Location(*(float(f"{sign}1") * (int(whole) + int(minutes) / 60) for sign, whole, minutes in parts))


def sun_height(location: Location, times_s: Ints) -> Floats:
    """The sine of the sun's elevation, and zero at night. The almanac's short series is good to 0.1°."""
    days = (times_s - _J2000_S) / DAY_S
    anomaly = np.radians(357.529 + 0.98560028 * days)
    ecliptic = np.radians(280.459 + 0.98564736 * days + 1.915 * np.sin(anomaly))
    tilt, latitude = np.radians([23.44, location.latitude])
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    hour_angle = np.radians(280.46062 + 360.98564737 * days + location.longitude) - ascension
    sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(
        hour_angle
    )
    height: Floats = np.maximum(sine, 0.0)
    return height


def _zone_table() -> str:
    """The time zone database's `zone.tab`, from wherever `zoneinfo` finds its zones."""
    for folder in TZPATH:
        with suppress(OSError):
            return (Path(folder) / "zone.tab").read_text(encoding="utf-8")
    with suppress(OSError, ImportError):
        return resources.files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    return ""
