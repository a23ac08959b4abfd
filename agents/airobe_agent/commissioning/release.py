"""`airobe-agent release`: hand every device back, whatever became of the agent that took it."""

import logging
from collections.abc import Iterator, Sequence
from typing import get_args

from airobe_agent.commissioning.bench import CHARGER_WAIT_S, Bench, open_bench, sole_control
from airobe_agent.config import AgentConfig
from airobe_agent.devices.driver import Control
from airobe_agent.devices.owner_settings import OwnerFile
from airobe_agent.devices.settings.services import OcppSettings
from airobe_agent.devices.worker import BlockingWorker
from airobe_core.findings import Finding, print_findings

PATIENCE_S = 5.0  # an inverter may take that long to notice that its last client has gone


def release_devices(config: AgentConfig) -> bool:
    """Print what became of each device, and say whether all are back under their own control."""
    if config.devices.simulated:
        print("The site is simulated: there is nothing to hand back.")
        return True
    logging.getLogger("airobe_core.link").setLevel(logging.ERROR)  # the findings say it once
    with sole_control(config):
        return print_findings({"Devices": _release_all(config)}, "The agent takes over when it next runs.")


def hand_back(bench: Bench, worker: BlockingWorker, controls: Sequence[Control]) -> Finding:
    """Release these controls of one device, trying again for a few seconds."""
    is_charger = isinstance(worker.settings, OcppSettings)
    for _ in bench.ticks(CHARGER_WAIT_S if is_charger else PATIENCE_S):
        worker.request_steer(dict.fromkeys(controls), bench.clock())
        if not worker.released:
            worker.request_read()  # finds the device's controls, and releases them if they are new
        if worker.released:
            found = sorted(worker.controls.intersection(controls))
            if not found:
                return True, f"{worker.name}: nothing to hand back"
            if is_charger:
                return True, f"{worker.name}: left at the current of safe_kw"
            return True, f"{worker.name}: {' and '.join(found)} handed back, with the owner's settings"
    problem = worker.read_problem or "; ".join(worker.write_problems)
    return False, f"{worker.name}: NOT handed back: {problem}. Then run `airobe-agent release`"


def _release_all(config: AgentConfig) -> Iterator[Finding]:
    with open_bench(config, last_will=False, with_loads=True) as bench:
        taken = OwnerFile(config.state_dir).changed()
        # What an earlier configuration steered is released too.
        was_steered = {what for device in taken.values() for what in device}
        steered = {"battery_kw", "grid_kw"} if config.battery or "grid_charging" in was_steered else set()
        steered |= was_steered | ({"pv_limit_kw"} if config.curtailable else set())
        steered |= {control for load in config.loads.values() for control in load.orders(0.0)}
        controls = [control for control in get_args(Control) if control in steered]
        for worker in bench.workers:
            good, text = hand_back(bench, worker, controls)
            if not worker.answered and worker.name not in taken and _may_be_away(worker):
                good, text = None, f"{worker.name}: does not answer, but airobe has changed nothing on it"
            yield good, text
    file = OwnerFile(config.state_dir)
    if file.problem:
        yield False, file.problem
    for name, left in file.changed().items():
        yield False, f"{name}: {' and '.join(left)} not restored; the owner's settings are in {file.path}"


def _may_be_away(worker: BlockingWorker) -> bool:
    """A PV inverter at night, or a map without commands."""
    return worker.settings.sleeps or not getattr(worker.settings, "commands", True)
