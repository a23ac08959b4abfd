"""The adaptive forecaster of one quantity, load or PV.

The trees run when a day begins and when the weather forecast changes. In between, a call only updates
their outlook with the day's measurements.
"""

import logging
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from airobe_agent.forecasting.calibration import Calibration, calibrate
from airobe_agent.forecasting.cleaning import ZERO_KW, without_dead_stretches
from airobe_agent.forecasting.cold_start import guess_load, guess_pv, widened
from airobe_agent.forecasting.days import DayGrid, Ints
from airobe_agent.forecasting.features import WINDOW_DAYS, Past
from airobe_agent.forecasting.intraday import Persistence, error_unit, learn_persistence
from airobe_agent.forecasting.journal import JOURNAL_DAYS, Entry, Journal
from airobe_agent.forecasting.losses import Losses, find_losses
from airobe_agent.forecasting.sky import Sky
from airobe_agent.forecasting.sun import sun_height
from airobe_agent.forecasting.training import Material, Trained, describe, train
from airobe_core.bands import Bands
from airobe_core.database import Database
from airobe_core.fields import LARGEST
from airobe_core.jobs import start_job
from airobe_core.slots import DAY_S, HOUR_S, Slots
from airobe_core.timetable import Floats, TimeTable

log = logging.getLogger(__name__)

_HISTORY_DAYS = 400
_PERSISTENCE_DAYS = 28
_LATE_DAYS = 14  # as far back as a weather message reaches
_OUTLOOK_DAYS = 4  # all after the second repeat it
_TOMORROW_WIDER = 1.1  # with today's calibration alone, tomorrow's bands held 71 to 79%
_LATE_NEWS_S = 2 * HOUR_S  # a forecast revised this early in the day is still the day-ahead one


@dataclass(frozen=True)
class _Review:
    """What the journal teaches on one day."""

    day: int
    slot_hours: float
    entries: list[Entry]
    actual_kw: Floats
    calibration: Calibration

    @cached_property
    def persistence(self) -> Persistence:
        entries, actual_kw = self.entries[-_PERSISTENCE_DAYS:], self.actual_kw[-_PERSISTENCE_DAYS:]
        bands_kw = self.calibration.hindcast(entries) if entries else np.empty((3, *actual_kw.shape))
        return learn_persistence(bands_kw, actual_kw, self.slot_hours)


@dataclass(frozen=True)
class _Outlook:
    """Calibrated bands for each slot from the day's first, made from the days before."""

    sky_revision: int
    start_s: int
    bands_kw: Floats
    unit_kw: Floats
    ceiling_kw: float
    guessed: bool
    losses: Losses | None
    past: Past
    lately: Floats  # while this stands, new weather changes only the past's weather


class QuantityForecaster:
    """Of load if `pv_peak_kw` is None, else of PV."""

    def __init__(
        self,
        slots: Slots,
        pv_peak_kw: float | None,
        sky: Sky,
        database: Database,
        executor: Executor | None,
        with_trees: bool = True,  # without, it is the recent history that stands in for the paper's model
    ) -> None:
        self.warning: str | None = None
        self.held_out_days = 0  # that training has added to the journal since the start
        self._peak_kw = pv_peak_kw
        self._solar = pv_peak_kw is not None
        self._column = "pv_kw" if self._solar else "load_kw"
        self._slots = slots
        self._grid = DayGrid(slots, self._solar)
        self._sky = sky
        self._database = database
        self._executor = executor
        self._key = f"forecast/{self._column}/{slots.minutes}"
        self._journal = Journal(database, f"{self._key}/journal", slots.per_day)
        self._with_trees = with_trees
        self._trained = database.load(f"{self._key}/model", Trained) if with_trees else None
        self._training: Future[tuple[Trained, list[Entry]]] | None = None
        self._failed_day: int | None = None
        self._review: _Review | None = None
        self._outlook: _Outlook | None = None

    def forecast(self, history: TimeTable, start_s: int, count: int) -> Bands:
        """For `count` slots from `start_s`."""
        day = self._grid.day_of(start_s)
        self._adopt_training(day)
        if self._review and self._review.day != day:
            self._review = None
        outlook = self._outlook
        if not (self._review and outlook and outlook.sky_revision == self._sky.revision) or outlook.guessed:
            outlook = self._outlook = self._look_ahead(history, day, start_s)
        assert self._review
        bands_kw, elapsed = outlook.bands_kw, self._slots.count(outlook.start_s, start_s)
        if elapsed:
            measured_kw = history.values(self._column, outlook.start_s, elapsed)
            bands_kw = self._review.persistence.update(bands_kw, outlook.unit_kw, measured_kw)
        while bands_kw.shape[1] < elapsed + count:
            bands_kw = np.hstack([bands_kw, bands_kw[:, -self._slots.per_day :]])
        return Bands(*np.minimum(bands_kw[:, elapsed : elapsed + count], outlook.ceiling_kw))

    def hindcast(self, history: TimeTable, times_s: Ints) -> Floats:
        """The midnight bands of past slots: as issued, or else those of a model trained without their day."""
        assert self._review and self._outlook, "a forecast comes first"
        review, per_day = self._review, self._slots.per_day
        first_day = review.day - JOURNAL_DAYS
        table_kw = np.full((3, JOURNAL_DAYS + 1, per_day), np.nan)
        for entry in filter(None, [*review.entries, self._journal.get(review.day)]):
            bands_kw = (
                entry.issued_kw if entry.issued_kw is not None else review.calibration.hindcast([entry])
            )
            if losses := self._outlook.losses:  # its last two rows are today and tomorrow
                bands_kw = losses.expected[entry.day - review.day - 2] * bands_kw
            table_kw[:, entry.day - first_day] = bands_kw.reshape(3, per_day)
        return table_kw.reshape(3, -1)[:, self._grid.cells(times_s) - first_day * per_day]

    def _look_ahead(self, history: TimeTable, day: int, now_s: int) -> _Outlook:
        times_s = self._grid.times_s(day, _OUTLOOK_DAYS)
        start_s = int(times_s[0])
        lately, earlier = self._lately(history, start_s), self._outlook
        settled = self._review and self._trained and self._trained.with_weather
        if settled and earlier and np.array_equal(lately, earlier.lately, equal_nan=True):
            past, losses = self._with_new_weather(earlier.past, start_s), earlier.losses
        else:
            known, losses = self._past(history, day, start_s)
            if self._with_trees:
                self._start_training_if_due(known.part(0, len(known.days) - 1), day)
            self._adopt_training(day)
            past = known.part(len(known.days) - 2, 2).copy()
        self._review = self._review_journal(past, day)
        # On a site's very first day, that day's own measurements are all there is to guess from.
        guessed = not self._solar and bool(np.isnan(past.power_kw).all())
        profile_kw, trees_kw = self._raw_bands(past, history, now_s if guessed else start_s)
        calibration = self._review.calibration
        table_kw = calibration.apply(profile_kw, trees_kw)
        table_kw[:, 1] = np.maximum(table_kw[1, 1] + _TOMORROW_WIDER * (table_kw[:, 1] - table_kw[1, 1]), 0.0)
        if now_s - start_s < _LATE_NEWS_S or not self._journal.get(day):
            self._journal.write(
                Entry(day, profile_kw[:, 0], trees_kw[:, 0], table_kw[:, 0], calibration.misses)
            )
        table_kw = losses.derated(table_kw) if losses else table_kw
        rows, columns = self._places(times_s, day)
        highest_kw = float(np.nanmax(past.power_kw, initial=0.0))
        ceiling_kw = LARGEST if self._peak_kw is None else min(max(self._peak_kw, 1.1 * highest_kw), LARGEST)
        bands_kw, unit_kw = table_kw[:, rows, columns], error_unit(table_kw)[rows, columns]
        return _Outlook(
            self._sky.revision, start_s, bands_kw, unit_kw, ceiling_kw, guessed, losses, past, lately
        )

    def _places(self, times_s: Ints, day: int) -> tuple[Ints, Ints]:
        days, columns = np.divmod(self._grid.cells(times_s), self._slots.per_day)
        return np.minimum(days - day, 1), columns

    def _past(self, history: TimeTable, day: int, today_s: int) -> tuple[Past, Losses | None]:
        """The history before today, without PV's losses, and the weather up to the end of tomorrow."""
        days = int(np.clip((today_s - history.start_s) // DAY_S + 1, 1, _HISTORY_DAYS)) if len(history) else 1
        first_day = day - days - WINDOW_DAYS
        times_s = self._grid.times_s(first_day, day + 2 - first_day)
        power_kw = history.values(self._column, int(times_s[0]), len(times_s))
        power_kw[times_s >= today_s] = np.nan
        clean_kw = without_dead_stretches(power_kw, self._slots.hours, self._solar)
        table = self._grid.fold(times_s, np.vstack([clean_kw, self._sky.foreseen(times_s, today_s)]))
        if not self._solar:
            return Past.of(first_day, table[0], table[1:]), None
        # Days of nothing at all may be a dead meter, and teach the models nothing; but snow gives them too.
        yielded_kw = np.where(power_kw < ZERO_KW, 0.0, clean_kw)
        sunlit = self._grid.fold(times_s, np.array([yielded_kw, self._sky.irradiance_w_m2(times_s)]))
        losses = find_losses(*sunlit)
        return Past.of(first_day, losses.repaired(table[0]), table[1:], solar=True), losses

    def _lately(self, history: TimeTable, today_s: int) -> Floats:
        """The power and the irradiance of the last days, either of which may arrive late."""
        count = _LATE_DAYS * self._slots.per_day
        times_s = self._slots.times(today_s - _LATE_DAYS * DAY_S, count)
        return np.array(
            [history.values(self._column, int(times_s[0]), count), self._sky.irradiance_w_m2(times_s)]
        )

    def _with_new_weather(self, past: Past, today_s: int) -> Past:
        times_s = self._grid.times_s(past.first_day, len(past.power_kw))
        return replace(past, weather=self._grid.fold(times_s, self._sky.foreseen(times_s, today_s)))

    def _raw_bands(self, past: Past, history: TimeTable, until_s: int) -> tuple[Floats, Floats]:
        """Those of recent history and of the trees, each as (quantile, today or tomorrow, slot)."""
        described = describe(past, self._solar)
        if self._peak_kw is None:
            week = 7 * self._slots.per_day
            lately_kw = history.values(self._column, until_s - 7 * DAY_S, week)
            guess_kw = guess_load(np.clip(lately_kw, 0, LARGEST))
        else:
            guess_kw = guess_pv(past, self._peak_kw, self._sun_height(int(past.days[0])))
        profile_kw = widened(described.profile_kw, past, guess_kw)
        trees_kw = np.full_like(profile_kw, np.nan)
        if self._trained:
            try:
                trees_kw = self._trained.predict(past, self._solar, described)
            except Exception as error:
                self._trained = None
                self._report(error)
        lit = described.scale_kw != 0
        return profile_kw * lit, trees_kw * lit

    def _sun_height(self, day: int) -> Floats | None:
        """In the middle of each slot of this day and the next."""
        if self._sky.location is None:
            return None
        times_s = self._grid.times_s(day, 2)
        return self._grid.fold(times_s, sun_height(self._sky.location, times_s + self._slots.seconds // 2))

    def _review_journal(self, past: Past, day: int) -> _Review:
        entries = self._journal.before(day)
        actual_kw = past.power_kw[[entry.day - past.first_day for entry in entries]]
        if self._review and np.array_equal(actual_kw, self._review.actual_kw, equal_nan=True):
            return self._review
        # Every band holds the night's zeros, so counting them would flatter the day's.
        counted_kw = np.where(actual_kw > 0, actual_kw, np.nan) if self._solar else actual_kw
        return _Review(day, self._slots.hours, entries, actual_kw, calibrate(entries, counted_kw, day))

    def _start_training_if_due(self, past: Past, day: int) -> None:
        material, trained = Material.of(past, self._solar), self._trained
        if not self._training and self._failed_day != day and material.calls_for_training(trained):
            new_kind = not trained or trained.with_weather != material.with_weather
            hold_out = new_kind or len(self._journal.before(day)) < 7
            self._training = start_job(self._executor, lambda: train(material, hold_out))

    def _adopt_training(self, day: int) -> None:
        if not self._training or not self._training.done():
            return
        training, self._training = self._training, None
        if error := training.exception():
            self._failed_day = day
            self._report(error)
            return
        self._trained, held_out = training.result()
        for entry in held_out:
            if entry.day >= day - JOURNAL_DAYS:
                self._journal.write(entry)
        self.held_out_days += len(held_out)
        self._database.save(f"{self._key}/model", self._trained)
        self.warning = self._review = None

    def _report(self, error: BaseException) -> None:
        self.warning = f"LightGBM failed for {self._column}, so recent history stands in ({error})"[:200]
        log.error(self.warning, exc_info=error)
