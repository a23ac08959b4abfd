from pathlib import Path

import numpy as np
import pytest

from airobe_core.errors import InputError
from airobe_core.timetable import TimeTable
from airobe_testbed.scenario import ScenarioSpec, load_scenario
from airobe_testbed.scenario_writer import write_scenario

START_S = 1748736000  # 2025-06-01
BATTERY = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "energy_kwh": 4}
SPEC = ScenarioSpec(
    name='Å "by" \\ 🌞',
    timezone="UTC",
    slot_minutes=60,
    currency="EUR",
    test_start="2025-06-02",
    prices="prices.csv",
    grid={"import_limit_kw": 1e-5},
    market={},
    sites=[{"id": "a", "history": "sites/a.csv", "battery": BATTERY}, {"id": "b", "history": "sites/b.csv"}],
)


def two_days(*names):
    return TimeTable(START_S, 3600, {name: np.arange(48) / 8 for name in names})


@pytest.fixture
def path(tmp_path):
    histories = dict.fromkeys("ab", two_days("load_kw", "pv_kw"))
    return write_scenario(tmp_path, SPEC, histories, two_days("import_price", "export_price"), None)


def test_a_written_scenario_loads_as_it_was(path):
    scenario = load_scenario(path)
    assert scenario.spec.model_dump_json().replace(f"{path.parent}/", "") == SPEC.model_dump_json()
    assert scenario.truth("load_kw", START_S, 48).tolist() == [[hour / 8 for hour in range(48)]] * 2
    assert scenario.slots_to_run(None) == 24


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("sites/b.csv", "sites/B.csv", r"scenario\.toml: sites\['b'\]\.history: .*did you mean b\.csv"),
        ('"prices.csv"', '"sites/a.csv"', "Use the header time,import_price,export_price"),
        ("energy_kwh = 4.0", "energy_kwh = 50", r"sites\['a'\]: battery.energy_kwh is above"),
        ('id = "b"', 'id = "a"', "two sites have the id"),
        ("2025-06-02", '"02/06/2025"', "test_start: should be a date such as"),
        ("2025-06-02", "0001-01-01", "test_start"),
        ("2025-06-02", "2025-07-02", "set an earlier test_start"),
        ("2025-06-02", "2025-05-02", "set a later test_start"),
        ('"UTC"', '"Stockholm"', "not a time zone"),
    ],
)
def test_mistakes_are_named(path, old, new, words):
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=words):
        load_scenario(path).slots_to_run(None)


@pytest.mark.parametrize("peak_kw", [None, 10])
@pytest.mark.parametrize(
    ("weather", "warned"),
    [
        (None, True),
        (two_days("wind_m_s"), True),
        (two_days("wind_m_s_forecast").between(START_S, START_S + 24 * 3600), True),
        (two_days("wind_m_s_forecast"), False),
    ],
)
def test_a_turbine_without_a_wind_forecast_is_pointed_out(tmp_path, caplog, peak_kw, weather, warned):
    histories = {"a": two_days("load_kw", "pv_kw", "wind_kw"), "b": two_days("load_kw", "pv_kw")}
    spec = SPEC.model_copy(update={"weather": Path("weather.csv")})
    path = write_scenario(tmp_path, spec, histories, two_days("import_price", "export_price"), weather)
    load_scenario(path, {"sites.a.wind_peak_kw": peak_kw} if peak_kw else None)
    assert ("the wind forecast of 'a' will be poor" in caplog.text) == warned
