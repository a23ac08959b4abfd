"""How a run is controlled: the commands' flags as keyword arguments."""

import copy
from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypedDict

from airobe_coordinator.config import ControlSettings
from airobe_core.errors import InputError
from airobe_core.own_code import Given, Kind, check_installed
from airobe_testbed.loop.connections import from_flags
from airobe_testbed.loop.cues import Strategy

if TYPE_CHECKING:
    from airobe_agent.forecasting.own_forecaster import Forecaster
    from airobe_coordinator.control.own_controller import Controller

BUILT_IN_FORECASTERS = ("adaptive", "paper")
MOST_DAYS = 36_500
_METHODS = {"controller": "plan", "forecaster": "forecast"}


class Options(TypedDict, total=False):
    """Each is the flag of the same name. A controller or a forecaster may also be an object."""

    strategy: str
    solver: str
    controller: "Controller | str | None"
    forecaster: "Forecaster | str | None"
    risk: float | None
    gamma_pv: float | None
    theta_pv: float | None
    gamma_load: float | None
    theta_load: float | None


def choose_strategy(options: Mapping[str, Any], sites: int) -> Strategy:
    """Check `Options` for a community of so many sites."""
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise InputError(f"{unknown[0]}: unknown option; use one of {', '.join(Options.__annotations__)}")
    given = {key: value for key, value in options.items() if value is not None}
    forecaster = given.pop("forecaster", "adaptive")
    if "controller" in given:
        given["controller"] = _own("controller", given["controller"])
    control = from_flags(ControlSettings, "--", **given)
    for key, value in control.fixed_budgets.items():
        if value > sites:
            raise InputError(f"--{key.replace('_', '-')}: {value:g} is above the {sites} sites; lower it")
    built_in = isinstance(forecaster, str) and forecaster in BUILT_IN_FORECASTERS
    forecast = {"method": forecaster} if built_in else {"forecaster": _own("forecaster", forecaster)}
    return Strategy.model_validate({"control": control, "forecast": forecast})


def check_days(days: object) -> int | None:
    """None runs to the end of the data."""
    if days is None:
        return None
    if not isinstance(days, Integral) or not 1 <= int(days) <= MOST_DAYS:
        raise InputError(f"days: give a whole number from 1 to {MOST_DAYS}")
    return int(days)


def _own(kind: Kind, given: Any) -> str:
    """Each site gets a copy of a forecaster, as each agent in the field has its own."""
    if isinstance(given, str):
        try:
            check_installed(kind, given)
        except ValueError as error:
            ours = f", or use {' or '.join(BUILT_IN_FORECASTERS)}" if kind == "forecaster" else ""
            raise InputError(f"--{kind}: {error}{ours}") from None
        return given
    if isinstance(given, type):
        raise InputError(f"{kind}: give an object, not its class: {given.__name__}()")
    name = type(given).__name__[:64]
    if not callable(getattr(given, _METHODS[kind], None)):
        raise InputError(f"{kind}: a {name} has no method {_METHODS[kind]}(inputs); add it")
    if kind == "controller":
        return Given.named(name, lambda: given)
    try:
        copy.deepcopy(given)
    except Exception as error:
        raise InputError(
            f"forecaster: each site needs a copy of the {name}, which failed ({error}); "
            "open files and locks in forecast(), not before"
        ) from None
    return Given.named(name, lambda: copy.deepcopy(given))
