"""The registers of one Modbus unit, as a register map names them."""

from collections.abc import Mapping, Sequence

from airobe_agent.devices.driver import NoValue
from airobe_agent.devices.modbus.link import ModbusLink, Refused
from airobe_agent.devices.modbus.numbers import decode_scale, decode_value, in_order, size
from airobe_agent.devices.settings.modbus import ModbusSignal, OnModbus, Register

NEARBY = 32  # a scale factor this close is read with its value, as the two may change together

Registers = dict[int, list[int]]  # by address, in the order of writing


class ModbusUnit:
    """Reads and writes one unit's registers."""

    def __init__(self, link: ModbusLink, settings: OnModbus, table: str = "holding") -> None:
        """`table` is the one that is written."""
        self._link, self._table = link, table
        self._unit_id = settings.unit_id
        self._function = settings.write_function

    def read(self, address: int, count: int, table: str | None = None) -> list[int]:
        """So many registers from this address on."""
        return self._link.read(self._unit_id, address, count, table or self._table)

    def write(self, address: int, words: list[int]) -> None:
        """Write one value."""
        if self._table == "coil":
            self._link.write_coil(self._unit_id, address, any(words))
        else:
            self._link.write(self._unit_id, address, words, self._function)

    def has(self, registers: Mapping[int, list[int]]) -> bool:
        """Whether the unit holds all of these."""
        return all(self.read(address, len(words)) == words for address, words in registers.items())

    def total(self, terms: Sequence[ModbusSignal]) -> float:
        """A signal in our units: the sum of its terms."""
        return sum(map(self._number, terms))

    def scale(self, register: Register, table: str = "holding") -> float:
        """What the register's scale factor stands for now, or 1 if it has none."""
        if register.scale_address is None:
            return 1.0
        return _scale(register, self.read(register.scale_address, 1, table)[0])

    def _number(self, term: ModbusSignal) -> float:
        words, scale_word = self._with_scale_factor(term)
        number = decode_value(in_order(words, term.word_order), term.type)
        if number is not None:
            return number * term.factor * _scale(term, scale_word)
        if term.if_no_value is None:
            raise NoValue(f"register {term.address} holds the mark for no value; check its type")
        return term.if_no_value * term.factor

    def _with_scale_factor(self, term: ModbusSignal) -> tuple[list[int], int]:
        address, count, scale_address = term.address, size(term.type), term.scale_address
        if scale_address is None:
            return self.read(address, count, term.table), 0
        if abs(scale_address - address) <= NEARBY:
            first, end = min(address, scale_address), max(address + count, scale_address + 1)
            try:
                words = self.read(first, end - first, term.table)
                return words[address - first :][:count], words[scale_address - first]
            except Refused as refusal:  # there may be a gap between the two
                if refusal.passing:
                    raise
        return self.read(address, count, term.table), self.read(scale_address, 1, term.table)[0]


def _scale(register: Register, word: int) -> float:
    scale = decode_scale(word)
    if scale is None:
        raise NoValue(f"register {register.scale_address} holds no scale factor; check scale_address")
    return scale
