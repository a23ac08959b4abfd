"""The learned model: a linear correction of the anchor, then LightGBM for each quantile."""

import zlib
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from airobe_agent.forecasting.days import Ints
from airobe_agent.forecasting.features import Description
from airobe_agent.forecasting.statistics import decay, median_regression, ratio
from airobe_core.bands import QUANTILES
from airobe_core.fields import Model
from airobe_core.timetable import Floats

if TYPE_CHECKING:
    from lightgbm import Booster

_ROUNDS = 32
_MOST_ROWS = 4000
_HALF_LIFE_DAYS = 120
_RIDGE_HOURS = 200
_PARAMETERS = {
    "objective": "quantile",
    "learning_rate": 0.15,
    "num_leaves": 12,
    "min_data_in_leaf": 50,
    "feature_fraction": 0.6,
    "extra_trees": True,
    "max_bin": 63,
    "feature_pre_filter": False,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "seed": 0,
    "verbose": -1,
}


class Trees(Model):
    """Raise `format` whenever the features change."""

    format: Literal[1] = 1
    coefficients: list[float]
    texts: list[str] = Field(min_length=len(QUANTILES), max_length=len(QUANTILES))
    checksum: int

    @model_validator(mode="after")
    def _intact(self) -> Self:
        # LightGBM can take the whole process down over a damaged text, so it never sees one.
        if self.checksum != _checksum(self.coefficients, self.texts):
            raise ValueError("the checksum does not match")
        return self

    @cached_property
    def _boosters(self) -> list["Booster"]:
        from lightgbm import Booster

        return [Booster(model_str=text) for text in self.texts]

    def predict(self, days: Description) -> Floats:
        """Bands in kW, as (quantile, day, slot)."""
        features = _features(days)
        rows = features.reshape(len(features), -1).T
        learned = np.array([booster.predict(rows, num_threads=1) for booster in self._boosters])
        linear = np.tensordot(self.coefficients, _linear_inputs(days), 1)
        bands_kw = days.anchor_kw + days.scale_kw * (linear + learned.reshape(days.anchor_kw.shape))
        return np.sort(np.maximum(bands_kw, 0.0), axis=0)


def fit_trees(days: Description, power_kw: Floats) -> Trees:
    """Learn from the slots in which `power_kw` is known."""
    import lightgbm

    targets = ratio(power_kw - days.anchor_kw, days.scale_kw)
    known = np.isfinite(targets[1])
    # Weighting by the scale makes the loss one of kW again.
    weights = (days.scale_kw * decay(len(power_kw), _HALF_LIFE_DAYS)[:, None])[known]
    weights /= weights.mean()
    inputs = _linear_inputs(days)[:, known]
    ridge = _RIDGE_HOURS * power_kw.shape[1] / 24
    coefficients = median_regression(inputs, targets[1, known], weights, ridge)
    labels = targets[:, known] - coefficients @ inputs
    rows = _drawn(weights)
    labels = labels[:, rows]
    data = lightgbm.Dataset(_features(days)[:, known].T[rows], labels[1], params=_PARAMETERS)
    texts = []
    for level, label in zip(QUANTILES, labels, strict=True):
        data.set_label(label)
        booster = lightgbm.train(_PARAMETERS | {"alpha": level}, data, _ROUNDS, keep_training_booster=True)
        texts.append(booster.model_to_string())
    numbers = coefficients.tolist()
    return Trees(coefficients=numbers, texts=texts, checksum=_checksum(numbers, texts))


def _drawn(weights: Floats) -> Ints:
    """Rows drawn evenly in proportion to their weights. LightGBM's weighted quantiles are far slower."""
    count = min(len(weights), _MOST_ROWS)
    # A golden-ratio jitter keeps the draw from falling in step with the slots of a day.
    steps = np.arange(count) + (np.arange(count) * 0.618034 + 0.5) % 1
    reached = weights.cumsum()
    rows: Ints = np.searchsorted(reached, steps * reached[-1] / count)
    return rows


def _features(days: Description) -> Floats:
    return np.concatenate([days.trends, days.conditions])


def _linear_inputs(days: Description) -> Floats:
    return np.concatenate([np.clip(np.nan_to_num(days.trends), -10, 10), np.ones_like(days.trends[:1])])


def _checksum(coefficients: list[float], texts: list[str]) -> int:
    return zlib.crc32("".join([str(coefficients), *texts]).encode())
