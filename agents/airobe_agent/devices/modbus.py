"""A Modbus TCP device, described by a register map."""

from airobe_agent.devices.driver import Control, DeviceError, NoValue, Signal, Value
from airobe_agent.devices.modbus_link import ModbusLink, Refused, decode, encode, size, timer_s
from airobe_agent.devices.settings import Constant, ModbusSettings, ModbusSignal, Register

# What SMA, SunSpec and others put in a register that has no value.
NO_VALUE = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}

Registers = dict[int, list[int]]  # by address, in the order of writing


def _in_order(words: list[int], register: Register) -> list[int]:
    return words if register.word_order == "big" else words[::-1]


def _registers(constants: list[Constant]) -> Registers:
    return {constant.address: [constant.value & 0xFFFF] for constant in constants}


class ModbusDriver:
    def __init__(self, settings: ModbusSettings) -> None:
        self.description = f"Modbus unit {settings.unit_id} at {settings.host}:{settings.port}"
        self.without_timer = {name for name, c in settings.commands.items() if c.timer_address is None}
        self._settings = settings
        self._link = ModbusLink(settings)
        self._written: dict[Control, Registers] = {}

    def read(self) -> dict[Signal, Value | DeviceError]:
        values: dict[Signal, Value | DeviceError] = {}
        for signal, terms in self._settings.signals.items():
            try:
                values[signal] = Value(sum(map(self._number, terms)))
            except (Refused, NoValue) as error:
                values[signal] = error
        if not values:  # a device that only takes commands should still show whether it is there
            for command in self._settings.commands.values():
                if command.read_back:
                    self._link.read(self._settings.unit_id, command.address, size(command.type))
        return values

    def controls(self) -> frozenset[Control]:
        return frozenset(self._settings.commands)

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        command = self._settings.commands[control]
        number = power_kw / command.factor
        words = _in_order(encode(abs(number) if command.charge else number, command.type), command)
        modes = {} if command.timer_address is None else {command.timer_address: [timer_s(valid_s)]}
        modes |= _registers(command.enable)
        direction = _registers(command.charge if power_kw >= 0 else command.discharge)

        written = self._written.pop(control, {})
        self._ensure(modes, command.read_back)
        if any(written.get(address) != value for address, value in direction.items()):
            # Or the old power would run in the new direction for a moment.
            self._write({command.address: encode(0, command.type)} | direction)
        else:
            self._ensure(direction, command.read_back)
        self._write({command.address: words})
        self._written[control] = modes | direction | {command.address: words}
        repeats_s = [command.repeat_s, None if command.timer_address is None else timer_s(valid_s) / 2]
        return min(filter(None, repeats_s), default=None)

    def holds(self, control: Control) -> bool:
        command = self._settings.commands[control]
        written = self._written.get(control, {}) if command.read_back else {}
        # Some timers count down in their register.
        return all(self._has(at, words) for at, words in written.items() if at != command.timer_address)

    def release(self, control: Control) -> None:
        self._written.pop(control, None)
        self._write(_registers(self._settings.commands[control].release))

    def close(self) -> None:
        self._link.close()

    def _number(self, term: ModbusSignal) -> float:
        words = self._link.read(self._settings.unit_id, term.address, size(term.type), term.table)
        number = decode(_in_order(words, term), term.type)
        if number == NO_VALUE.get(term.type):
            raise NoValue(f"register {term.address} holds the mark for no value; check its type")
        return number * term.factor

    def _has(self, address: int, words: list[int]) -> bool:
        return self._link.read(self._settings.unit_id, address, len(words)) == words

    def _ensure(self, registers: Registers, read_back: bool) -> None:
        """Modes often live in flash, so they are written only when they differ."""
        self._write(
            {at: words for at, words in registers.items() if not (read_back and self._has(at, words))}
        )

    def _write(self, registers: Registers) -> None:
        for address, words in registers.items():
            self._link.write(self._settings.unit_id, address, words, self._settings.write_function)
