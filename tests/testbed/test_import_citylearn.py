import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from airobe_core.errors import InputError
from airobe_core.slots import from_iso
from airobe_core.tables.standard import write_table
from airobe_core.timetable import TimeTable
from airobe_testbed.importers.citylearn import convert
from airobe_testbed.scenario import load_scenario
from support.programs import run

ROWS = 1 + 60 * 24
WEATHER = (
    "outdoor_dry_bulb_temperature",
    "outdoor_relative_humidity",
    "direct_solar_irradiance",
    "diffuse_solar_irradiance",
)


def prices(start="2022-01-01T00:00Z", days=730):
    spot = np.full(24 * days, 0.05)
    return TimeTable(int(from_iso(start)), 3600, {"import_price": spot, "export_price": spot})


def data_set(folder, prediction_error=1.0, **changes):
    """Synthetic. Like the 2022 challenge, it begins in the last hour of Sunday 31 July."""
    times = pd.date_range("2016-07-31 23:00", periods=ROWS, freq="h")
    calendar = {"month": times.month, "hour": times.hour + 1, "day_type": times.day_of_week + 1}
    powers = {"non_shiftable_load": times.hour, "dhw_demand": 0.8, "solar_generation": 500}
    building = pd.DataFrame(calendar | powers)
    building.loc[1:24, "day_type"] = 8
    building.to_csv(folder / "b.csv", index=False)
    rows = np.arange(ROWS) / 100
    predictions = {f"{name}_predicted_3": rows + 0.24 + prediction_error for name in WEATHER}
    pd.DataFrame(dict.fromkeys(WEATHER, rows) | predictions).to_csv(folder / "weather.csv", index=False)
    plain = {"include": True, "energy_simulation": "b.csv", "weather": "weather.csv", "pricing": None}
    equipped = plain | {
        "pv": {"autosize": False, "attributes": {"nominal_power": 4}},
        "dhw_device": {"type": "citylearn.energy_model.ElectricHeater", "attributes": {"efficiency": 0.8}},
        "electrical_storage": {
            "attributes": {"capacity": 10, "nominal_power": 5, "efficiency": 0.81, "depth_of_discharge": 0.8}
        },
    }
    buildings = {"Building_1": equipped | changes, "../Shed": plain, "Building_3": plain | {"include": False}}
    (folder / "schema.json").write_text(json.dumps({"random_seed": 1, "buildings": buildings}))
    return folder


def converted(folder, table=None):
    return convert(folder, Path("spot.csv"), table or prices(), "EUR", "Europe/Stockholm")


def test_a_data_set_becomes_a_scenario_with_its_weekdays_and_hours(tmp_path):
    write_table(tmp_path / "spot.csv", prices())
    flags = ["--prices", tmp_path / "spot.csv", "--import-fee", 0.07, "--out", tmp_path / "out"]
    done = run("airobe", "import", "citylearn", data_set(tmp_path), *flags)
    assert done.returncode == 0, done.stderr
    scenario = load_scenario(tmp_path / "out/scenario.toml")
    assert scenario.site_ids == ["building-1", "shed"]
    history, battery = scenario.histories["building-1"], scenario.spec.sites[0].battery
    assert history.start_s == from_iso("2023-07-31T00:00+01:00")  # the Monday nearest to 1 August
    assert scenario.spec.test_start == date(2023, 9, 11)
    assert len(history) == 56 * 24
    assert list(history.columns["load_kw"][:3]) == [1, 2, 3] and history.columns["pv_kw"][0] == 2
    assert (battery.min_kwh, battery.max_charge_kw, battery.charge_efficiency) == (2, 5, 0.9)
    assert [values[0] for values in scenario.prices.columns.values()] == pytest.approx([0.12, 0.05])
    weather = scenario.weather.columns
    assert (weather["irradiance_w_m2_forecast"] - weather["irradiance_w_m2"])[24:] == pytest.approx(2)


def test_predictions_that_copy_the_future_are_left_out(tmp_path):
    made = converted(data_set(tmp_path, prediction_error=0))
    assert not [name for name in made.weather.columns if name.endswith("_forecast")]
    assert "copies of the future" in made.notices[-1]


def test_only_the_weeks_that_have_prices_are_kept(tmp_path):
    made = converted(data_set(tmp_path), prices("2023-08-20T00:00Z", 100))
    assert made.prices.start_s == from_iso("2023-08-21T00:00+01:00")
    assert len(made.prices) == len(made.histories["shed"]) == 35 * 24
    assert made.histories["shed"].columns["load_kw"][0] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energy_simulation": "gone.csv"}, "gone.csv: no such file"),
        ({"energy_simulation": "weather.csv"}, "weather.csv: the columns needed are not in this file"),
        ({"pv": {"attributes": {"nominal_power": -1}}}, "schema.json: .*nominal_power"),
    ],
)
def test_a_broken_data_set_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        converted(data_set(tmp_path, **changes))


def test_the_wrong_folder_and_prices_of_another_season_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"has no schema\.json"):
        converted(tmp_path)
    with pytest.raises(InputError, match=r"spot\.csv: .* do not cover 4 weeks"):
        converted(data_set(tmp_path), prices(days=90))


def test_the_public_data_gives_the_buildings_scenario(real_data, tmp_path):
    folder = real_data / "citylearn/citylearn_challenge_2020_climate_zone_1"
    flags = [
        "--prices",
        real_data / "prices/eds_SE3_SE4_2023-2024.csv",
        "--area",
        "SE3",
        "--import-fee",
        0.07,
    ]
    assert run("airobe", "import", "citylearn", folder, *flags, "--out", tmp_path).returncode == 0
    ours, known = (
        load_scenario(path / "scenario.toml") for path in (tmp_path, real_data / "scenarios/buildings")
    )
    assert ours.start_s == known.start_s
    assert np.array_equal(list(vars(ours.fleet).values()), list(vars(known.fleet).values()))
    for mine, theirs in zip(
        [ours.prices, *ours.histories.values()], [known.prices, *known.histories.values()], strict=True
    ):
        for name, values in theirs.columns.items():
            assert np.allclose(mine.values(name, theirs.start_s, len(theirs)), values, atol=1e-3)
