"""What each ingredient of the forecaster is worth, on the 91 days before a scenario's `test_start`.

    python benchmarks/forecast_skill.py SCENARIO.toml

Prints the tables of docs/forecasting.md. The test period is never read.
"""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from airobe_agent.forecasting import calibration, quantity, training
from airobe_agent.forecasting.forecaster import SiteForecaster
from airobe_agent.forecasting.settings import ForecastSettings
from airobe_agent.forecasting.statistics import pinball
from airobe_coordinator.weather.broadcaster import WeatherBroadcaster
from airobe_core.bands import QUANTILES
from airobe_core.database import Database
from airobe_core.slots import DAY_S, HOUR_S
from airobe_testbed.scenario import load_scenario

DAYS = 91
LEADS_HOURS = (0, 1, 3, 11)
COLUMNS = ("load_kw", "pv_kw")


class Replay:
    def __init__(self, scenario):
        self.scenario, self.slots = scenario, scenario.slots
        self.start_s = self.slots.day_start(scenario.start_s, -DAYS)
        self.count = self.slots.count(self.start_s, scenario.start_s)
        self.times_s = self.slots.times(self.start_s, self.count).tolist()
        self.weather, broadcaster = {}, WeatherBroadcaster(self.slots, Database(None))
        for now_s in self.times_s if scenario.weather else []:
            broadcaster.update(scenario.known_weather(now_s))
            self.weather[now_s] = broadcaster.messages(now_s)

    def scores(self, hear=lambda message: message, every_slot=False):
        """Table cells for the midnight forecast, and then for each lead."""
        found = {column: [] for column in COLUMNS}
        for site in self.scenario.spec.sites:
            peak_kw = (site.pv_peak_kw or 1.0) if self.scenario.has_pv(site) else None
            history = self.scenario.histories[site.id]
            bands = self._forecasts(history, peak_kw, hear, every_slot)
            for column, bands_kw in zip(COLUMNS[: 2 if peak_kw else 1], bands, strict=False):
                days = [history.values(column, self.start_s - back * DAY_S, self.count) for back in range(29)]
                found[column].append((days[0], np.quantile(days[1:], QUANTILES, axis=0), bands_kw))
        joined = [
            [np.concatenate(x, -1) for x in zip(*sites, strict=True)] for sites in found.values() if sites
        ]
        rows = range(1 + len(LEADS_HOURS) * every_slot)
        return [
            " | ".join(_cell(actual, usual, bands[row]) for actual, usual, bands in joined) for row in rows
        ]

    def _forecasts(self, history, peak_kw, hear, every_slot):
        forecaster = SiteForecaster(ForecastSettings(), self.slots, peak_kw, Database(None))
        count = self.slots.per_day + HOUR_S // self.slots.seconds
        found = np.full((2, 1 + len(LEADS_HOURS), 3, self.count + count), np.nan)
        for slot, now_s in enumerate(self.times_s):
            for message in filter(None, map(hear, self.weather.get(now_s, []))):
                forecaster.hear(message)
            midnight = now_s == self.slots.day_start(now_s)
            if not (midnight or every_slot):
                continue
            both = forecaster.forecast(history.between(history.start_s, now_s), now_s, count)
            for rows, bands in zip(found, filter(None, both), strict=False):
                bands_kw = np.round([bands.low, bands.mid, bands.high], 3)
                if midnight:
                    rows[0, :, slot : slot + count] = bands_kw
                for row, hours in enumerate(LEADS_HOURS, 1):
                    lead = hours * HOUR_S // self.slots.seconds
                    rows[row, :, slot + lead] = bands_kw[:, lead]
        return found[..., : self.count]


def _cell(actual, usual, bands):
    known = ~np.isnan(actual + usual[1] + bands[1])
    skill = pinball(actual, bands)[known].sum() / pinball(actual, usual)[known].sum()
    inside = (bands[0] <= actual) & (actual <= bands[2])
    return f"{skill:.3f}, {inside[known & (actual > 0)].mean():.0%}"


def remembering(train):
    """Most variants train the same models again."""
    models = {}

    def remembered(material, hold_out):
        key = hash((material.past.power_kw.tobytes(), material.past.weather.tobytes(), hold_out))
        if key not in models:
            models[key] = train(material, hold_out)
        return models[key]

    return remembered


def _unstretched(*arguments):
    return replace(calibration.calibrate(*arguments), stretch=(1.0, 1.0))


def main(path):
    replay = Replay(load_scenario(Path(path)))
    show = partial(print, sep=" | ", flush=True)
    variants = {
        "Recent history alone": (training, "FEWEST_DAYS", 10**6),
        "Trees alone": (calibration, "_SHARES", np.ones(1)),
        "No calibration": (quantity, "calibrate", _unstretched),
        "No retraining": (training.Material, "calls_for_training", lambda _, trained: not trained),
    }
    with patch.object(quantity, "train", remembering(quantity.train)):
        names = ["Everything", *(f"Made {hours} h before the slot" for hours in LEADS_HOURS)]
        for name, cells in zip(names, replay.scores(every_slot=True), strict=True):
            show(name, cells)
        for name, change in variants.items():
            with patch.object(*change):
                show(name, *replay.scores())
        show("No weather types", *replay.scores(lambda message: message.model_copy(update={"days": []})))
        show("No weather", *replay.scores(lambda message: None))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
