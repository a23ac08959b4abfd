"""One Modbus connection, over TCP or a serial port, and the units on it."""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from airobe_agent.devices.driver import DeviceError
from airobe_agent.devices.settings.modbus import OnModbus

MAX_READ = 125
ILLEGAL_FUNCTION = 1
REFUSALS = {
    ILLEGAL_FUNCTION: "it does not allow this function; check that Modbus control is enabled",
    2: "no such register; addresses count from 0, so try one less",
    3: "the value is out of range",
    4: "the device failed; check the unit id",
    5: "the device is busy",
    6: "the device is busy",
    10: "the gateway has no path; check the unit id",
    11: "nothing answers behind the gateway; check the unit id",
}
BUSY = (5, 6)
PASSING = (*BUSY, 10, 11)
BUSY_WAITS_S = (0.05, 0.2)


class Refused(DeviceError):
    """The device is there, and said no."""

    def __init__(self, text: str, code: int | None = None) -> None:
        super().__init__(text)
        self.code = code

    @property
    def passing(self) -> bool:
        """Whether the refusal says nothing about the register or the request."""
        return self.code in PASSING


def try_each(steps: Iterable[Callable[[], object]]) -> None:
    """Take every step even if some are refused, then raise the first refusal."""
    refusals = []
    for step in steps:
        try:
            step()
        except Refused as refusal:
            refusals.append(refusal)
    if refusals:
        raise refusals[0]


def try_twice(action: Callable[[], None]) -> None:
    """For a release, which may be the agent's last act and find the connection dropped."""
    try:
        action()
    except DeviceError:
        action()


class ModbusLink:
    """A connection that devices share, as a bus has one master and many inverters take one client."""

    def __init__(self, settings: OnModbus) -> None:
        # pymodbus would log each failure again, at every reading.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._settings = settings
        self._lock = threading.RLock()
        self._functions: dict[tuple[int, int], int] = {}  # the one that worked, by unit and address
        self._client = _new_client(settings)

    def read(self, unit_id: int, address: int, count: int, table: str = "holding") -> list[int]:
        """So many registers from this address on."""
        client = self._client
        read = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }[table]
        answer = self._ask(lambda: read(address, count=count, device_id=unit_id), unit_id, address)
        words = list(map(int, answer.bits[:count])) if table in ("coil", "discrete") else answer.registers
        if len(words) != count:
            raise Refused(f"register {address} of unit {unit_id}: {len(words)} of {count} values came")
        return list(words)

    def write(self, unit_id: int, address: int, words: list[int], function: int) -> None:
        """Write one value. A single register that refuses one function is tried with the other."""
        if len(words) > 1:
            self._write_wide(unit_id, address, words)
            return
        function = self._functions.get((unit_id, address), function)
        try:
            self._write(unit_id, address, words, function)
        except Refused as refusal:
            if refusal.passing:
                raise
            other = 6 if function == 16 else 16
            try:
                self._write(unit_id, address, words, other)
            except Refused as second:
                raise (second if refusal.code == ILLEGAL_FUNCTION else refusal) from None
            self._functions[unit_id, address] = other

    def write_coil(self, unit_id: int, address: int, on: bool) -> None:
        """Switch one coil."""
        self._ask(partial(self._client.write_coil, address, on, device_id=unit_id), unit_id, address)

    def write_together(self, unit_id: int, address: int, words: list[int]) -> None:
        """Write neighbouring registers in one request, or not at all."""
        self._write(unit_id, address, words, 16)

    def close(self) -> None:
        """Close the connection. The next request opens it again."""
        with self._lock:
            self._client.close()  # type: ignore[no-untyped-call]

    def _write_wide(self, unit_id: int, address: int, words: list[int]) -> None:
        try:
            self.write_together(unit_id, address, words)
        except Refused as refusal:
            if refusal.code != ILLEGAL_FUNCTION:  # half a number is written only where there is no other way
                raise
            for at, word in enumerate(words, address):
                self._write(unit_id, at, [word], 6)

    def _write(self, unit_id: int, address: int, words: list[int], function: int) -> None:
        if function == 6:
            request = partial(self._client.write_register, address, words[0], device_id=unit_id)
        else:
            request = partial(self._client.write_registers, address, words, device_id=unit_id)
        self._ask(request, unit_id, address)

    def _ask(self, request: Callable[[], ModbusPDU], unit_id: int, address: int) -> ModbusPDU:
        response = self._exchange(request, unit_id)
        for wait_s in BUSY_WAITS_S:
            if response.isError() and response.exception_code in BUSY:
                time.sleep(wait_s)
                response = self._exchange(request, unit_id)
        if response.isError():
            code = response.exception_code
            raise Refused(
                f"register {address} of unit {unit_id}: {REFUSALS.get(code, f'error {code}')}", code
            )
        return response

    def _exchange(self, request: Callable[[], ModbusPDU], unit_id: int) -> ModbusPDU:
        with self._lock:
            if self._client.socket is None:
                self._connect()
                time.sleep(self._settings.connect_delay_s)
            try:
                return request()
            except (ModbusException, OSError):
                self.close()  # or a late answer would be taken for the next one
                advice = (
                    "baud_rate, parity and the wiring"
                    if self._settings.serial_port
                    else "and that no other client holds the connection"
                )
                raise DeviceError(
                    f"no answer from unit {unit_id} at {self._settings.line}; check the unit id, {advice}"
                ) from None

    def _connect(self) -> None:
        settings, client = self._settings, self._client
        if isinstance(client, ModbusSerialClient):
            if not client.connect():
                raise DeviceError(f"cannot open {settings.line}; {_serial_advice(settings.line)}")
            return
        try:  # pymodbus's own connect hides the reason for a failure
            client.socket = socket.create_connection((settings.host, settings.port), settings.timeout_s)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise DeviceError(
                f"cannot connect to {settings.line} ({reason}); check the address and that Modbus TCP is on"
            ) from None


def _new_client(settings: OnModbus) -> ModbusTcpClient | ModbusSerialClient:
    if settings.host is not None:
        framer = FramerType.RTU if settings.framing == "rtu" else FramerType.SOCKET
        return ModbusTcpClient(
            settings.host, framer=framer, port=settings.port, timeout=settings.timeout_s, retries=0
        )
    return ModbusSerialClient(
        settings.line,
        baudrate=settings.baud_rate,
        parity=settings.parity[0].upper(),
        stopbits=settings.stop_bits,
        timeout=settings.timeout_s,
        retries=1,  # noise on a bus spoils a frame now and then
    )


def _serial_advice(path: str) -> str:
    if not os.access(path, os.F_OK):
        return "there is no such port: look in /dev/serial/by-id"
    if not os.access(path, os.R_OK | os.W_OK):
        return "this user may not use it: add the user to the group dialout"
    return "check that it is a serial port, and that no other program has it open"
