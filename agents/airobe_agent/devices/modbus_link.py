"""One Modbus TCP connection, and numbers in registers."""

import logging
import math
import socket
import struct
from collections.abc import Callable, Sequence

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from airobe_agent.devices.driver import DeviceError
from airobe_agent.devices.settings import OnModbus

MAX_READ = 125
FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
REFUSALS = {
    1: "it does not allow this function; check that Modbus control is enabled",
    2: "no such register; addresses count from 0, so try one less",
    3: "the value is out of range",
    4: "the device failed; check the unit id",
    6: "the device is busy",
    10: "the gateway has no path; check the unit id",
    11: "nothing answers behind the gateway; check the unit id",
}
MAX_TIMER_S = 28_800  # the most that Fronius takes


class Refused(DeviceError):
    """The device is there, and said no."""


def size(kind: str) -> int:
    return struct.calcsize(FORMATS[kind]) // 2


def decode(words: Sequence[int], kind: str) -> float:
    """From registers, the most significant first."""
    return float(struct.unpack(FORMATS[kind], struct.pack(f">{len(words)}H", *words))[0])


def encode(number: float, kind: str) -> list[int]:
    """To registers. Whole numbers are cut toward zero, so that a command never asks for more."""
    try:
        packed = struct.pack(FORMATS[kind], number if kind == "float32" else math.trunc(round(number, 6)))
    except (struct.error, OverflowError):
        raise DeviceError(f"{number:g} does not fit in {kind}; check the type, unit and scale") from None
    return list(struct.unpack(f">{size(kind)}H", packed))


def timer_s(valid_s: float) -> int:
    """Never 0, which turns a revert timer off."""
    return min(max(math.ceil(valid_s), 1), MAX_TIMER_S)


class ModbusLink:
    def __init__(self, settings: OnModbus) -> None:
        # pymodbus would log each failure again, at every reading.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._settings = settings
        self._client = ModbusTcpClient(
            settings.host, port=settings.port, timeout=settings.timeout_s, retries=0
        )

    def read(self, unit_id: int, address: int, count: int, table: str = "holding") -> list[int]:
        client = self._client
        read = client.read_holding_registers if table == "holding" else client.read_input_registers
        words = self._ask(lambda: read(address, count=count, device_id=unit_id), unit_id, address).registers
        if len(words) != count:
            raise Refused(f"register {address} of unit {unit_id}: {len(words)} of {count} values came")
        return list(words)

    def write(self, unit_id: int, address: int, words: list[int], function: int = 16) -> None:
        client = self._client
        if function == 6 and len(words) == 1:
            self._ask(lambda: client.write_register(address, words[0], device_id=unit_id), unit_id, address)
        else:
            self._ask(lambda: client.write_registers(address, words, device_id=unit_id), unit_id, address)

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _ask(self, request: Callable[[], ModbusPDU], unit_id: int, address: int) -> ModbusPDU:
        host, port = self._settings.host, self._settings.port
        try:
            if self._client.socket is None:  # pymodbus's own connect hides the reason for a failure
                self._client.socket = socket.create_connection((host, port), self._settings.timeout_s)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise DeviceError(
                f"cannot connect to {host}:{port} ({reason}); check the address and that Modbus TCP is on"
            ) from None
        try:
            response = request()
        except (ModbusException, OSError):
            self.close()  # or a late answer would be taken for the next one
            raise DeviceError(
                f"no answer from unit {unit_id} at {host}:{port}; "
                "check the unit id, and that no other client holds the connection"
            ) from None
        if response.isError():
            reason = REFUSALS.get(response.exception_code, f"error {response.exception_code}")
            raise Refused(f"register {address} of unit {unit_id}: {reason}")
        return response
