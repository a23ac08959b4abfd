"""What the agent needs from a site's hardware."""

from dataclasses import dataclass
from typing import Protocol

from airobe_core.battery import ChargedBattery


@dataclass(frozen=True)
class SiteRatings:
    """What the site's configuration says it has."""

    site: str
    timezone: str
    battery: ChargedBattery | None = None
    pv_peak_kw: float | None = None
    curtailable: bool = False
    shadow: bool = False


@dataclass(frozen=True)
class Measurement:
    """The site now. None is not known: stale, unreachable or implausible.

    A site without PV or without a battery reports zeros for it.
    """

    load_kw: float | None = None
    pv_kw: float | None = None  # what is produced, after any curtailment
    battery_kw: float | None = None
    energy_kwh: float | None = None
    curtailed_kw: float | None = None  # only where the device can tell
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Command:
    battery_kw: float
    pv_limit_kw: float | None
    valid_s: float  # a device with a revert timer lets go after this long without another command


class Devices(Protocol):
    """No method raises because of the hardware: trouble shows in the next measurement's warnings."""

    def read(self, now_s: float) -> Measurement: ...

    def apply(self, command: Command, now_s: float) -> None: ...

    def release(self) -> None:
        """Hand the battery and the PV back to their own control."""

    def close(self) -> None:
        """Close connections. Writes nothing."""
