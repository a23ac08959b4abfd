"""Small scenarios, and a check of a run's files that shares no code with the product."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

from airobe_testbed.synthetic import write_synthetic
from support.programs import run


def small_scenario(folder, sites=("house-1", "cottage", "school"), extra="", **settings):
    """A few of the synthetic sites, by default with too little history to train on."""
    path = write_synthetic(folder, **{"history_days": 3, "test_days": 3} | settings)
    head, *blocks = path.read_text().split("[[sites]]")
    kept = [block for block in blocks if any(f'id = "{site}"' in block for site in sites)]
    path.write_text("[[sites]]".join([f"{head}{extra}\n", *kept]))
    return path


def played(command, scenario, out, *flags, **options):
    """Run it, check it, and return its summary."""
    result = run("airobe", command, scenario, "--out", out, *flags, timeout_s=800, **options)
    assert result.returncode == 0, result.stderr
    return checked(scenario, out)


def table(path):
    return pd.read_csv(path, index_col="time", dtype={"site": str})


def checked(scenario, out):
    """Replay the physics and the bill from the scenario's own files."""
    spec = tomllib.loads(scenario.read_text())
    hours = spec["slot_minutes"] / 60
    sites, community = table(out / "sites.csv"), table(out / "community.csv")

    def source(name):
        rows = table(scenario.parent / name)
        return rows.set_index(pd.to_datetime(rows.index, utc=True)).loc[
            pd.to_datetime(community.index, utc=True)
        ]

    grid_kw = np.zeros(len(community))
    for site in spec["sites"]:
        rows, truth = sites[sites.site == site["id"]], source(site["history"])
        battery = site.get("battery", {"capacity_kwh": 0, "max_charge_kw": 0, "max_discharge_kw": 0})
        power_kw, energy_kwh = rows.battery_kw.to_numpy(), rows.energy_kwh.to_numpy()
        gain = np.where(
            power_kw > 0, battery.get("charge_efficiency", 1), 1 / battery.get("discharge_efficiency", 1)
        )
        assert battery.get("energy_kwh", 0) + np.cumsum(power_kw * gain * hours) == pytest.approx(
            energy_kwh, abs=1e-3
        )
        assert (
            battery.get("min_kwh", 0) - 1e-5
            <= energy_kwh.min()
            <= energy_kwh.max()
            <= battery["capacity_kwh"] + 1e-5
        )
        assert -battery["max_discharge_kw"] <= power_kw.min() <= power_kw.max() <= battery["max_charge_kw"]
        assert (
            rows.curtailed_kw.to_numpy() <= truth.pv_kw.to_numpy() * site.get("curtailable", False) + 1e-5
        ).all()
        grid_kw += (truth.load_kw - truth.pv_kw).to_numpy() + power_kw + rows.curtailed_kw.to_numpy()
        grid_kw += np.asarray(rows.get("steered_kw", 0))  # only a run with steered loads has it
    assert community.grid_kw.to_numpy() == pytest.approx(grid_kw, abs=1e-4)
    prices = source(spec["prices"])
    cost = grid_kw @ np.where(grid_kw > 0, prices.import_price, prices.export_price) * hours
    if market := spec.get("market"):
        off_kw = grid_kw - community.committed_kw.to_numpy()
        cost += off_kw @ np.where(off_kw > 0, market["shortfall_penalty"], -market["surplus_penalty"]) * hours
    summary = json.loads((out / "summary.json").read_text())
    assert summary["cost"] == pytest.approx(cost, abs=1e-3)
    assert summary["tally"]["commands_past_limits"] == summary["tally"]["solver_failures"] == 0
    return summary


def same_files(one, other):
    names = ("sites.csv", "community.csv", "forecasts.csv")
    return all((one / name).read_bytes() == (other / name).read_bytes() for name in names)


def assert_recorded(influx, out, summary):
    """Every sample that an agent recorded is in InfluxDB, once, with what really happened. Returns them."""
    points = pd.DataFrame(influx.query("SELECT * FROM telemetry"))
    assert len(points) == summary["tally"]["samples_recorded"]
    points["time"] = pd.to_datetime(points.time, unit="s").dt.strftime("%Y-%m-%dT%H:%M:%SZ")
    both = points.merge(table(out / "sites.csv").reset_index(), on=["time", "site"], validate="one_to_one")
    assert len(both) == len(points)
    for field in ("battery_kw", "energy_kwh"):
        assert both[f"{field}_x"].to_numpy() == pytest.approx(both[f"{field}_y"].to_numpy(), abs=1e-5)
    return both
