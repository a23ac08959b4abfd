"""A forecaster that takes the mean of the last 30 days, scored beside airobe's.

Usage: python own_forecaster.py [SCENARIO]. Without one, it makes up a home.
"""

import sys

import numpy as np
import pandas as pd

import airobe


class MonthMean:
    """For each time of day, the mean of the last 30 days, in a band of their 0.1 and 0.9 quantiles."""

    def forecast(self, inputs: airobe.ForecastInputs) -> pd.DataFrame:
        past_kw = inputs.history_kw[inputs.times[0] - pd.Timedelta(days=30) :]
        alike = past_kw.groupby(past_kw.index.hour * 60 + past_kw.index.minute)
        low_kw, mid_kw, high_kw = alike.quantile(0.1), alike.mean(), alike.quantile(0.9)
        day = pd.DataFrame(
            {"low_kw": low_kw.clip(upper=mid_kw), "mid_kw": mid_kw, "high_kw": high_kw.clip(mid_kw)}
        )
        return day.reindex(inputs.times.hour * 60 + inputs.times.minute).fillna(0)


def synthetic_home() -> airobe.Scenario:
    times = pd.date_range("2025-05-01", periods=24 * 35, freq="h", tz="Europe/Stockholm")
    hour, random = times.hour.to_numpy(), np.random.default_rng(1)
    load_kw = (0.4 + 2 * np.exp(-((hour - 19) ** 2) / 6)) * random.lognormal(0, 0.3, len(times))
    pv_kw = 5 * np.sin((hour - 6) / 14 * np.pi).clip(0) * random.uniform(0.1, 1, 35).repeat(24)
    home = pd.DataFrame({"load_kw": load_kw, "pv_kw": pv_kw}, times)
    night = {"start": "00:00", "end": "06:00", "import_price": 0.12}
    tariff = {"source": "time-of-use", "import_price": 0.3, "export_price": 0.05, "periods": [night]}
    sites = {"home": {"battery": {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}}}
    return airobe.make_scenario(
        {"home": home}, tariff, timezone="Europe/Stockholm", sites=sites, test_start="2025-05-31"
    )


if __name__ == "__main__":
    scenario = airobe.load_scenario(sys.argv[1]) if sys.argv[1:] else synthetic_home()
    print(airobe.compare(scenario, forecaster=MonthMean()).round(3).to_string())
