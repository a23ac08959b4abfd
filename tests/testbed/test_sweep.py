"""`airobe sweep`, on this machine's cores and on a real Dask scheduler."""

import contextlib
import shutil
import sys

import distributed
import pandas as pd
import pytest

import airobe
from airobe_testbed.commands.sweep import _values
from airobe_testbed.processes import LOOPBACK, free_port, spawn, stop, wait_for_port
from airobe_testbed.sweep import run as sweep_run
from support.programs import run
from support.runs import small_scenario

QUICK = {"days": 2, "strategy": "self-consumption"}


@pytest.fixture
def path(tmp_path):
    return small_scenario(tmp_path / "scenario", ("house-1", "cottage"))


def test_the_command_gives_the_saving_cycles_and_payback_of_a_backtest(path, tmp_path):
    flags = ["--vary", "battery_kwh=0,5", "--vary", "strategy=idle,self-consumption", "--days", 2]
    result = run(
        "airobe", "sweep", path, *flags, "--battery-price", 400, "--install-price", 500, "--out", tmp_path
    )
    assert result.returncode == 0 and "runs: 4/4" in result.stderr, result.stderr
    assert "never" in result.stdout and "scaled up from 2 days" in result.stdout
    assert "Payback, years" in (tmp_path / "sweep.svg").read_text()

    battery = airobe.load_scenario(path).spec.sites[0].battery
    halved = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "min_kwh", "energy_kwh")
    changes = {f"sites.battery.{key}": getattr(battery, key) / 2 for key in halved}
    alone = airobe.backtest(airobe.load_scenario(path, changes), **QUICK)
    saving = (alone.summary["baselines"]["idle"] - alone.cost) * 365 / 2
    levels_kwh = pd.Series([battery.energy_kwh / 2, *alone.sites.query("site == 'house-1'").energy_kwh])
    cycles = -levels_kwh.diff().clip(upper=0).sum() / (5 - battery.min_kwh / 2) * 365 / 2
    rows = pd.read_csv(tmp_path / "sweep.csv")
    assert rows.yearly_saving.tolist() == pytest.approx([0, 0, 0, saving], abs=1e-2)
    assert rows.loc[3, ["yearly_cycles", "payback_years"]].tolist() == pytest.approx(
        [cycles, 2500 / saving], abs=1e-2
    )


def test_it_resumes_but_runs_again_what_has_changed(path, tmp_path, monkeypatch, capsys):
    on_cores = sweep_run.on_cores

    def interrupted(*arguments):
        yield next(on_cores(*arguments))
        raise KeyboardInterrupt

    def sweep():
        return airobe.sweep(path, {"sites.battery.max_charge_kw": [0.1, 1]}, out=tmp_path, jobs=1, **QUICK)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep_run, "on_cores", interrupted)
        sweep()
    first = sweep()
    assert "1 of 2 runs are already" in capsys.readouterr().err
    prices = pd.read_csv(file := path.with_name("prices.csv"), index_col="time")
    (2 * prices).to_csv(file)
    assert sweep().yearly_cost.tolist() == pytest.approx((2 * first.yearly_cost).tolist())


def test_what_curtailment_saves_does_not_pay_for_the_battery(tmp_path):
    path = small_scenario(tmp_path, ("school",))
    tariff = {"source": "time-of-use", "import_price": 0.3, "export_price": -0.1}
    rows = airobe.sweep(
        airobe.load_scenario(path, {"prices": tariff}), {"battery_kwh": [0, 20]}, days=1, jobs=1
    )
    assert rows.yearly_saving[0] > 1
    assert rows.battery_saving.tolist() == pytest.approx([0, rows.yearly_saving.diff()[1]], abs=1e-2)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"sites.battery.capacity": [1]}, "did you mean capacity_kwh"),
        ({"risk": [0.1, 7]}, "--risk"),
        ({"battery_kwh": ["5kWh"]}, "no unit"),
        ({"battery_kwh": 5}, "a list"),
        ({"battery_kwh": range(101), "risk": [0.1] * 100}, "at most 10,000"),
        ({"test_start": ["2031-01-01"]}, r"scenario/sites/house-1\.csv: ends at"),
    ],
)
def test_mistakes_are_explained(path, vary, message):
    with pytest.raises(airobe.InputError, match=message):
        airobe.sweep(path, vary, jobs=1)


def test_two_dask_workers_that_cannot_see_the_files_give_the_same_table(path, tmp_path, monkeypatch):
    port = free_port()
    address, dask = f"tcp://{LOOPBACK}:{port}", [sys.executable, "-m", "dask"]
    local = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    vary, on_dask = {"battery_kwh": [2, 4, 6, 8]}, sweep_run.on_dask
    expected = airobe.sweep(path, vary, jobs=1, **QUICK)

    def without_the_files(*arguments):
        shutil.rmtree(path.parent)
        return on_dask(*arguments)

    monkeypatch.setattr(sweep_run, "on_dask", without_the_files)
    with contextlib.ExitStack() as stack:
        log = tmp_path / "dask.log"
        stack.callback(stop, scheduler := spawn([*dask, "scheduler", "--port", str(port), *local], log))
        wait_for_port(port, scheduler, log)
        for _ in range(2):
            stack.callback(
                stop, spawn([*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local], log)
            )
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        pd.testing.assert_frame_equal(airobe.sweep(path, vary, scheduler=address, **QUICK), expected)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_none_among_values_that_are_no_numbers_is_shown_and_plotted(path, tmp_path):
    vary = {"sites.house-1.battery": [None, {"capacity_kwh": 5, "max_charge_kw": 2, "max_discharge_kw": 2}]}
    airobe.sweep(path, vary, out=tmp_path, jobs=1, days=1, strategy="idle")
    assert "None" in (tmp_path / "sweep.svg").read_text()


def test_a_number_that_toml_would_not_read_is_a_number_on_the_command_line():
    assert _values(".5,5.,05,idle,007x") == [0.5, 5, 5, "idle", "007x"]
