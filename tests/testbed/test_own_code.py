"""A user's own controller and forecaster, through `import airobe` and by entry point."""

import json
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import airobe
from airobe_agent.agent import Agent
from airobe_agent.config import AgentConfig, SiteSettings
from airobe_core.documents import load_toml
from airobe_core.own_code import MOST_HANGS, Given
from support.programs import run, wait_for
from support.runs import checked, played, same_files, small_scenario, table

PACKAGE = """
class Trickle:
    timeout_seconds = 600
    def plan(self, inputs):
        return dict.fromkeys(inputs.batteries.index, 0.25)

class Flat:
    timeout_seconds = 600
    def forecast(self, inputs):
        return {name: [kw] * len(inputs.times) for name, kw in (("low_kw", 1), ("mid_kw", 2), ("high_kw", 3))}
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return small_scenario(tmp_path_factory.mktemp("scenario"), ("house-1", "cottage"))


@pytest.fixture(scope="module")
def ours(path):
    return airobe.backtest(path, days=1)


class Own:
    """A controller and a forecaster that answer by a function."""

    timeout_seconds = 600

    def __init__(self, answer):
        self.plan = self.forecast = answer


def flat(inputs):
    return dict.fromkeys(("low_kw", "mid_kw", "high_kw"), np.full(len(inputs.times), 2.0))


def test_a_controller_is_followed_and_no_balancing_overrules_it(path):
    result = airobe.backtest(path, days=1, controller=Own(lambda inputs: {"house-1": 0.2, "cottage": 5}))
    power_kw = result.sites.pivot(columns="site", values="battery_kw")
    assert power_kw["house-1"].to_numpy() == pytest.approx(0.2)
    assert not power_kw["cottage"].any()
    assert result.summary["control"]["controller"] == "Own"


def test_a_reckless_controller_is_held_to_the_battery_and_the_connection(tmp_path):
    path = small_scenario(tmp_path, ("house-1",), "[grid]\nimport_limit_kw = 3.5\nexport_limit_kw = 6")
    reckless = Own(lambda inputs: {"house-1": 1e9 if inputs.time.hour % 8 < 4 else -1e9})
    result = airobe.backtest(path, days=1, controller=reckless, out=tmp_path / "run")
    checked(path, tmp_path / "run")
    assert result.community.grid_kw.max() == pytest.approx(3.5, abs=1e-3)
    assert result.community.grid_kw.min() > -6.001


def vandal(inputs):
    for frame in vars(inputs).values():
        if isinstance(frame, pd.DataFrame | pd.Series) and len(frame):
            frame.loc[:] = frame.iloc[0] if isinstance(frame, pd.Series) else frame.iloc[::-1].to_numpy()
    raise RuntimeError("broken")


@pytest.mark.parametrize("kind", ["controller", "forecaster"])
@pytest.mark.parametrize(
    "answer",
    [vandal, lambda inputs: sys.exit(), lambda inputs: {"house-1": np.nan}, lambda inputs: [1.0]],
    ids=["raises", "exits", "nan", "list"],
)
def test_the_built_in_one_stands_in_for_one_that_fails(path, ours, kind, answer, caplog):
    result = airobe.backtest(path, days=1, **{kind: Own(answer)})
    pd.testing.assert_frame_equal(result.sites, ours.sites)
    assert result.summary["tally"][f"{kind}_failures"] == (24 if kind == "controller" else 48)
    assert f"the {kind} Own failed" in caplog.text


@pytest.mark.parametrize("kind", ["controller", "forecaster"])
def test_an_answer_for_other_times_is_not_taken_for_these(path, kind, caplog):
    def late(inputs):
        if kind == "controller":
            return inputs.net_kw.shift(freq="1h")
        return pd.DataFrame(flat(inputs), inputs.times).shift(freq="1h")

    result = airobe.backtest(path, days=1, **{kind: Own(late)})
    assert (
        result.summary["tally"][f"{kind}_failures"] >= 24
        and "must start with the running slot" in caplog.text
    )


@pytest.mark.parametrize("blocks", [True, False])
def test_a_controller_that_hangs_is_left_out(path, ours, blocks):
    calls, released = [], threading.Event()

    def hang(inputs):
        calls.append(inputs.time)
        while not blocks or not released.wait():
            calls[-1] = sum(range(100))

    controller = Own(hang)
    controller.timeout_seconds = 0.1
    result = airobe.backtest(path, days=1, controller=controller)
    released.set()
    pd.testing.assert_frame_equal(result.sites, ours.sites)
    assert len(calls) == (1 if blocks else MOST_HANGS)
    assert result.summary["tally"]["controller_failures"] == 24


def test_neither_sees_what_is_not_yet_known(path, tmp_path):
    changed = shutil.copytree(path.parent, tmp_path / "changed") / path.name
    noon, midnight = "2025-05-12T10:00:00Z", "2025-05-12T22:00:00Z"
    for file in changed.parent.rglob("*.csv"):
        rows = table(file).astype(float)
        for column in rows:
            early = "price" in column or "forecast" in column
            unknown = rows.index >= midnight if early else rows.index > noon
            rows.loc[unknown | ((rows.index == noon) & (file.stem == "weather" and not early)), column] *= 0.5
        rows.to_csv(file)

    def seen(scenario):
        found = []

        def note(inputs, now):
            shown = [each.to_csv() for each in vars(inputs).values() if hasattr(each, "to_csv")]
            found.append((now.hour, shown))

        controller = Own(lambda inputs: note(inputs, inputs.time) or {})
        forecaster = Own(lambda inputs: note(inputs, inputs.times[0]))
        airobe.backtest(scenario, days=1, controller=controller, forecaster=forecaster)
        return found

    pairs = list(zip(seen(path), seen(changed), strict=True))
    assert min(one[0] for one, other in pairs if one != other) == 13


def test_compare_scores_them_beside_ours(path, ours):
    scores = airobe.compare(path, days=1, controller=Own(lambda inputs: {}), forecaster=Own(flat))
    assert scores.cost["Own + Own"] == pytest.approx(scores.cost["idle"])
    assert scores.cost["adaptive"] == pytest.approx(ours.cost + ours.summary["wear_cost"])
    assert scores.pinball_kw["Own + Own"] > scores.pinball_kw["adaptive"]


def test_entry_points_run_alike_in_a_backtest_and_over_mqtt(path, tmp_path):
    (tmp_path / "mine.py").write_text(PACKAGE)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    points = "[airobe.controllers]\ntrickle = mine:Trickle\n[airobe.forecasters]\nflat = mine:Flat\n"
    (info / "entry_points.txt").write_text(points)
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    for command in ("backtest", "simulate"):
        flags = ("--days", 1, "--controller", "trickle", "--forecaster", "flat")
        played(command, path, tmp_path / command, *flags, env=env)
    assert same_files(tmp_path / "backtest", tmp_path / "simulate")
    assert set(table(tmp_path / "simulate/sites.csv").battery_kw) == {0, 0.25}
    assert set(table(tmp_path / "simulate/forecasts.csv").mid_kw) == {0, 2}
    assert run("airobe", "report", tmp_path / "simulate").returncode == 0  # without the package
    assert "trickle control" in (tmp_path / "simulate/report.html").read_text()


def test_a_forecaster_that_is_not_installed_is_refused_in_an_agents_file(tmp_path):
    keys = {"community": "c", "site": "s", "timezone": "UTC", "forecast.forecaster": "os:system"}
    (file := tmp_path / "agent.toml").write_text(
        "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())
        + "[devices.site]\ndriver = 'simulated'\n"
    )
    with pytest.raises(airobe.InputError, match=r"no package has the entry point .* airobe\.forecasters"):
        load_toml(file, AgentConfig)


def test_an_agent_in_the_field_does_not_wait_for_a_slow_forecaster():
    released, now_s = threading.Event(), 1_750_000_000
    slow = Given.named("slow", lambda: Own(lambda inputs: released.wait() and flat(inputs)))
    with ThreadPoolExecutor(1) as trainer:
        agent = Agent(SiteSettings(timezone="UTC", forecast={"forecaster": slow}), None, trainer)
        assert agent.new_forecast(now_s) == []
        released.set()
        (forecast,) = wait_for(lambda: agent.new_forecast(now_s))
    assert set(forecast.load_kw.mid) == {2}
