from contextlib import closing

import pytest

from airobe_coordinator.planning.planner import Planner


@pytest.fixture(scope="module", params=["cbc", "highs"])
def planner(request):
    with closing(Planner(request.param, tolerance=0)) as planner:
        yield planner
