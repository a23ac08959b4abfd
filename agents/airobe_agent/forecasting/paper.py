"""The paper's forecaster on an agent: when to train, where models are kept, and what stands in for them."""

import logging
from concurrent.futures import Executor, Future

import numpy as np

from airobe_agent.forecasting.paper_model import Lesson, PaperModel, weather_ahead, weather_behind
from airobe_agent.forecasting.quantity import QuantityForecaster
from airobe_agent.forecasting.sky import Sky
from airobe_core.bands import Bands
from airobe_core.database import Database
from airobe_core.fields import LARGEST
from airobe_core.jobs import start_job
from airobe_core.slots import DAY_S, Slots
from airobe_core.timetable import TimeTable

log = logging.getLogger(__name__)

RETRAIN_DAYS = 28
RETRAIN_GROWTH = 1.5  # a young site's history grows by this much sooner


class PaperForecaster:
    """Of load if `pv_peak_kw` is None, else of PV."""

    def __init__(
        self, slots: Slots, pv_peak_kw: float | None, sky: Sky, database: Database, executor: Executor | None
    ) -> None:
        self.warning: str | None = None
        self._column = "load_kw" if pv_peak_kw is None else "pv_kw"
        self._slots = slots
        self._sky = sky
        self._database = database
        self._executor = executor
        self._stand_in = QuantityForecaster(slots, pv_peak_kw, sky, database, None, with_trees=False)
        self._key = f"forecast/{self._column}/{slots.minutes}/paper"
        self._model = self._stored_model()
        self._training: Future[tuple[PaperModel, bytes] | None] | None = None
        self._considered: tuple[int, int] | None = None

    def forecast(self, history: TimeTable, start_s: int, count: int) -> Bands:
        """Recent history stands in wherever the model lacks an input, and while there is no model."""
        self._start_training_if_due(history, start_s)
        self._adopt_training()
        usual = self._stand_in.forecast(history, start_s, count)
        if self._model is None:
            return usual
        bands_kw = self._model.forecast(history, weather_ahead(self._sky, self._slots, start_s, count))
        bands_kw = np.where(np.isnan(bands_kw), [usual.low, usual.mid, usual.high], bands_kw)
        return Bands(*np.minimum(bands_kw, LARGEST))

    def _stored_model(self) -> PaperModel | None:
        if (body := self._database.get(self._key)) is None:
            return None
        if (model := PaperModel.from_bytes(body, self._column, self._slots)) is None:
            self._database.set_aside(self._key)
        return model

    def _start_training_if_due(self, history: TimeTable, now_s: int) -> None:
        """Looked into once a day, and when weather arrives."""
        occasion = self._slots.day_start(now_s), self._sky.revision
        if self._training or occasion == self._considered or not len(history):
            return
        self._considered = occasion
        weather = weather_behind(self._sky, self._slots, now_s)
        lesson = Lesson.of(history, self._column, self._slots, weather, now_s)
        if self._outdated_by(lesson):
            self._training = start_job(self._executor, lambda: _learn_and_pack(lesson))

    def _outdated_by(self, lesson: Lesson) -> bool:
        if self._model is None:
            return True
        origin = self._model.origin
        return (
            not 0 <= lesson.now_s - origin.trained_s < RETRAIN_DAYS * DAY_S
            or lesson.measured_days >= RETRAIN_GROWTH * origin.measured_days
            or not set(lesson.weather_columns) <= set(origin.weather_columns)
            or (lesson.typed and not origin.typed)
        )

    def _adopt_training(self) -> None:
        if not self._training or not self._training.done():
            return
        training, self._training = self._training, None
        if error := training.exception():
            self.warning = f"the paper's model of {self._column} could not be trained ({error})"[:200]
            log.error(self.warning, exc_info=error)
        elif learned := training.result():
            (self._model, body), self.warning = learned, None
            self._database.put(self._key, body)


def _learn_and_pack(lesson: Lesson) -> tuple[PaperModel, bytes] | None:
    model = lesson.learn()
    return (model, model.to_bytes()) if model else None
