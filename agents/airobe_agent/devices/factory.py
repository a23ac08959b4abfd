"""From configuration to a site's devices."""

import logging
from contextlib import ExitStack
from importlib.metadata import entry_points
from pathlib import Path

from airobe_agent.devices.driver import Driver
from airobe_agent.devices.interface import Devices, SiteRatings
from airobe_agent.devices.mqtt import MqttDriver
from airobe_agent.devices.presets import expand
from airobe_agent.devices.settings import (
    ENTRY_POINT_GROUP,
    DeviceSettings,
    ModbusSettings,
    MqttSettings,
    PluginSettings,
    RealSettings,
    SunSpecSettings,
)
from airobe_agent.devices.simulated import SimulatedSite
from airobe_agent.devices.site import Site
from airobe_agent.devices.worker import Worker
from airobe_core.errors import InputError
from airobe_core.link import BrokerSettings

log = logging.getLogger(__name__)


def open_devices(
    settings: DeviceSettings, ratings: SiteRatings, broker: BrokerSettings, state_dir: Path
) -> Devices:
    """Hardware that is away is no error: it is tried again at every reading."""
    if settings.simulated:
        log.info("the site is simulated: its load and PV are synthetic")
        return SimulatedSite(settings.simulated, ratings)
    with ExitStack() as on_failure:
        drivers = {}
        for name, device in settings.real.items():
            drivers[name] = _open_driver(name, device, broker)
            on_failure.callback(drivers[name].close)
        on_failure.pop_all()
    return Site([Worker(name, device, drivers[name]) for name, device in settings.real.items()], ratings)


def _open_driver(name: str, device: RealSettings, broker: BrokerSettings) -> Driver:
    # pymodbus is imported only where it is used, which spares other sites its memory.
    if isinstance(device, ModbusSettings):
        from airobe_agent.devices.modbus import ModbusDriver

        return ModbusDriver(device)
    if isinstance(device, SunSpecSettings):
        from airobe_agent.devices.sunspec import SunSpecDriver

        return SunSpecDriver(device)
    if isinstance(device, PluginSettings):
        return _open_plugin(name, device)
    return MqttDriver(device if isinstance(device, MqttSettings) else expand(device), device.broker or broker)


def _open_plugin(name: str, device: PluginSettings) -> Driver:
    try:
        driver: Driver = entry_points(group=ENTRY_POINT_GROUP)[device.name].load()(**device.options)
    except Exception as error:
        raise InputError(
            f"devices.{name}: the driver {device.name!r} did not start ({type(error).__name__}: {error}); "
            "check its options"
        ) from None
    return driver
