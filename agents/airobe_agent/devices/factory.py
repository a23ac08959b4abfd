"""From configuration to a site's devices."""

import hashlib
import logging
from collections.abc import Mapping
from contextlib import ExitStack
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from airobe_agent.devices.driver import LOAD_CONTROLS, Control, Driver
from airobe_agent.devices.interface import ONE_PHASE, Charger, Devices, SiteRatings
from airobe_agent.devices.load_devices import RealLoads
from airobe_agent.devices.mqtt import LastWill, MqttDriver
from airobe_agent.devices.owner_settings import OwnerFile, OwnerSettings
from airobe_agent.devices.presets import expand
from airobe_agent.devices.settings import (
    ENTRY_POINT_GROUP,
    Device,
    DeviceSettings,
    PluginSettings,
    RealSettings,
)
from airobe_agent.devices.settings.modbus import ModbusSettings, OnModbus, SunSpecSettings
from airobe_agent.devices.settings.mqtt import MqttSettings
from airobe_agent.devices.settings.services import HomeAssistantSettings, OcppSettings
from airobe_agent.devices.simulated import SimulatedSite
from airobe_agent.devices.site import Site
from airobe_agent.devices.worker import Worker
from airobe_agent.loads.kinds import AnyLoadSettings
from airobe_core.errors import InputError
from airobe_core.link import BrokerSettings

if TYPE_CHECKING:
    from airobe_agent.devices.modbus.link import ModbusLink

log = logging.getLogger(__name__)

Map = TypeVar("Map", bound=Device)


def open_devices(
    settings: DeviceSettings,
    ratings: SiteRatings,
    broker: BrokerSettings,
    state_dir: Path,
    loads: Mapping[str, AnyLoadSettings] | None = None,
    *,
    read_only: bool = False,
) -> Devices:
    """The site's devices as one. Hardware that is away is no error: it is tried again at every reading."""
    if settings.simulated:
        log.info("the site is simulated: its load and PV are synthetic")
        return SimulatedSite(settings.simulated, ratings)
    devices = hardware(settings, loads)
    owners = _owners(devices, broker, state_dir)
    drivers = open_drivers(
        settings, ratings, broker, state_dir, loads, read_only=read_only or ratings.shadow, owners=owners
    )
    workers = {name: Worker(name, device, drivers[name]) for name, device in devices.items()}
    if not read_only:
        for name, device in settings.real.items():
            steered_now = set(_site_controls(ratings)) - device.ignore
            workers[name].release_when_found(owners[name].held() - steered_now)
    of_loads = {load_id: workers[load_name(load_id)] for load_id in loads or ()}
    steered = RealLoads(of_loads, loads, state_dir=state_dir) if loads else None
    return Site([workers[name] for name in settings.real], ratings, loads=steered)


def load_name(load_id: str) -> str:
    """Of a steered load's device."""
    return f"loads.{load_id}"


def hardware(
    settings: DeviceSettings, loads: Mapping[str, AnyLoadSettings] | None
) -> dict[str, RealSettings]:
    """The site's own devices, and then those of its steered loads."""
    return settings.real | {load_name(key): load.device for key, load in (loads or {}).items() if load.device}


def open_drivers(
    settings: DeviceSettings,
    ratings: SiteRatings,
    broker: BrokerSettings,
    state_dir: Path,
    loads: Mapping[str, AnyLoadSettings] | None = None,
    *,
    read_only: bool = False,
    owners: Mapping[str, OwnerSettings] | None = None,
) -> dict[str, Driver]:
    """Each real device's driver. Those opened to read only leave no last will, which would be a command."""
    devices = hardware(settings, loads)
    chargers = {load_name(load_id): load.charger for load_id, load in (loads or {}).items()}
    owners = owners or _owners(devices, broker, state_dir)
    links: dict[str, ModbusLink] = {}
    servers: dict[tuple[str, int], Any] = {}
    drivers: dict[str, Driver] = {}
    with ExitStack() as on_failure:
        for name, device in devices.items():
            charger = chargers.get(name, ONE_PHASE)
            if isinstance(device, PluginSettings):
                drivers[name] = _open_plugin(name, device)
            elif isinstance(device, OnModbus):
                drivers[name] = _open_modbus(
                    _on_phases(device, charger), list(devices.values()), links, owners[name]
                )
            elif isinstance(device, HomeAssistantSettings):
                from airobe_agent.devices.home_assistant.driver import HomeAssistantDriver

                drivers[name] = HomeAssistantDriver(device, owners[name], charger.phases)
            elif isinstance(device, OcppSettings):
                drivers[name] = _open_ocpp(name, device, charger, servers)
            else:
                topics = device if isinstance(device, MqttSettings) else expand(device, charger)
                wills = [] if read_only else _last_wills(name, topics, ratings, state_dir)
                drivers[name] = MqttDriver(
                    _on_phases(topics, charger), device.broker or broker, owners[name], wills
                )
            on_failure.callback(drivers[name].close)
        on_failure.pop_all()
    return drivers


def _owners(
    devices: Mapping[str, RealSettings], broker: BrokerSettings, state_dir: Path
) -> dict[str, OwnerSettings]:
    return OwnerFile(state_dir).of({name: _address(device, broker) for name, device in devices.items()})


def _site_controls(ratings: SiteRatings) -> list[Control]:
    """What the site steers, apart from its loads. The battery comes first."""
    steered: list[Control] = ["battery_kw", "grid_kw"] if ratings.battery else []
    return [*steered, "pv_limit_kw"] if ratings.curtailable else steered


def _on_phases(device: Map, charger: Charger) -> Map:
    """A current flows on each of the charger's phases."""
    commands = getattr(device, "commands", {})
    if (offer := commands.get("power_kw")) is None or offer.unit != "A":
        return device
    offer = offer.model_copy(update={"scale": offer.scale * charger.phases})
    return device.model_copy(update={"commands": commands | {"power_kw": offer}})


def _open_ocpp(
    name: str, device: OcppSettings, charger: Charger, servers: dict[tuple[str, int], Any]
) -> Driver:
    try:
        from airobe_agent.devices.ocpp.driver import OcppDriver
        from airobe_agent.devices.ocpp.server import CentralSystem
    except ImportError:
        raise InputError(f"{name}: OCPP needs the package ocpp; run `pip install 'ocpp>=2,<3'`") from None
    if (address := (device.host, device.port)) not in servers:
        servers[address] = CentralSystem(device)
    return OcppDriver(device, charger, servers[address])


def _address(device: RealSettings, broker: BrokerSettings) -> str:
    """What tells a device apart if its name changes."""
    if isinstance(device, PluginSettings):
        return f"plugin {device.name}"
    if isinstance(device, OnModbus):
        return f"{device.driver} {device.line} unit {device.unit_id}"
    if isinstance(device, HomeAssistantSettings):
        return " ".join([device.url, *sorted(command.entity for command in device.commands.values())])
    if isinstance(device, OcppSettings):
        return f"ocpp {device.charger_id} connector {device.connector}"
    commands = (device if isinstance(device, MqttSettings) else expand(device)).commands
    return " ".join([(device.broker or broker).url, *sorted(command.topic for command in commands.values())])


def _last_wills(name: str, device: MqttSettings, ratings: SiteRatings, state_dir: Path) -> list[LastWill]:
    """The battery's release, or else the PV's; and all of a steered load's."""
    steered = _site_controls(ratings)
    taken, wills = device.commands.keys() - device.ignore, list[LastWill]()
    for control in [each for each in steered if each in taken][:1] or [
        c for c in LOAD_CONTROLS if c in taken
    ]:
        who = repr(
            (ratings.site, name, str(state_dir.absolute()), device.commands[control].topic, len(wills))
        )
        wills.append(LastWill(control, f"airobe-{hashlib.sha256(who.encode()).hexdigest()[:16]}"))
    return wills


def _open_modbus(
    device: ModbusSettings | SunSpecSettings,
    devices: list[RealSettings],
    links: "dict[str, ModbusLink]",
    owner: OwnerSettings,
) -> Driver:
    # pymodbus is imported only where it is used, which spares other sites its memory.
    from airobe_agent.devices.modbus.driver import ModbusDriver
    from airobe_agent.devices.modbus.link import ModbusLink
    from airobe_agent.devices.sunspec.driver import SunSpecDriver

    on_line = [one for one in devices if isinstance(one, OnModbus) and one.line == device.line]
    if device.line not in links:
        links[device.line] = ModbusLink(max(on_line, key=lambda one: (one.connect_delay_s, one.timeout_s)))
    if isinstance(device, ModbusSettings):
        return ModbusDriver(device, links[device.line], owner)
    maps = [one for one in on_line if isinstance(one, ModbusSettings) and one.unit_id == device.unit_id]
    beside = next((one for one in maps if "battery_kw" in one.signals.keys() - one.ignore), None)
    return SunSpecDriver(device, links[device.line], owner, beside)


def _open_plugin(name: str, device: PluginSettings) -> Driver:
    try:
        driver: Driver = entry_points(group=ENTRY_POINT_GROUP)[device.name].load()(**device.options)
    except Exception as error:
        raise InputError(
            f"devices.{name}: the driver {device.name!r} did not start ({type(error).__name__}: {error}); "
            "check its options"
        ) from None
    return driver
