"""The agent's end of the wire to simulated hardware, so that its real guards stand between them."""

from typing import Any

from airobe_agent.config import SiteSettings
from airobe_agent.devices.driver import Control, DeviceError, Signal, Value
from airobe_agent.devices.interface import Command, LoadMeasurement, Measurement, SiteRatings
from airobe_agent.devices.settings import Device
from airobe_agent.devices.site import Site
from airobe_agent.devices.worker import BlockingWorker
from airobe_testbed.imperfections import Imperfections
from airobe_testbed.loop.cues import Sensed, Write

_NO_ANSWER = DeviceError("the meter does not answer")


class _Driver:
    def __init__(self, controls: frozenset[Control]) -> None:
        self.values: dict[Signal, Value | DeviceError] = {}
        self.writes: list[Write] = []
        self._controls = controls

    def read(self) -> dict[Signal, Value | DeviceError]:
        return self.values

    def controls(self) -> frozenset[Control]:
        return self._controls

    def write(self, control: Control, power_kw: float, valid_s: float) -> float:
        self.writes.append((control, power_kw, valid_s))
        return valid_s / 2

    def holds(self, control: Control) -> bool:
        return True

    def release(self, control: Control) -> None:
        self.writes.append((control, None, 0.0))

    def close(self) -> None:
        """There is no connection."""


class _Loads:
    def __init__(self) -> None:
        self.measured: dict[str, LoadMeasurement] = {}

    def read(self, now_s: float, warnings: list[str]) -> dict[str, LoadMeasurement]:
        return self.measured

    def apply(self, powers_kw: Any, valid_s: float, now_s: float) -> None:
        """The command itself goes back over the wire."""

    def released(self) -> bool:
        return True

    def close(self) -> None:
        """There is no connection."""


class WiredSite:
    """One device with a grid meter, PV and a battery."""

    def __init__(self, site_id: str, settings: SiteSettings, flaws: Imperfections, step_s: int) -> None:
        controls: list[Control] = ["battery_kw"] if settings.battery else []
        self._driver = _Driver(frozenset([*controls, "pv_limit_kw"] if settings.curtailable else controls))
        self._clock_s = 0.0
        # As its owner would set them for such a meter.
        max_age_s = max(Device().max_age_s, 2 * flaws.meter_period_seconds, 2 * step_s)
        device = Device(on_change=flaws.meter_on_change, max_age_s=max_age_s, max_kw=1e6)
        worker = BlockingWorker("inverter", device, self._driver, self._clock)
        ratings = SiteRatings(
            site_id,
            settings.timezone,
            settings.battery,
            settings.pv_peak_kw,
            settings.curtailable,
            False,
            settings.wind_peak_kw,
        )
        self._loads = _Loads()
        self._site = Site([worker], ratings, self._clock, self._loads if settings.loads else None)

    def read(self, sensed: Sensed, clock_s: float, own_s: float) -> Measurement:
        """`clock_s` is the true time, and `own_s` that of the agent's clock."""
        self._clock_s, self._loads.measured = clock_s, sensed.loads
        self._driver.values = {
            signal: _NO_ANSWER if number is None else Value(number, age_s)
            for signal, (number, age_s) in sensed.signals.items()
        }
        return self._site.read(own_s)

    def drive(self, command: Command | None, own_s: float) -> list[Write]:
        """What is written to the hardware for this command."""
        if command:
            self._site.apply(command, own_s)
        else:
            self._site.release()
        writes, self._driver.writes = self._driver.writes, []
        return writes

    def _clock(self) -> float:
        return self._clock_s
