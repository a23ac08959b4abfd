"""airobe's public Python interface; docs/python.md is its reference. Every other package is private.

Names are imported on first use, so that a forecaster on an edge device needs no planner installed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airobe_agent.forecasting.own_forecaster import Forecaster, ForecastInputs
    from airobe_coordinator.control.own_controller import ControlInputs, Controller
    from airobe_core.errors import InputError, RunError
    from airobe_testbed.api.frames import make_scenario
    from airobe_testbed.api.planning import PlanResult, plan
    from airobe_testbed.api.running import RunResult, backtest, compare
    from airobe_testbed.scenario import Scenario, load_scenario
    from airobe_testbed.sweep.run import sweep

__all__ = [
    "ControlInputs",
    "Controller",
    "ForecastInputs",
    "Forecaster",
    "InputError",
    "PlanResult",
    "RunError",
    "RunResult",
    "Scenario",
    "backtest",
    "compare",
    "load_scenario",
    "make_scenario",
    "plan",
    "sweep",
]

_HOMES = {
    "airobe_agent.forecasting.own_forecaster": ("Forecaster", "ForecastInputs"),
    "airobe_coordinator.control.own_controller": ("ControlInputs", "Controller"),
    "airobe_core.errors": ("InputError", "RunError"),
    "airobe_testbed.api.frames": ("make_scenario",),
    "airobe_testbed.api.planning": ("PlanResult", "plan"),
    "airobe_testbed.api.running": ("RunResult", "backtest", "compare"),
    "airobe_testbed.scenario": ("Scenario", "load_scenario"),
    "airobe_testbed.sweep.run": ("sweep",),
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'airobe' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
