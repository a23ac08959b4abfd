"""Cars, heaters, appliances and wind in closed loop."""

import numpy as np
import pytest

import airobe
from airobe_core.errors import InputError
from airobe_core.tables.standard import read_heat, read_history, write_table
from airobe_core.timetable import TimeTable
from airobe_testbed.foresight import perfect_foresight_cost
from airobe_testbed.loop.backtest import backtest
from airobe_testbed.loop.conductor import Conductor
from airobe_testbed.loop.cues import Strategy
from airobe_testbed.loop.memory_stage import MemoryStage
from airobe_testbed.report.contents import statement
from airobe_testbed.runs import load_run, write_run
from airobe_testbed.scenario import load_scenario
from support.streets import START_S, steady_street, write_sessions

CAR, WATER, PUMP = range(3)
NIGHTS = [(24 * day - 1, 24 * day + 7, 8 + day % 3) for day in range(-20, 0)]


def played(path, slots=48, **changes):
    return backtest(load_scenario(path, changes), Strategy(), slots)


@pytest.fixture
def path(tmp_path):
    return steady_street(tmp_path, {"a": {}}, price=(0.9, 0.2), loads=True, detail=False, hours=12)


def test_loads_wait_out_a_dear_hour_and_all_are_served(path, tmp_path):
    run = played(path)
    summary, best = run.summary, perfect_foresight_cost(load_scenario(path), 48, "cbc")
    assert run.community["grid_kw"][:4].max() < 0.01 and run.loads_kw[[CAR, PUMP]].sum(
        axis=1
    ) / 4 == pytest.approx([15, 3])
    assert [load.missed_kwh for load in summary.loads] == [0, 0, 0]
    assert best - 1e-3 <= summary.cost < best + 0.1 * (summary.baselines["idle"] - best)
    write_run(tmp_path / "run", run)
    (line,) = statement(load_run(tmp_path / "run"), tmp_path).lines
    assert line.alone == pytest.approx(summary.baselines["self-consumption"], abs=0.01)


def test_in_steps_a_car_gets_nothing_or_its_least_current_and_is_seldom_switched(path, tmp_path):
    write_sessions(tmp_path, [(0, 6, 4)])
    scenario = load_scenario(path, {"step_seconds": 30, "sites.a.import_limit_kw": 6})
    with MemoryStage(scenario, Strategy()) as stage:
        (conductor := Conductor(scenario, 24, stage)).play([])
    car_kw = conductor.world.loads_kw[CAR]
    assert (
        car_kw.sum() / 120 == pytest.approx(4, abs=0.05)
        and np.count_nonzero((car_kw > 0) & (car_kw < 1.399)) <= 1
    )
    assert np.convolve(np.diff(car_kw > 0, prepend=0) > 0, np.ones(120)).max() <= 3


def test_with_no_coordinator_a_car_charges_within_the_fuse(path):
    scenario = load_scenario(path, {"sites.a.import_limit_kw": 4, "sites.a.battery.max_discharge_kw": 0})
    run = backtest(scenario, Strategy(control={"strategy": "self-consumption"}), 28)
    assert run.loads_kw[:, 0].sum() == pytest.approx(3, abs=0.01) and run.summary.overrun_kwh < 0.5


@pytest.mark.parametrize(("history", "waits"), [(NIGHTS, True), (NIGHTS[-3:], False)])
def test_a_car_that_tells_nothing_waits_only_with_enough_history(path, tmp_path, history, waits):
    write_sessions(tmp_path, [*history, (0, 7, 9)])
    run = played(path, 30, **{"sites.a.cars.car.driver_tells": False})
    assert (run.community["grid_kw"][:4].max() < 0.01) == waits and run.summary.loads[CAR].missed_kwh == 0


def test_later_sessions_and_demand_move_nothing_earlier(path, tmp_path):
    def with_future(session, heat_kw):
        write_sessions(tmp_path, [*NIGHTS, (0, 4, 9), session])
        heat = read_heat(tmp_path / "heat.csv", load_scenario(path).slots)
        heat.columns["heat_kw"][heat.times_s >= START_S + 5 * 3600] = heat_kw
        write_table(tmp_path / "heat.csv", heat)
        run = played(path, 32, **{"sites.a.cars.car.driver_tells": False})
        return np.vstack([run.loads_kw, run.sites["battery_kw"]])

    one, other = with_future((5, 8, 20), 2.0), with_future((6, 7, 2), 0.1)
    assert (one[:, :20] == other[:, :20]).all() and not (one == other).all()


def test_wind_is_forecast_enters_the_net_demand_and_is_curtailed(tmp_path):
    path = steady_street(tmp_path, {"a": {}}, grid="export_limit_kw = 1", detail=False, hours=6)
    history = read_history(tmp_path / "a.csv", load_scenario(path).slots)
    wind_kw = 9 + np.sin(np.arange(len(history)))
    write_table(tmp_path / "a.csv", TimeTable(history.start_s, 900, {**history.columns, "wind_kw": wind_kw}))
    run = played(path, 24, **{"sites.a.wind_peak_kw": 12})
    assert (
        run.forecasts["wind"].mid.mean() == pytest.approx(9, abs=1)
        and run.community["protected_kw"].max() < 0
    )
    assert run.sites["curtailed_kw"].mean() > 4 and run.community["grid_kw"].min() == pytest.approx(
        -1, abs=1e-3
    )


def test_perfect_foresight_may_use_a_slot_in_which_a_window_closes(tmp_path):
    path = steady_street(tmp_path, {"a": {}}, price=(0.9, 0.2), detail=False, hours=12)
    opens = load_scenario(path).slots.local(START_S).hour
    pump = {"id": "pump", "power_kw": 2, "hours": 0.5, "start": f"{opens:02}:00"}

    def best(end):
        changes = {"slot_minutes": 60, "sites.battery": None, "sites.appliances": [pump | {"end": end}]}
        return perfect_foresight_cost(load_scenario(path, changes), 12, "highs")

    assert best(f"{opens + 1:02}:45") == pytest.approx(best(f"{opens + 2:02}:00"))


def test_a_window_that_the_slots_cut_too_short_is_refused(path):
    pump = {"id": "pump", "power_kw": 2, "hours": 1.5, "start": "06:15", "end": "07:45"}
    changes = {"slot_minutes": 60, "sites.appliances": [pump]}
    with pytest.raises(InputError, match=r"'a'.*'pump'.*slot of 60 minutes"):
        load_scenario(path, changes)
    load_scenario(path, changes | {"step_seconds": 60})
    load_scenario(path, changes | {"slot_minutes": 15})


def test_what_loads_miss_with_no_control_too_is_no_loss(path):
    scenario = load_scenario(path, {"slot_minutes": 60, "sites.heaters.power_kw": 0.01})
    assert airobe.backtest(scenario, strategy="idle").summary["loads"][WATER]["missed_kwh"] > 1
    captured = airobe.compare(scenario, solver="highs").captured
    assert captured[["idle", "perfect foresight"]].tolist() == pytest.approx([0, 1], abs=1e-3)
    saving = airobe.sweep(scenario, {"strategy": ["idle"]}, jobs=1).yearly_saving
    assert saving.tolist() == pytest.approx([0], abs=1e-6)


def test_a_turbine_has_its_forecast_also_in_a_calm_run(tmp_path):
    path = steady_street(tmp_path, {"a": {"wind_kw": (3, 0)}, "b": {}}, detail=False, hours=2)
    forecasts = airobe.backtest(
        airobe.load_scenario(path, {"slot_minutes": 60}), out=tmp_path / "run"
    ).forecasts
    assert forecasts.query("quantity == 'wind'").site.tolist() == ["a", "a"]
    assert "wind" in load_run(tmp_path / "run").forecasts


def test_sessions_that_the_slots_distort_are_warned_of(path, tmp_path, caplog):
    load_scenario(path, {"slot_minutes": 60})
    assert not caplog.text
    write_sessions(tmp_path, [(0.75, 1.25, 3), (2, 9, 5)])
    load_scenario(path, {"slot_minutes": 60})
    assert "sessions.csv: 1 of 2 sessions" in caplog.text


def test_missing_heat_demand_names_the_mend(path, tmp_path):
    demand = read_heat(tmp_path / "heat.csv", load_scenario(path).slots)
    write_table(tmp_path / "heat.csv", demand.between(demand.start_s, START_S + 3600))
    with pytest.raises(InputError, match=r"heat_kw is missing .*; fill"):
        airobe.backtest(path, strategy="idle")


def test_a_need_that_is_less_than_one_step_at_the_least_power_is_met(tmp_path):
    path = steady_street(tmp_path, {"a": {}}, loads=True, detail=False, hours=2)
    write_sessions(tmp_path, [(0, 1.5, 0.1)])
    scenario = load_scenario(path, {"step_seconds": 300})
    car = backtest(scenario, Strategy(), 8).summary.loads[0]
    assert (car.wanted_kwh, car.missed_kwh) == (0.1, 0)
