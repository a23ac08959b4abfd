"""A lone home's night charge, on a two-rate tariff with unpaid export."""

import numpy as np
import pytest

from airobe_coordinator.control.lone_home import paths_kw
from airobe_core.past_days import pack_day
from airobe_core.slots import DAY_S
from support.community import Community
from support.messages import BATTERY, MIDNIGHT_S

EVENING = np.repeat([0.0, 1.0, 0.0], [18, 4, 2])
REFILL = np.repeat([0.0, 6.0], [22, 2])  # free energy afterwards, so that what is left over is wasted


@pytest.mark.parametrize(("day_price", "level_kwh"), [(0.12, 2.0), (0.2, 2.0), (0.6, 8.0)])
def test_the_nights_charge_is_the_quantile_of_whole_days_that_the_prices_ask_for(day_price, level_kwh):
    """Two evenings in three need 2 kWh and the third 8, which no forecast tells apart."""
    bands_kw = np.array([np.outer([0.8, 1, 1.2], np.repeat(kw, 4)) for kw in (EVENING, REFILL)])
    days = [
        pack_day(
            int(MIDNIGHT_S) - ago * DAY_S,
            bands_kw,
            bands_kw[0, 1] * (0.5 if ago % 3 else 2) - bands_kw[1, 1],
            15,
        )
        for ago in range(27, 0, -1)
    ]
    community = Community(import_price=[0.1] * 6 + [day_price] * 18, export_price=0)
    community.forecast("a", EVENING, REFILL, past_days=days)
    community.join("a", EVENING, REFILL, energy_kwh=0, battery=BATTERY)
    community.step()
    at_six_kwh = community.schedule.energy_kwh[0, community.schedule.situation.periods.of_slot[23]]
    assert level_kwh - 0.3 < at_six_kwh < level_kwh + 0.3


@pytest.mark.parametrize("skilled", [True, False])
def test_a_forecast_moves_the_paths_only_if_it_has_had_skill(skilled):
    said_kw, noise_kw = np.random.default_rng(0).normal(0, 1, (2, 28, 24))
    lived_kw = np.array([said_kw * skilled + 0.2 * noise_kw, said_kw])
    assert paths_kw(np.full(48, 3.0), lived_kw, 5).mean() == pytest.approx(3 * skilled, abs=0.3)
