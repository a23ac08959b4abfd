"""Prices that were typed in cents."""

import numpy as np
import pytest

from airobe_coordinator.feeds.cents import cents_doubt
from airobe_coordinator.feeds.settings import NordPoolPrices, TimeOfUsePrices
from airobe_core.timetable import TimeTable


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"import_price": 32}, "import_price = 32 looks like cents"),
        ({"export_price": 8.2}, "write 0.082 for 8.2 cents"),
        ({"periods": [{"import_price": 9}]}, "periods[0].import_price = 9"),
        ({"changes": [{"start": "2030-01-01", "import_fee": 12}]}, "changes[0].import_fee = 12"),
        ({"vat_pct": 25, "periods": [{"months": [7], "import_price": 1.8}]}, None),
        ({"import_price": 8, "exchange_rate": 0.04}, None),
    ],
)
def test_the_key_is_named(keys, words):
    doubt = cents_doubt(TimeOfUsePrices(**{"import_price": 0.32} | keys), None, "EUR")
    assert words in doubt if words else doubt is None


def test_only_currencies_in_which_it_cannot_be_meant():
    fees, currencies = NordPoolPrices(area="SE3", import_fee=7), ["usd", "GBP", "JPY", "HUF", "CZK", "SEK"]
    assert [each for each in currencies if cents_doubt(fees, None, each)] == ["usd", "GBP"]


def test_a_source_is_judged_by_its_usual_price_and_not_by_a_spike():
    def doubt(*prices):
        return cents_doubt(None, TimeTable(0, 900, {"import_price": np.array(prices)}), "EUR")

    assert "usually 32 EUR" in doubt(30, 32, np.nan, 35)
    assert doubt(0.1, 0.2, 40) is doubt(np.nan) is None
