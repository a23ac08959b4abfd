"""A Modbus device, described by a register map."""

from airobe_agent.devices.driver import Control, DeviceError, NoValue, Signal, Value
from airobe_agent.devices.modbus.command import MappedCommand
from airobe_agent.devices.modbus.limit import MappedLimit
from airobe_agent.devices.modbus.link import ModbusLink, Refused, try_twice
from airobe_agent.devices.modbus.numbers import size
from airobe_agent.devices.modbus.unit import ModbusUnit
from airobe_agent.devices.owner_settings import OwnerSettings
from airobe_agent.devices.settings.modbus import ModbusSettings


class ModbusDriver:
    """Reads the map's signals, and passes each command to its registers."""

    def __init__(self, settings: ModbusSettings, link: ModbusLink, owner: OwnerSettings) -> None:
        self.description = f"Modbus unit {settings.unit_id} at {settings.line}"
        if settings.preset:
            self.description += f", by the preset {settings.preset}, which was not tried on hardware"
        self.without_timer = {
            name for name, c in settings.commands.items() if c.timer_address is None and not c.revert_s
        }
        self._settings = settings
        self._link = link
        self._unit = ModbusUnit(link, settings)
        self._owner = owner
        self._commands = {
            name: (MappedLimit if name == "pv_limit_kw" else MappedCommand)(
                name, command, ModbusUnit(link, settings, command.table), owner
            )
            for name, command in settings.commands.items()
        }

    def read(self) -> dict[Signal, Value | DeviceError]:
        """Every signal. One that is refused costs only itself."""
        values: dict[Signal, Value | DeviceError] = {}
        for signal, terms in self._settings.signals.items():
            if signal not in self._settings.ignore:
                try:
                    number = self._unit.total(terms)
                    values[signal] = Value(
                        float(number in terms[0].true_when) if terms[0].true_when else number
                    )
                except (Refused, NoValue) as error:
                    values[signal] = error
        if not values:  # a device that only takes commands should still show whether it is there
            for command in self._settings.commands.values():
                if command.read_back:
                    self._unit.read(command.address, size(command.type), command.table)
        return values

    def controls(self) -> frozenset[Control]:
        """The map's commands."""
        return frozenset(self._commands)

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        """Set the power, and return the seconds until it must be repeated."""
        return self._commands[control].write(power_kw, valid_s)

    def holds(self, control: Control) -> bool:
        """Whether the registers still hold what was written."""
        return self._commands[control].holds()

    def release(self, control: Control) -> None:
        """Hand back, and restore the owner's settings."""
        try_twice(self._commands[control].release)

    def allow_grid_charging(self, allowed: bool) -> None:
        """Write the map's `grid_charging` registers, or restore them."""
        for command in self._commands.values():
            command.allow_grid_charging(allowed)

    def warnings(self) -> list[str]:
        """Trouble with revert timers, grid charging and the saved settings."""
        return self._owner.warnings() + [text for c in self._commands.values() for text in c.warnings()]

    def close(self) -> None:
        """Close the connection."""
        self._link.close()
