"""`airobe-agent check`: try everything that the agent needs. Only `--move` commands a device."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing

from airobe_agent.commissioning.bench import Bench, open_bench, sole_control
from airobe_agent.commissioning.loads import move_load
from airobe_agent.commissioning.move import move_batteries, move_kw
from airobe_agent.config import AgentConfig
from airobe_agent.devices.factory import load_name, open_devices
from airobe_agent.devices.interface import Measurement
from airobe_agent.devices.load_devices import RealLoads
from airobe_agent.devices.owner_settings import OwnerFile
from airobe_agent.devices.settings import OnBroker
from airobe_agent.devices.settings.services import OcppSettings
from airobe_agent.devices.signals import alive
from airobe_agent.devices.site import Site
from airobe_agent.devices.worker import BlockingWorker
from airobe_core.battery import Battery
from airobe_core.errors import InputError
from airobe_core.findings import Finding, check_state_dir, print_findings
from airobe_core.probe import probe_access
from airobe_core.tables.standard import read_history
from airobe_core.topics import Topics

LONGEST_WAIT_S = 65.0  # for a meter that reports once a minute
UNITS = {"kw": "kW", "kwh": "kWh", "pct": "%", "c": "°C"}


def check_agent(config: AgentConfig) -> bool:
    """Print the findings, and say whether all is well."""
    return print_findings(_sections(config), "No device was commanded.")


def check_by_moving(config: AgentConfig, ask: Callable[[str], bool]) -> bool:
    """The same, and then, if the user agrees, the tests that move the battery and the steered loads."""
    battery = config.battery if config.battery and move_kw(config.battery) else None
    if config.devices.simulated or not (battery or config.loads):
        raise InputError(
            "--move needs a real battery or a load: give [battery] its ratings, and add [devices.NAME]"
        )
    question, moves = "", {}
    if battery:
        moves["Moving the battery"] = _battery_moves(config, battery)
        question += (
            f"This charges and discharges the battery at up to {move_kw(battery):g} kW, from and to the "
            "grid if the configuration allows, for one to five minutes. "
        )
    if config.loads:
        moves["Moving the loads"] = _load_moves(config)
        question += f"This switches {', '.join(config.loads)} on and off, for up to five minutes each. "
    question += "Then it hands everything back. Go on?"
    if not ask(question):
        print("No device was commanded.")
        return False
    with sole_control(config):
        return print_findings(_sections(config) | moves, "The test is over.")


def _sections(config: AgentConfig) -> dict[str, Iterator[Finding]]:
    logging.getLogger("airobe_core.link").setLevel(logging.ERROR)  # the findings say it once
    return {"Files": _files(config), "Broker": _broker(config), "Devices": _devices(config)}


def _battery_moves(config: AgentConfig, battery: Battery) -> Iterator[Finding]:
    with open_bench(config, last_will=True) as bench:
        findings = move_batteries(bench, config, battery)
    yield from findings


def _load_moves(config: AgentConfig) -> Iterator[Finding]:
    with open_bench(config, last_will=True, with_loads=True) as bench:
        workers = {worker.name: worker for worker in bench.workers}
        for load_id, load in config.loads.items():
            yield from move_load(Bench([workers[load_name(load_id)]]), load)


def _files(config: AgentConfig) -> Iterator[Finding]:
    yield check_state_dir(config.state_dir)
    if config.history:
        try:
            yield (
                True,
                f"{config.history}: {len(read_history(config.history, config.slots))} slots of history",
            )
        except InputError as error:
            yield False, str(error)


def _broker(config: AgentConfig) -> Iterator[Finding]:
    yield from probe_access(config.broker, Topics(config.community), config.site)


def _devices(config: AgentConfig) -> Iterator[Finding]:
    with closing(
        open_devices(
            config.devices, config.ratings, config.broker, config.state_dir, config.loads, read_only=True
        )
    ) as devices:
        if isinstance(devices, Site):
            measurement = _settle(devices)
            for worker in _workers(devices):
                yield from _device(worker, config)
        else:
            measurement = devices.read(time.time())
            yield True, "simulated: load and PV are synthetic; add [devices.NAME] tables for real ones"
    yield from ((False, warning) for warning in measurement.warnings)
    values = {name: getattr(measurement, name) for name in ("load_kw", "pv_kw", "battery_kw", "energy_kwh")}
    yield None not in values.values(), "site: " + ", ".join(_show(*item) for item in values.items())
    if config.battery and not config.devices.simulated:
        yield from _battery_costs(config.battery)
    for name, taken in OwnerFile(config.state_dir).changed().items():
        advice = "unless the agent is running, run `airobe-agent release`"
        yield None, f"{name}: airobe has taken over {' and '.join(taken)}; {advice}"


def _battery_costs(battery: Battery) -> Iterator[Finding]:
    lossless = battery.charge_efficiency == battery.discharge_efficiency == 1
    if lossless and not battery.wear_cost:
        yield (
            None,
            "battery: taken to be lossless and free of wear, so plans cycle it on a price spread of 0.001; "
            "in [battery], set its data sheet's figures, such as\n"
            "charge_efficiency = 0.95\ndischarge_efficiency = 0.95\n"
            "wear_cost = 0.03  # per kWh discharged: its price over the kWh of its life",
        )
    elif lossless:
        yield None, "battery: taken to be lossless; set charge_efficiency and discharge_efficiency"


def _workers(site: Site) -> list[BlockingWorker]:
    return [*site.workers, *(site.loads.workers.values() if isinstance(site.loads, RealLoads) else ())]


def _settle(site: Site) -> Measurement:
    """Read until every device has answered or failed, and every signal has had time to arrive."""
    site.patience_s = LONGEST_WAIT_S
    if isinstance(site.loads, RealLoads):
        site.loads.patience_s = LONGEST_WAIT_S
    start_s = time.monotonic()
    told = False
    while True:
        measurement = site.read(time.time())
        waited_s = time.monotonic() - start_s
        late = [worker.name for worker in _workers(site) if _may_yet_report(worker, waited_s)]
        if not late:
            return measurement
        if waited_s > 2 and not told:
            print(f"  waiting up to a minute for values from {', '.join(late)}", file=sys.stderr)
            told = True
        time.sleep(0.2)


def _may_yet_report(worker: BlockingWorker, waited_s: float) -> bool:
    if isinstance(worker.settings, OcppSettings):  # the charger comes to us
        unheard = not worker.answered or any(seen.problem for seen in worker.observations.values())
        return unheard and "cannot listen" not in (worker.read_problem or "") and waited_s < LONGEST_WAIT_S
    pushes = isinstance(worker.settings, OnBroker) and not worker.read_problem
    max_age_s = worker.settings.max_age_s
    missing = any(time.monotonic() - seen.time_s > max_age_s for seen in worker.observations.values())
    if worker.settings.on_change or worker.observations.keys() == {"dimmed"}:  # what was retained holds
        unheard = any(seen.problem for seen in worker.observations.values())
        missing = unheard or (worker.settings.on_change and not alive(worker, time.monotonic() - max_age_s))
    return pushes and missing and waited_s < min(max_age_s, LONGEST_WAIT_S)


def _device(worker: BlockingWorker, config: AgentConfig) -> Iterator[Finding]:
    if not worker.answered:
        if worker.settings.sleeps:
            yield True, f"{worker.name}: taken to be asleep; check again in daylight ({worker.read_problem})"
        return
    yield True, f"{worker.name}: {getattr(worker.driver, 'description', 'answers')}"
    if seen := [_show(name, one.number) for name, one in worker.observations.items() if not one.problem]:
        yield True, f"{worker.name}: reports {', '.join(seen)}"
    for control in sorted(worker.controls):
        yield True, f"{worker.name}: takes {control} commands"
        used = (
            config.curtailable
            if control == "pv_limit_kw"
            else bool(config.battery or worker.name.startswith("loads."))
        )
        if used and control in getattr(worker.driver, "without_timer", ()):
            will = ", unless the broker sends its last will" if isinstance(worker.settings, OnBroker) else ""
            yield None, f"{worker.name}: no revert timer: {control} stays in force if the agent dies{will}"


def _show(name: str, number: float | None) -> str:
    label, _, unit = name.rpartition("_")
    if not label:
        return name if number or name == "heartbeat" else f"not {name}"
    if number is None:
        return f"{label} not known"
    ways = {"grid_kw": ("importing", "exporting"), "battery_kw": ("charging", "discharging")}.get(name)
    way = f" ({ways[number < 0]})" if ways and round(number, 2) else ""
    return f"{label} {number:z.2f} {UNITS[unit]}{way}"
