"""The simulated hardware: every site's meter, PV and battery."""

from collections.abc import Mapping

import numpy as np

from airobe_agent.devices.interface import Command, Measurement
from airobe_core.battery import clamp_kw, energy_after
from airobe_testbed.loop.faults import Conditions
from airobe_testbed.runs import SITE_COLUMNS
from airobe_testbed.scenario import Scenario

TOLERANCE_KW = 1e-6


class World:
    """A battery that gets no command stands idle."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self._ids = scenario.site_ids
        self._slots = scenario.slots
        self._fleet = scenario.fleet
        self._curtailable = np.array([site.curtailable for site in scenario.spec.sites])
        self._energy_kwh = scenario.start_kwh
        self._shown: dict[str, tuple[float, float, float]] = {}  # by each meter, when it last worked
        self.columns = {name: np.zeros((len(self._ids), count)) for name in SITE_COLUMNS}
        for name in ("load_kw", "pv_kw"):
            self.columns[name] = scenario.truth(name, scenario.start_s, count)
        self.commands_past_limits = 0

    def sense(self, slot: int, conditions: Conditions) -> dict[str, Measurement]:
        """As the slot begins: the last commands have lapsed, and no new one has come."""
        return self._measure(slot, conditions, self._energy_kwh.tolist())

    def advance(
        self, slot: int, commands: Mapping[str, Command | None], conditions: Conditions
    ) -> dict[str, tuple[Measurement, Measurement]]:
        """Carry the commands out. Returns what each site measures once they apply, and at the slot's end."""
        asked_kw, limit_kw = np.zeros(len(self._ids)), np.full(len(self._ids), np.inf)
        for row, site in enumerate(self._ids):
            if command := commands.get(site):
                asked_kw[row] = (command.battery_kw or 0.0) * min(command.valid_s / self._slots.seconds, 1)
                limit_kw[row] = np.inf if command.pv_limit_kw is None else command.pv_limit_kw
        before_kwh, hours = self._energy_kwh, self._slots.hours
        battery_kw = clamp_kw(self._fleet, before_kwh, asked_kw, hours)
        self.commands_past_limits += int((np.abs(battery_kw - asked_kw) > TOLERANCE_KW).sum())
        self._energy_kwh = np.maximum(energy_after(self._fleet, before_kwh, battery_kw, hours), 0)
        columns = self.columns
        columns["battery_kw"][:, slot] = battery_kw
        columns["curtailed_kw"][:, slot] = (
            np.maximum(columns["pv_kw"][:, slot] - limit_kw, 0) * self._curtailable
        )
        columns["energy_kwh"][:, slot] = self._energy_kwh
        during = self._measure(slot, conditions, before_kwh.tolist())
        after = self._measure(slot, conditions, self._energy_kwh.tolist())
        return {site: (during[site], after[site]) for site in self._ids}

    def _measure(self, slot: int, conditions: Conditions, energy_kwh: list[float]) -> dict[str, Measurement]:
        names = ("load_kw", "pv_kw", "curtailed_kw", "battery_kw")
        rows = zip(
            self._ids, energy_kwh, *(self.columns[name][:, slot].tolist() for name in names), strict=True
        )
        measurements = {}
        for site, stored_kwh, load_kw, pv_kw, curtailed_kw, battery_kw in rows:
            if site not in self._shown or not conditions.on("freeze-meter", site):
                self._shown[site] = (load_kw, pv_kw - curtailed_kw, curtailed_kw)
            load_kw, produced_kw, curtailed_kw = self._shown[site]
            measurements[site] = Measurement(load_kw, produced_kw, battery_kw, stored_kwh, curtailed_kw)
        return measurements
