"""Each site's load and generation within the slots: from its `detail` file, or else a seeded synthetic
course."""

import zlib

import numpy as np

from airobe_core.errors import InputError
from airobe_core.slots import to_iso
from airobe_core.tables.standard import read_detail
from airobe_core.timetable import Floats
from airobe_testbed.scenario import Scenario, SiteSpec

COLUMNS = ("load_kw", "pv_kw", "wind_kw")
MOST_SITE_STEPS = 30_000_000  # about 2 GB
# How long a departure from the slot's mean lasts, and its size as a logarithm's standard deviation.
WANDERING = {"load_kw": (120.0, 0.5), "pv_kw": (180.0, 0.35), "wind_kw": (40.0, 0.4)}
HOUSEHOLD_KW = 1.5  # a larger load is the sum of several, and so is steadier


def courses(scenario: Scenario, count: int) -> Floats:
    """As (column, site, step). The mean over each slot is the history's."""
    per_slot = scenario.slots.seconds // scenario.step_s
    if len(scenario.site_ids) * count * per_slot > MOST_SITE_STEPS:
        raise InputError(
            f"{scenario.path}: sites times steps is over {MOST_SITE_STEPS:,}; "
            "lower --days or take longer steps"
        )
    means_kw = np.array([scenario.truth(column, scenario.start_s, count) for column in COLUMNS])
    if per_slot == 1:
        return means_kw
    found = np.empty((*means_kw.shape[:2], count * per_slot))
    for row, site in enumerate(scenario.spec.sites):
        detail = read_detail(site.detail, scenario.slots, scenario.step_s) if site.detail else None
        for number, column in enumerate(COLUMNS):
            if detail and column in detail.columns:
                found[number, row] = detail.values(column, scenario.start_s, count * per_slot)
                _check(
                    scenario,
                    site,
                    column,
                    found[number, row].reshape(count, -1).mean(axis=1),
                    means_kw[number, row],
                )
            else:
                found[number, row] = _synthetic(
                    site, column, means_kw[number, row], per_slot, scenario.step_s
                )
    return found


def _check(scenario: Scenario, site: SiteSpec, column: str, detail_kw: Floats, history_kw: Floats) -> None:
    for slot in np.flatnonzero(~(np.abs(detail_kw - history_kw) <= 0.02 + 0.02 * history_kw))[:1].tolist():
        when = to_iso(scenario.start_s + slot * scenario.slots.seconds)
        if np.isnan(detail_kw[slot]):
            raise InputError(
                f"{site.detail}: {column} is missing in the slot at {when}; fill it in, or lower --days"
            )
        raise InputError(
            f"{site.detail}: {column} has a mean of {detail_kw[slot]:.3f} in the slot at {when}, but "
            f"{site.history} has {history_kw[slot]:.3f}; make the history from the same readings"
        )


def _synthetic(site: SiteSpec, column: str, means_kw: Floats, per_slot: int, step_s: int) -> Floats:
    """A slot's course depends on no other slot's mean."""
    if not means_kw.any():
        return np.zeros(len(means_kw) * per_slot)
    memory_s, size = WANDERING[column]
    from scipy.signal import lfilter  # slow to import, and a run by slots does without

    kept, random = (
        np.exp(-step_s / memory_s),
        np.random.default_rng(zlib.crc32(f"{site.id} {column}".encode())),
    )
    noise = lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(len(means_kw) * per_slot))
    peak_kw = site.pv_peak_kw if column == "pv_kw" else site.wind_peak_kw
    if column == "load_kw":
        sizes = size / np.sqrt(np.maximum(means_kw / HOUSEHOLD_KW, 1))
    else:  # near its peak, generation has no room to wander
        sizes = size * (1 - means_kw / peak_kw).clip(0) if peak_kw else np.full(len(means_kw), size / 2)
    shape = np.exp(sizes[:, None] * noise.reshape(-1, per_slot).clip(-2.5, 2.5))
    return np.asarray(means_kw[:, None] * shape / shape.mean(axis=1, keepdims=True)).ravel()
