"""The reserve: the most harm that forecast errors within the budgets can do (equations A.17-A.22).

Only constants of the model are uncertain, so the reserve does not depend on the schedule.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airobe_core.bands import Bands
from airobe_core.timetable import Floats

Counts = NDArray[np.intp]


@dataclass(frozen=True)
class Budgets:
    """At most gamma sites reach the bad end of their band, and at least theta the good end.

    Each is one number or one for each slot, and may be fractional.
    """

    gamma_pv: float | Floats = 0.0
    theta_pv: float | Floats = 0.0
    gamma_load: float | Floats = 0.0
    theta_load: float | Floats = 0.0


def reserve_kw(load: Bands, pv: Bands, budgets: Budgets) -> Floats:
    """For each slot, from bands shaped (site, slot). Budgets above the number of sites count as that."""
    from_load = _harm_kw(load.high - load.mid, load.mid - load.low, budgets.gamma_load, budgets.theta_load)
    from_pv = _harm_kw(pv.mid - pv.low, pv.high - pv.mid, budgets.gamma_pv, budgets.theta_pv)
    return from_load + from_pv


def one_sided_kw(deviations_kw: Floats, counts: Floats) -> Floats:
    """The sum of so many of the sites' smallest deviations, as (count, slot). With only Theta, that is the
    relief; with only Gamma and the deviations negated, it is minus the harm."""
    ranked_kw = np.sort(np.ascontiguousarray(deviations_kw.T), axis=1)
    return np.asarray(np.clip(counts[:, None] - np.arange(len(deviations_kw)), 0, 1) @ ranked_kw.T)


def _harm_kw(bad_kw: Floats, good_kw: Floats, gamma: float | Floats, theta: float | Floats) -> Floats:
    """The LP is a network flow, so its value is linear on the triangles between whole budgets."""
    sites, slots = bad_kw.shape
    gamma, theta = (np.clip(np.broadcast_to(budget, slots), 0, sites) for budget in (gamma, theta))
    total_kw = np.zeros(slots)
    if not (gamma.any() or theta.any()):
        return total_kw
    order = np.argsort(-(bad_kw + good_kw).T, axis=1)
    bad_kw, good_kw = (np.take_along_axis(side.T, order, axis=1) for side in (bad_kw, good_kw))
    whole_gamma, whole_theta = gamma.astype(np.intp), theta.astype(np.intp)
    gamma_part, theta_part = gamma - whole_gamma, theta - whole_theta
    both = np.maximum(gamma_part + theta_part - 1, 0)
    corners = {
        (0, 0): 1 - gamma_part - theta_part + both,
        (1, 0): gamma_part - both,
        (0, 1): theta_part - both,
        (1, 1): both,
    }
    for (more_bad, more_good), weight in corners.items():
        if weight.any():
            good_sites = np.minimum(whole_theta + more_good, sites)
            bad_sites = np.minimum(whole_gamma + more_bad, sites - good_sites)
            total_kw += weight * _whole_harm_kw(bad_kw, good_kw, bad_sites, good_sites)
    return total_kw


def _whole_harm_kw(bad_kw: Floats, good_kw: Floats, gamma: Counts, theta: Counts) -> Floats:
    """Rows are slots, with the widest band first. Some prefix holds all the bad sites, the rest the good.

    Moving a site into the prefix cannot hurt while its band is wider than the least bad and the largest
    good deviation chosen without it, and cannot help afterwards. So the best split is found by bisection.
    """
    slots, sites = bad_kw.shape
    slot, place = np.arange(slots), np.arange(sites)

    def worst_before(split: Counts) -> Floats:
        return -np.sort(np.where(place < split[:, None], -bad_kw, np.inf), axis=1)

    def mildest_from(split: Counts) -> Floats:
        return np.sort(np.where(place >= split[:, None], good_kw, np.inf), axis=1)

    first = np.where(theta == 0, sites, gamma)
    last = np.where(gamma == 0, first, sites - theta)
    while (undecided := first < last).any():
        site = np.minimum((first + last) // 2, sites - 1)
        least_bad_kw = np.where(undecided, worst_before(site)[slot, gamma - 1], 0)
        largest_good_kw = np.where(undecided, mildest_from(site + 1)[slot, theta - 1], 0)
        wider = bad_kw[slot, site] + good_kw[slot, site] > least_bad_kw + largest_good_kw
        first = np.where(undecided & wider, site + 1, first)
        last = np.where(undecided & ~wider, site, last)
    harm_kw: Floats = worst_before(first).sum(axis=1, where=place < gamma[:, None])
    relief_kw: Floats = mildest_from(first).sum(axis=1, where=place < theta[:, None])
    return harm_kw - relief_kw
