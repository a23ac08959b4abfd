"""One command of a register map: taking the device over, setting a power, and handing it back."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from airobe_agent.devices.driver import Control, DeviceError
from airobe_agent.devices.modbus.link import Refused, try_each
from airobe_agent.devices.modbus.numbers import encode, in_order, size
from airobe_agent.devices.modbus.unit import ModbusUnit, Registers
from airobe_agent.devices.owner_settings import OwnerSettings, Saved
from airobe_agent.devices.revert import no_timer, renewal_s, timer_s
from airobe_agent.devices.settings.modbus import Constant, ModbusCommand

GRID_CHARGING = "grid_charging"
MAX_SKIPPED_WRITES = 12  # a minute of readings


class MappedCommand:
    """Registers in the map's `release` get those values back; all others get what the owner had."""

    def __init__(
        self, control: Control, command: ModbusCommand, unit: ModbusUnit, owner: OwnerSettings
    ) -> None:
        self._control, self._command, self._unit, self._owner = control, command, unit, owner
        self._enable, self._release = self._registers(command.enable), self._registers(command.release)
        self._grid_charging = self._registers(command.grid_charging)
        self._written: Registers = {}
        self._timer_problem: str | None = None
        self._switch_problem: str | None = None
        self._refusal: Refused | None = None
        self._refusals = self._writes_to_skip = 0

    def write(self, power_kw: float, valid_s: float) -> float | None:
        """Set the power. If that is refused at any point, no half-made or older command stays in force."""
        if self._refusal and self._writes_to_skip > 0:  # each try writes the modes twice, and wears flash
            self._writes_to_skip -= 1
            raise self._refusal.with_traceback(None)
        try:
            repeat_after_s = self._write(power_kw, valid_s)
        except Refused as refusal:
            self._refusal, self._refusals = refusal, self._refusals + 1
            self._writes_to_skip = min(self._refusals - 3, MAX_SKIPPED_WRITES)
            self._abandon()
            raise
        except DeviceError:
            self._abandon()
            raise
        self._refusal, self._refusals = None, 0
        return repeat_after_s

    def holds(self) -> bool:
        """Whether the registers still hold what was written."""
        return not self._command.read_back or self._unit.has(self._written)

    def release(self) -> None:
        """Hand back. A device that airobe has not taken over is released only if it seems to be held."""
        self._written, self._timer_problem, self._switch_problem = {}, None, None
        try_each([self._hand_back, self._restore_grid_charging])

    def allow_grid_charging(self, allowed: bool) -> None:
        """A refusal is only a warning: the battery can still charge from its own PV."""
        self._switch_problem = None
        try:
            if not allowed:
                self._restore_grid_charging()
            elif not self._unit.has(self._grid_charging):
                self._owner.keep(GRID_CHARGING, self._found(self._grid_charging))
                self._ensure(self._grid_charging)
        except Refused as refusal:
            self._switch_problem = f"cannot switch grid charging: {refusal}"

    def warnings(self) -> list[str]:
        """Trouble with the revert timer and with grid charging."""
        timer = self._timer_problem and no_timer(self._control, self._timer_problem)
        return [text for text in (timer, self._switch_problem) if text]

    def _write(self, power_kw: float, valid_s: float) -> float | None:
        command = self._command
        powers = self._powers(power_kw)
        idle = command.idle if power_kw == 0 else []
        direction = self._registers(idle or (command.charge if power_kw >= 0 else command.discharge))
        self._take_over()

        written, self._written = self._written, {}
        timer, seconds = self._timer(valid_s)
        self._timer_problem = self._set_timer(timer, self._ensure)
        self._ensure(self._enable)
        if any(written.get(address) != words for address, words in direction.items()):
            # Or the old power would run in the new direction for a moment.
            self._set({address: [0] * len(words) for address, words in powers.items()} | direction)
        else:
            self._ensure(direction)
        *others, (address, words) = powers.items()
        self._ensure(dict(others))
        self._unit.write(address, words)
        if command.rewrite:
            self._timer_problem = self._set_timer(timer, self._set)
            self._set(direction)
        self._timer_problem = None if command.revert_s else self._timer_problem or self._verify(timer)
        self._written = self._enable | direction | powers  # not the timer, which may count down
        return renewal_s(command.repeat_s, seconds, command.revert_s)

    def _powers(self, power_kw: float) -> Registers:
        """The power's registers. Of two, the one that is not in use comes first, with 0."""
        command = self._command
        number = power_kw / self._kw_per_count()
        number = next((code for state, code in command.values.items() if int(state) == number), number)
        words = encode(abs(number) if command.unsigned else number, command.type)
        words = in_order(words, command.word_order)
        if command.discharge_address is None:
            return {command.address: words}
        unused, used = command.discharge_address, command.address
        if number < 0:
            unused, used = used, unused
        return {unused: [0] * len(words), used: words}

    def _kw_per_count(self) -> float:
        command = self._command
        rated_kw = self._unit.total([command.rating]) if command.rating else None
        if rated_kw is not None and rated_kw <= 0:
            raise DeviceError(f"its rating reads {rated_kw:g} kW; check commands.{self._control}.rating")
        return command.factor * self._unit.scale(command) * (rated_kw / 100 if rated_kw else 1)

    def _timer(self, valid_s: float) -> tuple[Registers, int | None]:
        """The timer's register, and the seconds that it stands for."""
        command = self._command
        if command.timer_address is None:
            return {}, None
        unit_s = 60 if command.timer_unit == "min" else 1
        count = math.ceil(timer_s(valid_s) / unit_s)
        words = in_order(encode(count, command.timer_type), command.word_order)
        return {command.timer_address: words}, count * unit_s

    def _set_timer(self, timer: Registers, write: Callable[[Registers], None]) -> str | None:
        """Returns why there is no timer, if so."""
        try:
            write(timer)
        except Refused as refusal:
            return str(refusal)
        return None if timer else "give timer_address or revert_s if the device has one"

    def _verify(self, timer: Registers) -> str | None:
        ((address, words),) = timer.items()
        with suppress(Refused):  # it may be a register that can only be written
            if self._command.read_back and not any(self._unit.read(address, len(words))):
                return f"register {address} stays at 0"
        return None

    def _changed(self) -> Registers:
        """Each register that a command writes, in the order of restoring. Only the widths count."""
        command = self._command
        addresses = [at for at in (command.address, command.discharge_address) if at is not None]
        directions = self._registers([*command.charge, *command.discharge, *command.idle])
        powers = {address: [0] * size(command.type) for address in addresses}
        # The mode goes first, so that the owner's power or limit is never run as a command.
        return dict(reversed(self._enable.items())) | directions | powers | self._timer(1)[0]

    def _take_over(self) -> None:
        if self._owner.saved(self._control) is None:
            kept = {at: words for at, words in self._changed().items() if at not in self._release}
            self._owner.keep(self._control, self._found(kept) if self._command.read_back else {})

    def _found(self, registers: Registers) -> Saved:
        """What these registers hold now, word by word. One that cannot be read is left out."""
        found: Saved = {}
        for address, words in registers.items():
            try:
                held = self._unit.read(address, len(words))
            except Refused as refusal:
                if refusal.passing or address != self._command.timer_address:
                    raise
            else:
                found |= {str(at): word for at, word in enumerate(held, address)}
        return found

    def _abandon(self) -> None:
        self._written = {}
        if self._owner.saved(self._control) is not None:
            with suppress(DeviceError):
                self.release()

    def _hand_back(self) -> None:
        saved = self._owner.saved(self._control)
        if saved is None and not self._seems_held():
            return
        # Until the release has gone through, the timer must run on and the rest stay as it is.
        try_each(partial(self._unit.write, at, words) for at, words in self._release.items())
        self._restore(self._changed(), saved or {})
        self._owner.forget(self._control)

    def _seems_held(self) -> bool:
        """A run whose state is lost may have left it so."""
        if not self._command.read_back:
            return True
        try:
            return self._unit.has(self._enable) and not self._unit.has(self._release)
        except Refused:
            return True

    def _restore_grid_charging(self) -> None:
        if self._grid_charging and (saved := self._owner.saved(GRID_CHARGING)) is not None:
            self._restore(self._grid_charging, saved)
            self._owner.forget(GRID_CHARGING)

    def _restore(self, registers: Registers, saved: Saved) -> None:
        owners = {address: saved_words(saved, address, len(words)) for address, words in registers.items()}
        try_each(partial(self._ensure, {address: words}) for address, words in owners.items() if words)

    def _registers(self, constants: list[Constant]) -> Registers:
        return {constant.address: constant.words(self._command.word_order) for constant in constants}

    def _ensure(self, registers: Registers) -> None:
        """Modes often live in flash, so they are written only when they differ."""
        for address, words in registers.items():
            if not (self._command.read_back and self._unit.has({address: words})):
                self._unit.write(address, words)

    def _set(self, registers: Registers) -> None:
        for address, words in registers.items():
            self._unit.write(address, words)


def saved_words(saved: Saved, address: int, count: int) -> list[int]:
    """The owner's words from this address on, or none if they were not all saved."""
    keys = [str(at) for at in range(address, address + count)]
    return [int(saved[key]) & 0xFFFF for key in keys] if all(key in saved for key in keys) else []
