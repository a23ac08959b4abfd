"""What the agent needs from a site's hardware."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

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


class Measurement(NamedTuple):
    """The site now. None is not known: stale, unreachable or implausible.

    A site without PV or without a battery reports zeros for it.
    """

    load_kw: float | None = None
    pv_kw: float | None = None  # what is produced, after any curtailment
    battery_kw: float | None = None
    energy_kwh: float | None = None
    curtailed_kw: float | None = None  # only where the device can tell
    warnings: tuple[str, ...] = ()
    grid_kw: float | None = None  # only from a grid meter
    battery_range_kw: tuple[float, float] | None = None  # what it delivers now, where that is watched
    metered: bool = True  # False if no device is meant to give the load


class Command(NamedTuple):
    """What the devices should do. None leaves the battery, or the PV, to its own control."""

    battery_kw: float | None
    pv_limit_kw: float | None
    valid_s: float  # a device with a revert timer lets go after this long without another command
    grid_charging: bool = False  # the battery needs more than the site's own surplus


class Devices(Protocol):
    """A site's hardware. No method raises because of it: trouble shows in the next measurement's warnings."""

    def read(self, now_s: float) -> Measurement: ...

    def apply(self, command: Command, now_s: float) -> None: ...

    def release(self) -> bool:
        """Hand the battery and the PV back to their own control. True once every device has confirmed it."""

    def close(self) -> None:
        """Close connections. Writes nothing."""
