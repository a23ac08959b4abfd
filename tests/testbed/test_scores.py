import math

import numpy as np
import pytest

from airobe_core.bands import Bands
from airobe_core.timetable import TimeTable
from airobe_testbed.scores import baseline_bands, score

DAY_S = 86_400


def bands(low, mid, high):
    return Bands(*np.array([low, mid, high], dtype=float))


def test_scores_match_a_worked_example():
    forecast = bands([0, 1, 5, 1], [1, 3, 6, 2], [2, 4, 7, 3])
    baseline = bands([0] * 4, [0] * 4, [0] * 4)
    scores = score(np.array([0, 2, 4, np.nan]), forecast, baseline)
    assert scores.wape == pytest.approx(4 / 6)
    assert scores.mape == pytest.approx(0.5)
    assert scores.coverage == pytest.approx(0.5)
    assert scores.pinball_kw == pytest.approx((1.0 + 2.0 + 0.7) / 9)
    assert scores.baseline_wape == 1
    assert scores.pinball_vs_baseline == pytest.approx(3.7 / 9)


def test_a_dead_meter_has_no_relative_scores():
    flat = bands([1, 1], [1, 1], [1, 1])
    scores = score(np.zeros(2), flat, flat)
    assert all(map(math.isnan, (scores.wape, scores.mape, scores.coverage)))


def test_the_baseline_sees_only_the_28_days_before():
    history = TimeTable(0, 3600, {"load_kw": np.repeat(np.arange(40.0), 24)})
    baseline = baseline_bands(history, "load_kw", 35 * DAY_S, 24)
    assert baseline.mid == pytest.approx(np.median(np.arange(7, 35)))
    assert baseline.high == pytest.approx(np.quantile(np.arange(7, 35), 0.9))


def test_a_short_history_gives_the_baseline_it_can():
    history = TimeTable(0, 3600, {"load_kw": np.full(48, 2.0)})
    baseline = baseline_bands(history, "load_kw", 0, 48)
    assert np.isnan(baseline.mid[:24]).all()
    assert (baseline.mid[24:] == 2).all()
