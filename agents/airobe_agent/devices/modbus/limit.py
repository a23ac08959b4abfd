"""A register map's PV limit, which never loosens or lifts one that the owner has in force."""

import math
from collections.abc import Callable

from airobe_agent.devices.driver import Control
from airobe_agent.devices.modbus.command import MappedCommand, saved_words
from airobe_agent.devices.modbus.numbers import decode_value, in_order, size
from airobe_agent.devices.modbus.unit import ModbusUnit, Registers
from airobe_agent.devices.own_limit import OwnLimit
from airobe_agent.devices.owner_settings import OwnerSettings
from airobe_agent.devices.settings.modbus import ModbusCommand

IN_FORCE = "in_force"  # among the saved settings: the owner's limit was switched on
SAME_LIMIT_KW = 0.1  # devices round what they are given


class MappedLimit(MappedCommand):
    """Writes a limit only while it is tighter than the owner's."""

    def __init__(
        self, control: Control, command: ModbusCommand, unit: ModbusUnit, owner: OwnerSettings
    ) -> None:
        super().__init__(control, command, unit, owner)
        self._own = OwnLimit(owner)
        self._yielded_kw: float | None = None  # the limit that was not written, as the owner's is as tight

    def write(self, power_kw: float, valid_s: float) -> float | None:
        """Set the limit, unless the owner's is as tight."""
        self._yielded_kw = None
        if self._owners_kw() <= power_kw:
            self.release()
            self._yielded_kw = power_kw
            return None
        self._take_over()
        self._own.writing(power_kw)
        return super().write(power_kw, valid_s)

    def holds(self) -> bool:
        """Whether this limit, or the owner's tighter one, is in force."""
        owners_kw = self._owners_kw()
        return super().holds() if self._yielded_kw is None else owners_kw <= self._yielded_kw

    def _owners_kw(self) -> float:
        """The owner's limit. One that someone else has set since airobe took over becomes the owner's."""
        command, saved = self._command, self._owner.saved(self._control)
        count = size(command.type)
        words = self._unit.read(command.address, count) if self._in_force() else []
        in_force_kw = self._kw(words)
        if saved is None:
            return in_force_kw
        # What the register held before is put in force by airobe's own `enable`, until the limit follows.
        owners = saved_words(saved, command.address, count)
        is_new = words not in ([], owners)
        if is_new and self._own.is_foreign(in_force_kw, max(SAME_LIMIT_KW, abs(self._kw_per_count()))):
            found = self._found(self._enable | {command.address: words})
            self._owner.replace(self._control, saved | found | {IN_FORCE: 1})
            return in_force_kw
        return self._kw(owners) if IN_FORCE in saved else math.inf

    def _kw(self, words: list[int]) -> float:
        command = self._command
        if not words or words == self._release.get(command.address):
            return math.inf
        number = decode_value(in_order(words, command.word_order), command.type)
        return math.inf if number is None or number * command.sign < 0 else number * self._kw_per_count()

    def _in_force(self) -> bool:
        unit = self._unit
        return self._command.read_back and unit.has(self._enable) and not unit.has(self._release)

    def _has_limit(self) -> bool:
        return IN_FORCE in (self._owner.saved(self._control) or {})

    def _take_over(self) -> None:
        if self._owner.saved(self._control) is None and self._in_force():
            self._owner.keep(self._control, self._found(self._changed()) | {IN_FORCE: 1})
        super()._take_over()

    def _set_timer(self, timer: Registers, write: Callable[[Registers], None]) -> str | None:
        if self._has_limit():
            self._restore(timer, self._owner.saved(self._control) or {})
            return "a timer would lift the owner's limit too"
        return super()._set_timer(timer, write)

    def _hand_back(self) -> None:
        if self._owner.saved(self._control) is None:
            return  # a limit that airobe did not set is the owner's
        self._owners_kw()
        if self._has_limit():
            self._restore(self._changed(), self._owner.saved(self._control) or {})
            self._owner.forget(self._control)
        else:
            super()._hand_back()
        self._own.clear()
