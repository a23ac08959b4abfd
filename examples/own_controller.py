"""Plain model predictive control (MPC), scored beside airobe's: python own_controller.py [SCENARIO]."""

import sys

import numpy as np
import pandas as pd

import airobe


class PlainMPC:
    """Takes the median forecasts as certain, and finds the cheapest schedule again in every slot."""

    timeout_seconds = 120  # the first plan may have to compile the planner

    def plan(self, inputs: airobe.ControlInputs) -> pd.DataFrame:
        sites = []
        for site in inputs.net_kw:
            net_kw = inputs.bands_kw[site, "load", "mid"] - inputs.bands_kw[site, "pv", "mid"]
            net_kw.iloc[0] = inputs.net_kw[site].iloc[0]  # the running slot is measured
            parts = {"load_kw": net_kw.clip(lower=0), "pv_kw": (-net_kw).clip(lower=0)}
            sites.append(
                {"id": site} | {k: dict.fromkeys(("low", "mid", "high"), v) for k, v in parts.items()}
            )
            if site in inputs.batteries.index:
                sites[-1]["battery"] = {**inputs.batteries.loc[site], "final_kwh": 0}
        prices = {name: inputs.community[name] for name in ("import_price", "export_price")}
        plan = airobe.plan({"slot_minutes": inputs.slot_minutes, "sites": sites, **prices}, solver="highs")
        return plan.sites.pivot(columns="site", values="battery_kw")


def synthetic_home() -> airobe.Scenario:
    times = pd.date_range("2025-05-01", periods=24 * 35, freq="h", tz="Europe/Stockholm")
    hour, random = times.hour.to_numpy(), np.random.default_rng(1)
    load_kw = (0.4 + 2 * np.exp(-((hour - 19) ** 2) / 6)) * random.lognormal(0, 0.3, len(times))
    pv_kw = 5 * np.sin((hour - 6) / 14 * np.pi).clip(0) * random.uniform(0.1, 1, 35).repeat(24)
    home = pd.DataFrame({"load_kw": load_kw, "pv_kw": pv_kw}, times)
    prices = pd.DataFrame({"import_price": np.where(hour < 6, 0.12, 0.3), "export_price": 0.05}, times)
    sites = {"home": {"battery": {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}}}
    return airobe.make_scenario(
        {"home": home}, prices, timezone="Europe/Stockholm", sites=sites, test_start="2025-05-31"
    )


if __name__ == "__main__":
    scenario = airobe.load_scenario(sys.argv[1]) if sys.argv[1:] else synthetic_home()
    print(airobe.compare(scenario, controller=PlainMPC()).round(3).to_string())
