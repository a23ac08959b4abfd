"""Four weather types from the shapes of days (section 4 of the paper)."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from airobe_coordinator.weather.kmeans import WARP_STEPS, ClusteringError, cluster_centres
from airobe_core.fields import Model
from airobe_core.messages import WEATHER_COLUMNS, WEATHER_TYPES, WeatherType
from airobe_core.slots import HOUR_S, Slots
from airobe_core.timetable import Floats, TimeTable

STEPS = 12  # two-hour means
FEWEST_DAYS = 14
TEMPERATURE, HUMIDITY, IRRADIANCE = range(3)
_MOST_DAYS = 120  # spread over the history, they bound the time of a fit
_SEASON_DAYS = 30
# What counts as one unit of distance in each channel: degrees, points of humidity, share of a bright day.
_UNITS: Floats = np.array([5.0, 30.0, 0.6])

_Step = Annotated[list[float], Field(min_length=3, max_length=3)]
_Centre = Annotated[list[_Step], Field(min_length=STEPS, max_length=STEPS)]


class WeatherTypes(Model):
    """The centres of the four types, in the order of `WEATHER_TYPES`."""

    format: Literal[1] = 1
    centres: list[_Centre] = Field(min_length=4, max_length=4)
    channels: list[Literal[0, 1, 2]] = Field(min_length=1)

    def shapes(self) -> Floats:
        """The centres as (type, step, channel), in the units of `day_profiles` before it scales them."""
        shapes: Floats = np.array(self.centres) * _UNITS
        return shapes

    def classify(self, profiles: Floats) -> list[WeatherType | None]:
        """The nearest type for each day; None for a day without irradiance."""
        distances = warped_distances(profiles[..., self.channels], np.array(self.centres)[..., self.channels])
        nearest = zip(distances.argmin(axis=1), usable(profiles), strict=True)
        return [WEATHER_TYPES[index] if known else None for index, known in nearest]


def day_profiles(weather: TimeTable, slots: Slots, days: Sequence[date], suffix: str = "") -> Floats:
    """Consecutive local days as (day, step, channel); `suffix="_forecast"` takes the forecast columns.

    The season is taken out, or the types would be summer and winter: temperature is relative to the day's
    mean, and irradiance to the brightest of that day and the 30 before it.
    """
    earlier = [days[0] - timedelta(days=back) for back in range(_SEASON_DAYS, 0, -1)]
    starts_s = np.array([slots.midnight(day) for day in [*earlier, *days]])
    profiles = _two_hour_means(weather, starts_s, suffix)
    brightness = profiles[..., IRRADIANCE].mean(axis=1)
    observed = _two_hour_means(weather, starts_s, "")[..., IRRADIANCE].mean(axis=1)
    before = np.lib.stride_tricks.sliding_window_view(np.fmax(brightness, observed)[:-1], _SEASON_DAYS)
    brightest = np.fmax(np.fmax.reduce(before, axis=1), brightness[_SEASON_DAYS:])
    profiles = profiles[_SEASON_DAYS:]
    profiles[..., IRRADIANCE] /= np.maximum(brightest, 1.0)[:, None]
    profiles[..., TEMPERATURE] -= profiles[..., TEMPERATURE].mean(axis=1, keepdims=True)
    profiles /= _UNITS
    return profiles


def usable(profiles: Floats) -> list[bool]:
    return [bool(np.isfinite(day[:, IRRADIANCE]).all()) for day in profiles]


def fit_types(profiles: Floats) -> WeatherTypes:
    """Cluster the days, and name the centres. Takes seconds; raises `ClusteringError`."""
    profiles = profiles[usable(profiles)]
    complete = np.isfinite(profiles.sum(axis=1))
    channels = np.flatnonzero(complete.sum(axis=0) >= max(FEWEST_DAYS, 0.75 * len(profiles)))
    if not len(channels):
        raise ClusteringError(f"fewer than {FEWEST_DAYS} days have irradiance")
    profiles = profiles[complete[:, channels].all(axis=1)]
    spread = np.linspace(0, len(profiles) - 1, min(len(profiles), _MOST_DAYS)).astype(int)
    centres = np.zeros((len(WEATHER_TYPES), STEPS, len(WEATHER_COLUMNS)))
    centres[..., channels] = cluster_centres(profiles[spread][..., channels], len(WEATHER_TYPES))
    return WeatherTypes(centres=centres[_naming_order(centres)].tolist(), channels=channels.tolist())


def warped_distances(profiles: Floats, centres: Floats) -> Floats:
    """Dynamic time warping within the band, as (day, centre). A missing channel adds nothing."""
    total = np.full((STEPS + 1, STEPS + 1, len(profiles), len(centres)), np.inf)
    total[0, 0] = 0.0
    for i in range(STEPS):
        for j in range(max(0, i - WARP_STEPS), min(STEPS, i + WARP_STEPS + 1)):
            cost = np.nansum((profiles[:, None, i] - centres[None, :, j]) ** 2, axis=-1)
            total[i + 1, j + 1] = cost + np.minimum(total[i, j], np.minimum(total[i, j + 1], total[i + 1, j]))
    distances: Floats = np.sqrt(total[-1, -1])
    return distances


def _naming_order(centres: Floats) -> list[int]:
    """Brightest first. Of the two dullest, the rainy one is the more humid and dark."""
    means = centres.mean(axis=1)
    order: list[int] = np.argsort(-means[:, IRRADIANCE], kind="stable").tolist()
    return order[:2] + sorted(order[2:], key=lambda index: means[index, HUMIDITY] - means[index, IRRADIANCE])


def _two_hour_means(weather: TimeTable, starts_s: Floats, suffix: str) -> Floats:
    rows = ((starts_s - starts_s[0]) // HOUR_S).astype(int)[:, None] + np.arange(24)
    count = int(rows[-1, -1]) + 1
    hours = np.stack([weather.values(name + suffix, int(starts_s[0]), count) for name in WEATHER_COLUMNS], -1)
    first, second = hours[rows[:, ::2]], hours[rows[:, 1::2]]
    # One hour of a pair is enough, as when a 23-hour day has just ended.
    means: Floats = (np.fmin(first, second) + np.fmax(first, second)) / 2
    return means
