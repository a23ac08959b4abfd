"""The demo's scenario. `test_simulate.py` and `test_live_dashboard.py` play it."""

import pytest

from airobe_testbed.demo import LIVE_STEP_S, write_demo
from airobe_testbed.loop.accounts import unsteered_kw
from airobe_testbed.loop.courses import courses
from airobe_testbed.scenario import load_scenario


@pytest.mark.parametrize("changes", [None, {"step_seconds": LIVE_STEP_S}])
def test_no_control_comes_near_the_import_limit_and_keeps_to_it(tmp_path, changes):
    scenario = load_scenario(write_demo(tmp_path), changes)
    count = scenario.slots_to_run(None)
    load_kw, pv_kw, _ = courses(scenario, count)
    peak_kw = (load_kw - pv_kw + unsteered_kw(scenario, count)).sum(axis=0).max()
    assert 45 < peak_kw < scenario.spec.grid.import_limit_kw == 55
