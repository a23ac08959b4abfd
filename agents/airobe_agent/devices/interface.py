"""What the agent needs from a site's hardware."""

from collections.abc import Mapping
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
    wind_peak_kw: float | None = None


class Charger(NamedTuple):
    """What a charger's driver must know to turn a power into a current."""

    phases: int
    safe_a: float  # while nothing watches the fuse
    most_a: float = 6.0


ONE_PHASE = Charger(1, 6.0)


class LoadMeasurement(NamedTuple):
    """A steered load now. None is not known, or not of this kind of load."""

    power_kw: float | None = None
    plugged: float | None = None  # 0 without a car; another number is another session
    temperature_c: float | None = None
    energy_kwh: float | None = None  # the heat in store, where it is known without a temperature
    told: tuple[float, float] | None = (
        None  # the session's energy and its end, if the driver has told the charger
    )
    doubt_kw: tuple[float, float] = (0.0, 0.0)  # it may draw so much less, or more, than it has reported yet
    unseen: bool = False  # what it draws is not known, and so passes for the household's load
    away: bool = False  # its device takes no command now, and stays as it was


class Measurement(NamedTuple):
    """The site now. None is not known: stale, unreachable or implausible.

    A site without PV or without a battery reports zeros for it.
    """

    load_kw: float | None = None  # without the steered loads
    pv_kw: float | None = None  # what is produced, after any curtailment
    battery_kw: float | None = None
    energy_kwh: float | None = None
    curtailed_kw: float | None = None  # only where the device can tell
    warnings: tuple[str, ...] = ()
    grid_kw: float | None = None  # only from a grid meter
    battery_range_kw: tuple[float, float] | None = None  # what it delivers now, where that is watched
    metered: bool = True  # False if no device is meant to give the load
    wind_kw: float = 0.0  # what is produced; `curtailed_kw` and the PV limit cover PV and wind together
    loads: dict[str, LoadMeasurement] | None = None
    dimmed: bool | None = False  # the grid operator's contact is closed; None until it is first seen


class Command(NamedTuple):
    """What the devices should do. None leaves the battery, or the PV, to its own control."""

    battery_kw: float | None
    pv_limit_kw: float | None
    valid_s: float  # a device with a revert timer lets go after this long without another command
    grid_charging: bool = False  # the battery needs more than the site's own surplus
    loads: dict[str, float | None] | None = None  # each steered load's power


class LoadDevices(Protocol):
    """The devices of a site's steered loads."""

    def read(self, now_s: float, warnings: list[str]) -> dict[str, LoadMeasurement]: ...

    def apply(self, powers_kw: Mapping[str, float | None], valid_s: float, now_s: float) -> None:
        """A load that has no power here is handed back."""

    def released(self) -> bool: ...

    def close(self) -> None: ...


class Devices(Protocol):
    """A site's hardware. No method raises because of it: trouble shows in the next measurement's warnings."""

    def read(self, now_s: float) -> Measurement: ...

    def apply(self, command: Command, now_s: float) -> None: ...

    def release(self) -> bool:
        """Hand the battery and the PV back to their own control. True once every device has confirmed it."""

    def close(self) -> None:
        """Close connections. Writes nothing but a release that has failed so far."""
