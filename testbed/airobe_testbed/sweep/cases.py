"""One backtest of a sweep, packed so that any machine can run it with no disk in common."""

import copy
import hashlib
import json
import logging
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from airobe_core.errors import InputError, RunError
from airobe_core.fields import Model
from airobe_core.tables.sheet import MAX_BYTES
from airobe_core.textfiles import read_bytes
from airobe_testbed.api.options import BUILT_IN_FORECASTERS
from airobe_testbed.api.running import backtest
from airobe_testbed.foresight import idle_missed_cost, missed_cost
from airobe_testbed.progress import silenced
from airobe_testbed.scenario import ScenarioSpec, open_scenario, with_paths

_ONE_AT_A_TIME = threading.Lock()  # Pyomo is not safe in threads, and a Dask worker may have several


class Figures(Model):
    """What a sweep keeps of a run."""

    days: float
    cost: float  # with the peak charge, and with energy that loads missed
    idle_cost: float
    cycles: float | None  # discharged energy over usable capacity, of all batteries together
    peak_import_kw: float
    overrun_kwh: float
    failures: int  # of a user's own code


class Files:
    """The tables that the cases name, each read once and named by its content."""

    def __init__(self) -> None:
        self.contents: dict[str, bytes] = {}
        self.names: dict[Path, str] = {}

    def add(self, path: Path) -> Path:
        """The name under which a worker finds this file."""
        if path not in self.names:
            content = read_bytes(path, MAX_BYTES)
            self.names[path] = hashlib.sha256(content).hexdigest()[:32] + path.suffix
            self.contents[self.names[path]] = content
        return Path(self.names[path])


@dataclass(frozen=True)
class Case:
    """A scenario's keys, which name tables as `Files` does, and the options of its backtest."""

    path: Path  # only for messages
    keys: Mapping[str, Any]
    options: Mapping[str, Any]
    origins: Mapping[str, Path]  # of its tables
    version: str

    @classmethod
    def of(cls, path: Path, spec: ScenarioSpec, options: Mapping[str, Any], files: Files) -> "Case":
        origins: dict[str, Path] = {}

        def add(file: Path) -> Path:
            origins[str(name := files.add(file))] = file
            return name

        keys = with_paths(spec.model_dump(exclude_unset=True), add)
        return cls(path, keys, dict(options), origins, version("airobe"))

    @property
    def repeatable(self) -> bool:
        """False with a user's own code, which may have been edited since an earlier run."""
        ours = (None, *BUILT_IN_FORECASTERS)
        return self.options.get("controller") is None and self.options.get("forecaster") in ours

    @cached_property
    def key(self) -> str:
        """The same for two cases only if they give the same figures."""
        options = {k: v if isinstance(v, str | int | float) else id(v) for k, v in self.options.items()}
        text = json.dumps([self.version, self.keys, options], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def run_case(key: str, case: Case, contents: Mapping[str, bytes]) -> tuple[str, str]:
    """On a worker. Returns the key, and the figures as JSON."""
    if case.version != version("airobe"):
        raise RunError(f"a worker has airobe {version('airobe')}; install {case.version} there")
    with _ONE_AT_A_TIME, TemporaryDirectory(prefix="airobe-") as folder, silenced():
        for name in case.origins:
            Path(folder, name).write_bytes(contents[name])
        try:
            return key, _figures(case, Path(folder)).model_dump_json()
        except InputError as error:
            message = str(error)
            for name, origin in case.origins.items():
                message = message.replace(str(Path(folder, name)), str(origin))
            raise InputError(message) from None


def _figures(case: Case, folder: Path) -> Figures:
    logging.disable(logging.WARNING)  # the doubts about its tables were told when the sweep began
    try:
        scenario = open_scenario(
            case.path, ScenarioSpec.model_validate(case.keys, context={"folder": folder})
        )
    finally:
        logging.disable(logging.NOTSET)
    # A copy, so that a user's controller carries nothing from one run into the next.
    run = backtest(scenario, **copy.deepcopy(case.options))._run
    summary, fleet, hours = run.summary, run.fleet, run.slots.hours
    discharged_kwh = (-run.sites["battery_kw"]).clip(0).sum(axis=1) * hours / fleet.discharge_efficiency
    usable_kwh = (fleet.capacity_kwh - fleet.min_kwh).sum()
    return Figures(
        days=summary.slots * hours / 24,
        cost=summary.total_cost + missed_cost(scenario, summary.slots, summary),
        idle_cost=summary.baselines["idle"] + idle_missed_cost(scenario, summary.slots),
        cycles=discharged_kwh.sum() / usable_kwh if usable_kwh else None,
        peak_import_kw=summary.peak_import_kw,
        overrun_kwh=summary.overrun_kwh,
        failures=summary.tally.controller_failures + summary.tally.forecaster_failures,
    )
