"""From configuration to a site's devices."""

from airobe_agent.devices.interface import Devices, SiteRatings
from airobe_agent.devices.settings import DeviceSettings
from airobe_agent.devices.simulated import SimulatedSite
from airobe_core.errors import InputError
from airobe_core.link import BrokerSettings


def open_devices(settings: DeviceSettings, ratings: SiteRatings, broker: BrokerSettings) -> Devices:
    if settings.simulated:
        return SimulatedSite(settings.simulated, ratings)
    raise InputError("devices: only the simulated driver is available")
