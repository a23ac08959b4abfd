"""How often the reserve falls short. Harm is load above its forecast, or PV below it, summed over sites."""

import numpy as np

from airobe_core.bands import Bands
from airobe_core.timetable import Floats
from airobe_testbed.scores import ratio

DRAWS = 10_000
SEED = 2023
_TOLERANCE_KW = 1e-6
_HARM_SIGN = {"load": 1, "pv": -1}


def drawn_harm_kw(name: str, bands: Bands) -> Floats:
    """(draw, slot). Each site and slot falls on either side of its median with equal chance, evenly
    between it and the band's end, and independently of all others."""
    random = np.random.default_rng(SEED)
    excess_kw = np.zeros((DRAWS, bands.mid.shape[1]))
    for above_kw, below_kw in zip(bands.high - bands.mid, bands.mid - bands.low, strict=True):
        share = random.uniform(-1, 1, excess_kw.shape)
        excess_kw += share * np.where(share > 0, above_kw, below_kw)
    return _HARM_SIGN[name] * excess_kw


def real_harm_kw(name: str, bands: Bands, actual_kw: Floats) -> Floats:
    """(slot,)."""
    excess_kw: Floats = (actual_kw - bands.mid).sum(axis=0)
    return _HARM_SIGN[name] * excess_kw


def violation_pct(harm_kw: Floats, reserve_kw: Floats, bands: Bands) -> float:
    """Among the slots in which anything is uncertain, which leaves out the night for PV."""
    violated = (harm_kw > reserve_kw + _TOLERANCE_KW)[..., (bands.high > bands.low).any(axis=0)]
    return 100 * ratio(violated.sum(), violated.size)
