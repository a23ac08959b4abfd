"""From the lists that a user gives to each combination's scenario and options."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from airobe_core.documents import load_toml, plain
from airobe_core.errors import InputError
from airobe_core.fields import LARGEST
from airobe_testbed.api.options import Options, check_days, choose_strategy
from airobe_testbed.arguments import keyed_by_text
from airobe_testbed.imperfections import TYPICAL
from airobe_testbed.scenario import Scenario, ScenarioSpec

MOST_VARIANTS = 10_000
SIZE = "battery_kwh"
_FLAGS = ("days", *Options.__annotations__)
_SCALED = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "min_kwh", "energy_kwh")


@dataclass(frozen=True)
class Variant:
    """One row of a sweep."""

    values: Mapping[str, Any]  # by the keys as the user wrote them
    spec: ScenarioSpec
    options: Mapping[str, Any]

    @property
    def capacities_kwh(self) -> list[float]:
        """Of the batteries that hold anything."""
        return [kwh for site in self.spec.sites if site.battery and (kwh := site.battery.capacity_kwh)]

    @property
    def without_batteries(self) -> ScenarioSpec | None:
        """None where control has nothing else to gain, so that no control is the baseline."""
        spec = self.spec
        if not (spec.market or any(site.loads or site.curtailable for site in spec.sites)):
            return None
        return spec.model_copy(update={"sites": [s.model_copy(update={"battery": None}) for s in spec.sites]})


def variants(
    scenario: Scenario, vary: Mapping[str, Iterable[Any]], options: Mapping[str, Any]
) -> list[Variant]:
    """Every combination, each checked, so that a mistake shows before the first run."""
    if not keyed_by_text(vary):
        raise InputError(f'vary: give a dict of keys and their values, as {{"{SIZE}": [5, 10]}}')
    lists = {}
    for key, values in vary.items():
        lists[key] = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
        if not lists[key]:
            raise InputError(f"{key}: give a list of values")
    if not lists:
        raise InputError(f"give a key to vary, such as {SIZE}")
    if (count := math.prod(map(len, lists.values()))) > MOST_VARIANTS:
        raise InputError(f"the lists make {count:,} runs; shorten them to make at most {MOST_VARIANTS:,}")
    return [
        _variant(scenario, dict(zip(lists, values, strict=True)), options)
        for values in itertools.product(*lists.values())
    ]


def _variant(scenario: Scenario, values: dict[str, Any], fixed: Mapping[str, Any]) -> Variant:
    options, changes, size_kwh = dict(fixed), dict(scenario.changes), None
    for key, value in values.items():
        name = key if "." in key else key.lstrip("-").replace("-", "_")
        if name in ("controller", "forecaster"):
            options[name] = value
        elif name in _FLAGS:
            options[name] = plain(value)
        elif name == "imperfect":
            changes |= {"devices": TYPICAL.model_dump(exclude_unset=True)} if value else {}
        elif name == SIZE:
            size_kwh = plain(value)
        else:
            changes[name] = value
    spec = load_toml(scenario.path, ScenarioSpec, changes)
    choose_strategy({key: value for key, value in options.items() if key != "days"}, len(spec.sites))
    check_days(options.get("days"))
    given = {key: value for key, value in options.items() if value is not None}
    return Variant(values, spec if size_kwh is None else _resized(scenario, spec, size_kwh), given)


def _resized(scenario: Scenario, spec: ScenarioSpec, size_kwh: Any) -> ScenarioSpec:
    """Every battery at this capacity, with its power and its levels in proportion."""
    if type(size_kwh) not in (int, float) or not 0 <= size_kwh <= LARGEST:
        raise InputError(f"{SIZE}: give sizes from 0 to {LARGEST:,.0f}, with a decimal point and no unit")
    if not any(site.battery and site.battery.capacity_kwh for site in spec.sites):
        raise InputError(f"{scenario.path}: has no battery for {SIZE} to resize; add a [sites.battery]")
    sites = []
    for site in spec.sites:
        if (battery := site.battery) and battery.capacity_kwh:
            shares = {
                key: value / battery.capacity_kwh for key in _SCALED if (value := getattr(battery, key))
            }
            sized = battery.model_copy(update={key: share * size_kwh for key, share in shares.items()})
            site = site.model_copy(update={"battery": sized})
        sites.append(site)
    return spec.model_copy(update={"sites": sites})
